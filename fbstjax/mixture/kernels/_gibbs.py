"""The Gibbs kernel, and a block of sweeps that shares one draw of noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core import _philox as philox
from fbstjax.core._variates import Noise
from fbstjax.mixture.kernels._allocation import allocate, label_noise, labels_of
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    draw,
    draw_noise,
    log_prior,
    update,
)
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import counts_of


class Chain(NamedTuple):
    """Parameters, their densities, and the statistics of labels drawn given them."""

    components: Components
    statistics: Array
    log_likelihood: Array
    log_prior: Array
    allowed: Array  # whether the state obeys the rules
    labels: Array | None = None  # carried only when asked for

    @property
    def log_posterior(self) -> Array:
        return self.log_likelihood + self.log_prior


class Rules(NamedTuple):
    """Forbidden states. Rejecting a move into one samples the posterior restricted to the rest."""

    least: Array | None = None  # rows that each slot must keep
    allow: Callable[[Components], Array] | None = None


def start_chain(components: Components, statistics: Array) -> Chain:
    """A chain whose first sweep draws parameters given `statistics`."""
    zero = jnp.zeros((), statistics.dtype)
    return Chain(components, statistics, zero, zero, jnp.ones((), bool))


def sweep(
    key: Array, chain: Chain, data: Data, prior: Natural, rules: Rules, noise: Noise, uniform: Array
) -> Chain:
    """Draw the parameters given the labels, then the labels given the parameters."""
    components = draw(key, update(prior, chain.statistics), noise)
    allowed = jnp.ones((), bool)
    if rules.allow is not None:
        allowed, was_allowed = rules.allow(components), rules.allow(chain.components)
        # A chain that starts in a forbidden state moves freely until it leaves it.
        components = _choose(allowed | ~was_allowed, components, chain.components)
        allowed |= was_allowed

    log_likelihood, statistics = allocate(key, components, data, uniform)
    labels = None if chain.labels is None else labels_of(components, data, uniform).T.ravel()
    if rules.least is not None:
        short, was_short = (
            jnp.maximum(rules.least - counts_of(moments), 0).sum()
            for moments in (statistics, chain.statistics)
        )
        statistics, labels = _choose(
            short <= was_short, (statistics, labels), (chain.statistics, chain.labels)
        )
        allowed &= jnp.minimum(short, was_short) == 0
    return Chain(
        components, statistics, log_likelihood, log_prior(components, prior), allowed, labels
    )


def _choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def block_length(data: Data) -> int:
    """Sweeps per draw of noise: a power of two, as many as keep the noise in cache."""
    n_blocks, _, width = data.rows.shape
    return min(32, 1 << max(16 - (n_blocks * width).bit_length(), 0))


def run_block(
    key: Array,
    chain: Chain,
    data: Data,
    prior: Natural,
    rules: Rules,
    n_sweeps: int,
    keep: Callable[[Chain], Any],
) -> tuple[Chain, Any]:
    """Run `n_sweeps` sweeps, and stack `keep(chain)` after each."""
    keys = philox.split(key, n_sweeps + 2)
    inputs = keys[2:], draw_noise(keys[0], n_sweeps, prior), label_noise(keys[1], n_sweeps, data)

    def step(chain: Chain, inputs: tuple[Array, Noise, Array]) -> tuple[Chain, Any]:
        key, noise, uniform = inputs
        chain = sweep(key, chain, data, prior, rules, noise, uniform)
        return chain, keep(chain)

    return lax.scan(step, chain, inputs)
