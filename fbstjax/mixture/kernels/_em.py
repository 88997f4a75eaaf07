"""MAP EM with momentum: one step, and the one loop that runs it from several starts.

EM maps sufficient statistics to sufficient statistics. Each step tries a point further along the
last move, keeps it only if the posterior rose, and otherwise falls back on the plain EM step.
After k good steps the momentum is k / (k + 2), as in Nesterov's method with restarts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.mixture.kernels._allocation import allocate, expect, label_noise
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_prior,
    mode,
    rounding_error,
    update,
)
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import counts_of
from fbstjax.mixture.model._priors import least_count

COLLAPSE_ERROR = 1e-2


class EMState(NamedTuple):
    """One EM run. `value` is log f at the mode of `statistics`, and never falls."""

    statistics: Array
    value: Array
    log_likelihood: Array
    ahead: Array  # the plain EM step from `statistics`
    velocity: Array
    streak: Array  # good steps in a row, which set the momentum
    gain: Array
    converged: Array
    failed: Array

    @property
    def active(self) -> Array:
        return ~(self.converged | self.failed)


class Effort(NamedTuple):
    """When a set of runs stops."""

    tolerance: ArrayLike  # a run has converged when a plain step gains less
    max_steps: ArrayLike
    # A run is left once this many steps at its present pace would not bring it to the leader.
    patience: ArrayLike = float("inf")
    accelerate: ArrayLike = True
    n_blocks: ArrayLike | None = None  # to run on a sample of the rows
    rival: ArrayLike = -float("inf")  # the log f of a leader from elsewhere
    target: ArrayLike = -float("inf")  # a log-likelihood that a run must reach to be of use


def em_init(statistics: Array) -> EMState:
    """A run whose first step is the M-step on `statistics`."""
    zero, no = jnp.zeros((), statistics.dtype), jnp.zeros((), bool)
    return EMState(
        statistics, zero - jnp.inf, zero, statistics, jnp.zeros_like(statistics), zero, zero, no, no
    )


def collapsed(components: Components, statistics: Array, least: Array) -> Array:
    """Which components are heading for a singularity. `least` is 0 under a proper prior."""
    sound = (counts_of(statistics) > least - 1) & (rounding_error(components) < COLLAPSE_ERROR)
    return (least > 0) & ~sound


def blurred(statistics: Array, prior: Natural) -> Array:
    """Whether rounding swamps the mode of these statistics, so that its log f means nothing."""
    counts, error = counts_of(statistics), rounding_error(mode(update(prior, statistics)))
    return ((counts > 1) & ~(error < jnp.maximum(COLLAPSE_ERROR, 1 / counts))).any()


def em_step(state: EMState, data: Data, prior: Natural, least: Array, effort: Effort) -> EMState:
    """One M-step and one E-step."""
    tolerance, accelerate, n_blocks = effort.tolerance, effort.accelerate, effort.n_blocks
    trial = state.ahead + state.streak / (state.streak + 2) * state.velocity
    components = mode(update(prior, trial))
    log_likelihood, ahead = expect(components, data, n_blocks)
    value = log_likelihood + log_prior(components, prior)

    sound = jnp.isfinite(value) & ~collapsed(components, trial, least).any()
    gain = value - state.value
    small = gain <= jnp.maximum(tolerance, 2 * jnp.finfo(value.dtype).eps * jnp.abs(value))
    plain, better = state.streak == 0, sound & (gain >= 0)
    # The first move, away from the start, says little about the direction of the next.
    carry_on = better & ~small & accelerate & jnp.isfinite(gain)
    moved = EMState(
        jnp.where(better, trial, state.statistics),
        jnp.where(better, value, state.value),
        jnp.where(better, log_likelihood, state.log_likelihood),
        jnp.where(better, ahead, state.ahead),
        jnp.where(better, ahead - state.ahead, 0),
        jnp.where(carry_on, state.streak + 1, 0),
        jnp.where(better, gain, state.gain),
        plain & sound & small,
        plain & ~sound,
    )
    return jax.tree.map(lambda new, old: jnp.where(state.active, new, old), moved, state)


def run_em(
    runs: EMState, copies: Array, data: Data, prior: Natural, least: Array, effort: Effort
) -> tuple[EMState, Array]:
    """Advance one run, or several that each use the slots in their own way. Counts the steps."""

    def step(run: EMState, copies: Array) -> EMState:
        floor = jnp.where(copies > 0, least, 0)
        return em_step(run, data, prior._replace(copies=copies), floor, effort)

    def unsettled(state: tuple[EMState, Array]) -> Array:
        runs, steps = state
        leader = jnp.maximum(jnp.where(runs.failed, -jnp.inf, runs.value).max(), effort.rival)
        reach = effort.patience * runs.gain
        hopeless = (runs.value + reach < leader) | (runs.log_likelihood + reach < effort.target)
        hopeless &= steps > 0  # Before its first step a run has no value and no pace.
        return (runs.active & ~hopeless).any() & (steps < effort.max_steps)

    advance = jax.vmap(step) if copies.ndim > 1 else step
    return lax.while_loop(
        unsettled, lambda state: (advance(state[0], copies), state[1] + 1), (runs, jnp.int32(0))
    )


class _Wandering(NamedTuple):
    current: Array
    previous: Array
    best: Array
    best_value: Array


def stochastic_em(
    key: Array, statistics: Array, data: Data, prior: Natural, n_steps: int
) -> tuple[Array, Array]:
    """The statistics whose mode was best in `n_steps` steps of SEM, and its log f."""
    least = least_count(prior)

    def step(index: Array, state: _Wandering) -> _Wandering:
        current, previous, best, best_value = state
        components = mode(update(prior, current))
        uniform = label_noise(philox.fold_in(key, index), 1, data)[0]
        log_likelihood, drawn = allocate(key, components, data, uniform)
        value = log_likelihood + log_prior(components, prior)
        sound = jnp.isfinite(value) & ~collapsed(components, current, least).any()
        record = sound & (value > best_value)
        # Labels that collapse a component are drawn again from the step before.
        return _Wandering(
            jnp.where(sound, drawn, previous),
            jnp.where(sound, current, previous),
            jnp.where(record, current, best),
            jnp.where(record, value, best_value),
        )

    lowest = jnp.full((), -jnp.inf, statistics.dtype)
    last = lax.fori_loop(0, n_steps, step, _Wandering(statistics, statistics, statistics, lowest))
    return last.best, last.best_value
