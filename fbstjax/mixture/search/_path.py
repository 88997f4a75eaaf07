"""The search that a test needs, climbing from one component to m and reusing each fit.

These functions only arrange jitted parts. Under `jit` they become one program. Called eagerly,
each part compiles once and serves every step and every m that fits the slots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.mixture.model._conjugate import Natural, with_size
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import ADAPTIVE_STEPS, rescale
from fbstjax.mixture.search._multistart import WIDTH, Modes, multistart
from fbstjax.mixture.search._splits import grow
from fbstjax.mixture.search._starts import in_order, resume


class Fits(NamedTuple):
    """The prior for m components, and the modes of m − 1 and of m components under it."""

    prior: Natural
    null: Modes
    full: Modes


def repeat(times: Any, step: Callable[[Any], Any], state: Any) -> Any:
    """Apply `step` so many times: as a compiled loop when traced, else as a Python loop."""
    if isinstance(times, int) and times == 0:
        return state
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((times, state))):
        return lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(int(times)):
        state = step(state)
    return state


@jax.jit
def one_component(data: Data, prior: Natural) -> Fits:
    """The fits of one component, which needs no search. It has no null; `full` stands in."""
    prior = with_size(prior, 1)
    statistics = prior.copies[:, None] * data.moments[None]
    modes = Modes(
        jnp.tile(statistics[None], (WIDTH, 1, 1)),
        jnp.tile(prior.copies[None], (WIDTH, 1)),
        jnp.full(WIDTH, -jnp.inf, statistics.dtype).at[0].set(0),
        jnp.ones(WIDTH, bool),
        jnp.zeros(WIDTH, bool),
    )
    return Fits(prior, modes, modes)


@jax.jit
def ordered(modes: Modes) -> Modes:
    """The modes with their slots in a standard order. Only for an exchangeable prior."""
    return modes._replace(statistics=jax.vmap(in_order)(modes.statistics))


@jax.jit
def _adapt(prior: Natural, null: Modes, data: Data) -> Natural:
    adapted = rescale(prior, null.components(prior), data)
    return prior._replace(
        moments=jnp.where(null.copies[0].sum() > 1, adapted.moments, prior.moments)
    )


@jax.jit
def _for(prior: Natural, fit: Modes) -> Natural:
    return prior._replace(copies=fit.copies[0])


def add_component(
    key: Array, data: Data, base: Natural, below: Modes, adaptive: bool, sort: bool = True
) -> Fits:
    """From the modes of m − 1 components to the next fits. `sort` needs an exchangeable prior."""
    prior, null = base, below
    if adaptive:

        def refit(state: tuple[Natural, Natural, Modes]) -> tuple[Natural, Natural, Modes]:
            _, prior, null = state
            null = multistart(resume(below, null), data, prior)
            return prior, _adapt(prior, null, data), null

        # One fit more than there are steps leaves `null` fitted under the final prior.
        prior, _, null = repeat(ADAPTIVE_STEPS + 1, refit, (prior, prior, null))
    tidy = ordered if sort else lambda modes: modes
    null = tidy(null)
    full = tidy(multistart(grow(key, data, prior, null), data, prior))
    return Fits(_for(prior, full), null, full)


def fit_path(
    key: Array, data: Data, base: Natural, n_components: Any, adaptive: bool, sort: bool = True
) -> Fits:
    """The fits of `n_components` components."""
    return repeat(
        n_components - 1,
        lambda fits: add_component(key, data, base, fits.full, adaptive, sort),
        one_component(data, base),
    )
