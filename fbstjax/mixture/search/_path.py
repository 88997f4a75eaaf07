"""The search that a test needs, from one component to m, reusing each fit for the next.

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
from fbstjax.mixture.model._priors import ADAPTIVE_STEPS, learn, rescale
from fbstjax.mixture.search._multistart import WIDTH, Modes, multistart
from fbstjax.mixture.search._splits import grow
from fbstjax.mixture.search._starts import in_order, merged, resume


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
    """The fit of one component, which needs no search. It has no null; `full` stands in."""
    prior = with_size(prior, 1)
    statistics = prior.copies[:, None] * data.statistics[None]
    modes = Modes(
        jnp.tile(statistics[None], (WIDTH, 1, 1)),
        jnp.tile(prior.copies[None], (WIDTH, 1)),
        jnp.full(WIDTH, -jnp.inf, statistics.dtype).at[0].set(0),
        jnp.ones(WIDTH, bool),
        jnp.zeros(WIDTH, bool),
    )
    return Fits(prior, modes, modes)


@jax.jit
def ordered(modes: Modes, data: Data) -> Modes:
    """The modes with their slots in a standard order. Only for an exchangeable prior."""
    return modes._replace(statistics=jax.vmap(in_order, (0, None))(modes.statistics, data))


@jax.jit
def _adapt(prior: Natural, null: Modes, data: Data) -> Natural:
    adapted = rescale(prior, null.components(prior), data)
    return prior._replace(
        moments=jnp.where(null.copies[0].sum() > 1, adapted.moments, prior.moments)
    )


@jax.jit
def _for(prior: Natural, fit: Modes) -> Natural:
    return prior._replace(copies=fit.copies[0])


class _Adapting(NamedTuple):
    used: Natural
    proposed: Natural
    null: Modes


def _adapted(base: Natural, below: Modes, data: Data) -> tuple[Natural, Modes]:
    """The adaptive prior, and the modes of m − 1 components under it."""

    def refit(state: _Adapting) -> _Adapting:
        null = multistart(resume(below, state.null), data, state.proposed)
        return _Adapting(state.proposed, _adapt(state.proposed, null, data), null)

    # One fit more than there are steps leaves `null` fitted under the final prior.
    last = repeat(ADAPTIVE_STEPS + 1, refit, _Adapting(base, base, below))
    return last.used, last.null


@jax.jit
def _learn(base: Natural, fit: Modes, data: Data) -> Natural:
    return learn(_for(base, fit), fit.statistics[0], data)


def _learned(key: Array, data: Data, base: Natural, below: Modes) -> Fits:
    """Search under the prior that the null teaches, then under the one that this pilot does."""

    def search(fits: Fits) -> Fits:
        prior = _learn(base, fits.full, data)
        null = multistart(resume(below, fits.null), data, prior)
        full = multistart(merged(grow(key, data, prior, null), fits.full), data, prior)
        return Fits(_for(prior, full), null, full)

    return repeat(2, search, Fits(base, below, below))


def add_component(
    key: Array, data: Data, base: Natural, below: Modes, prior_name: str, sort: bool = True
) -> Fits:
    """From the modes of m − 1 components to the fits for m. `sort` needs an exchangeable prior."""

    def tidy(modes: Modes) -> Modes:
        return ordered(modes, data) if sort else modes

    if prior_name == "learned":
        prior, null, full = _learned(key, data, base, below)
        return Fits(prior, tidy(null), tidy(full))
    prior, null = _adapted(base, below, data) if prior_name == "adaptive" else (base, below)
    null = tidy(null)
    full = tidy(multistart(grow(key, data, prior, null), data, prior))
    return Fits(_for(prior, full), null, full)


def fit_path(
    key: Array, data: Data, base: Natural, n_components: Any, prior_name: str, sort: bool = True
) -> Fits:
    """The fits for `n_components` components, from those for each smaller number."""
    return repeat(
        n_components - 1,
        lambda fits: add_component(key, data, base, fits.full, prior_name, sort),
        one_component(data, base),
    )
