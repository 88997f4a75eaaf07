"""Where Gibbs chains start. On large data they stay near it, so it must hold the mass."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fbstjax.mixture.fbst._hypothesis import as_twins
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import counts_of
from fbstjax.mixture.model._priors import is_proper
from fbstjax.mixture.search._multistart import WIDTH, Modes
from fbstjax.mixture.search._starts import in_order

MARGIN = 3.0
"""Chains also start from lesser modes within this much of the best log f."""
LASTING_ROWS = 100
"""Chains need about a sweep a row to empty a component, so a larger one outlasts the burn-in."""


def good_modes(fit: Modes, n_chains: int) -> Array:
    """Statistics to start each chain from: the good modes in turn."""
    rank = jnp.arange(n_chains) % WIDTH
    return fit.statistics[jnp.where(fit.values[rank] > fit.values[0] - MARGIN, rank, 0)]


def is_trap(full: Any, doubled: Any, gain: Any, size: Any) -> Any:
    """Whether the best mode's extra component would last, though it holds too little mass.

    Splitting a + b rows adds a component of, in effect, ab / (a + b) rows. Even if it overlaps
    another, its `size` parameters are each held to about rows^(-1/4), which its gain must repay.
    The statistics of the two fits may be NumPy or JAX arrays.
    """
    xp = full.__array_namespace__()
    log_rows = xp.log1p(counts_of(full)).sum() - xp.log1p(counts_of(doubled)).sum()
    return (xp.exp(log_rows) > LASTING_ROWS) & (gain < size * log_rows / 4)


def starts_for_test(
    full: Modes, doubled: Modes, data: Data, prior: Natural, n_chains: int
) -> Array:
    """The good modes of m components; else the best point on H; else that with its twin empty."""
    on_h = doubled.values[0] > full.values[0] + MARGIN
    starts = jnp.where(on_h, in_order(as_twins(doubled), data)[None], good_modes(full, n_chains))
    gain = full.values[0] - doubled.values[0]
    trap = is_trap(full.statistics[0], doubled.statistics[0], gain, prior.moments.shape[1])
    return jnp.where(trap & is_proper(prior).all(), doubled.statistics[:1], starts)
