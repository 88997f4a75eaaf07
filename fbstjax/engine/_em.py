"""MAP EM with momentum, and stochastic EM.

EM maps statistics to statistics. Each step tries a point further along the last move, keeps it
only if the posterior rose, and otherwise falls back on the plain EM step. After k good steps the
momentum is k / (k + 2), as in Nesterov's method with restarts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core import _philox as philox
from fbstjax.core._compile import program
from fbstjax.engine._allocation import allocate, label_noise
from fbstjax.engine._family import (
    ComponentsLike,
    DataLike,
    Family,
    PerSlot,
    PriorLike,
    Statistics,
    counts_of,
)


class Mode(NamedTuple):
    """Where a run of EM starts or ends. Several are stacked along a leading axis."""

    statistics: Statistics
    copies: PerSlot  # a start that uses no slot is skipped
    log_f: Array  # −inf at a start, and after a run that failed
    log_likelihood: Array
    converged: Array
    precise: Array

    @classmethod
    def at(cls, statistics: Array, copies: Array) -> "Mode":
        """One start, or a stack of them."""
        xp, shape = copies.__array_namespace__(), copies.shape[:-1]
        lowest, no = xp.full(shape, -jnp.inf, statistics.dtype), xp.zeros(shape, bool)
        return cls(statistics, copies.astype(statistics.dtype), lowest, lowest, no, no)

    @property
    def is_sound(self) -> Array:
        return (self.log_f > -jnp.inf) & self.precise


class Effort(NamedTuple):
    """When a run stops."""

    tolerance: ArrayLike  # it has converged when a plain step gains less
    max_steps: ArrayLike
    # It is left once this many steps at its present pace would not bring it to the leader.
    patience: ArrayLike = float("inf")
    target: ArrayLike = -float("inf")  # a log-likelihood that it must reach to be of use
    accelerate: ArrayLike = True
    least: PerSlot | None = None  # the rows that a slot must keep, under an improper prior


class Run(NamedTuple):
    """`mode.log_f` is that at the mode of `mode.statistics`, and never falls."""

    mode: Mode
    ahead: Statistics  # the plain EM step from there
    velocity: Statistics
    streak: Array  # good steps in a row, which set the momentum
    gain: Array
    failed: Array
    steps: Array


def collapsed(family: Family, fit: ComponentsLike, statistics: Array, least: Array) -> PerSlot:
    """Which components are heading for a singularity. `least` is 0 under a proper prior."""
    regular = family.rounding_error(fit) < rules.COLLAPSE_ERROR
    return (least > 0) & ~(regular & (counts_of(statistics) > least - 1))


def _step(family: Family, run: Run, data: DataLike, prior: PriorLike, effort: Effort) -> Run:
    """One M-step and one E-step."""
    trial = run.ahead + run.streak / (run.streak + 2) * run.velocity
    fit = family.mode(prior, trial)
    log_likelihood, ahead = allocate(family, fit, data)
    log_f = log_likelihood + family.log_prior(fit, prior)

    sound, gain = jnp.isfinite(log_f), log_f - run.mode.log_f
    if effort.least is not None:
        sound &= ~collapsed(family, fit, trial, effort.least * (prior.copies > 0)).any()
    small = gain <= jnp.maximum(effort.tolerance, 2 * jnp.finfo(log_f.dtype).eps * jnp.abs(log_f))
    plain, better = run.streak == 0, sound & (gain >= 0)
    # The first move, away from the start, says little about the direction of the next.
    carry_on = better & ~small & effort.accelerate & jnp.isfinite(gain)
    converged, precise = plain & sound & small, family.is_precise(fit, data)
    mode, ahead, gain = jax.tree.map(
        partial(jnp.where, better),
        (Mode(trial, prior.copies, log_f, log_likelihood, converged, precise), ahead, gain),
        (run.mode._replace(converged=converged), run.ahead, run.gain),
    )
    streak = jnp.where(carry_on, run.streak + 1, 0)
    return Run(mode, ahead, ahead - run.ahead, streak, gain, plain & ~sound, run.steps + 1)


def run_em(
    family: Family,
    statistics: Statistics,
    data: DataLike,
    prior: PriorLike,
    effort: Effort,
    leader: ArrayLike = -float("inf"),
) -> Run:
    """A run whose first step is the M-step on `statistics`. `leader` is the log f to beat."""

    def unsettled(run: Run) -> Array:
        reach, mode = effort.patience * run.gain, run.mode
        hopeless = (mode.log_f + reach < leader) | (mode.log_likelihood + reach < effort.target)
        hopeless &= run.steps > 0  # Before its first step a run has no value and no pace.
        return ~(mode.converged | run.failed | hopeless) & (run.steps < effort.max_steps)

    start, zero = Mode.at(statistics, prior.copies), jnp.zeros((), statistics.dtype)
    unused, still = prior.copies.sum() == 0, jnp.zeros_like(statistics)
    first = Run(start, statistics, still, zero, zero, unused, jnp.int32(0))
    return lax.while_loop(unsettled, lambda run: _step(family, run, data, prior, effort), first)


@partial(program, static_argnums=0)
def maximise(
    family: Family, starts: Mode, data: DataLike, prior: PriorLike, effort: Effort
) -> Mode:
    """EM from each start. The runs take turns, so that none waits for another."""

    def run(leader: Array, start: Mode) -> tuple[Array, Mode]:
        own = prior._replace(copies=start.copies)
        end = run_em(family, start.statistics, data, own, effort, leader)
        log_f = jnp.where(end.failed, -jnp.inf, end.mode.log_f)
        return jnp.maximum(leader, log_f), end.mode._replace(log_f=log_f)

    return lax.scan(run, jnp.full((), -jnp.inf, data.rows.dtype), starts)[1]


def stochastic_em(
    family: Family,
    key: Array,
    statistics: Statistics,
    data: DataLike,
    prior: PriorLike,
    least: PerSlot,
    n_steps: int,
) -> tuple[Statistics, Array]:
    """The statistics whose mode was best in `n_steps` steps of SEM, and its log f."""

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        current, previous, best, best_log_f = state
        fit = family.mode(prior, current)
        own = philox.fold_in(key, index)
        log_likelihood, drawn = allocate(family, fit, data, label_noise(own, 1, data)[0], own)
        log_f = log_likelihood + family.log_prior(fit, prior)
        sound = jnp.isfinite(log_f) & ~collapsed(family, fit, current, least).any()
        record = sound & (log_f > best_log_f)
        # Labels that collapse a component are drawn again from the step before.
        return (
            jnp.where(sound, drawn, previous),
            jnp.where(sound, current, previous),
            jnp.where(record, current, best),
            jnp.where(record, log_f, best_log_f),
        )

    lowest = jnp.full((), -jnp.inf, statistics.dtype)
    return lax.fori_loop(0, n_steps, step, (statistics, statistics, statistics, lowest))[2:]
