"""One step of the search under the learned prior: from m − 1 components to f* and f̂ for m.

It is short enough to repeat on every simulated dataset. Like `add_component`, it only arranges
jitted parts, each of which compiles once for all structures and every m that fits the slots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core._compile import program
from fbstjax.mixture.kernels._em import Effort, em_init, run_em
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_component_priors,
    mode,
    update,
)
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import learn
from fbstjax.mixture.search._partial_em import best_splits

BRIEF = Effort(tolerance=0.02, max_steps=60, patience=20.0)
"""Enough to compare maxima. Data and replicates get the same, so the level allows for it."""


class Pair(NamedTuple):
    """Two starts for EM, to run side by side."""

    statistics: Array  # (2, slots, K)
    copies: Array  # (2, slots)


class Maxima(NamedTuple):
    """Where the two runs ended. A run that failed has a value of −inf."""

    ends: Pair
    values: Array
    log_likelihoods: Array
    converged: Array


class Step(NamedTuple):
    """The learned prior for m components, and the maxima on H and overall, in that order."""

    prior: Natural
    maxima: Maxima


@program
def maximise(starts: Pair, data: Data, prior: Natural, effort: Effort) -> Maxima:
    runs = jax.vmap(em_init)(starts.statistics)
    runs, _ = run_em(runs, starts.copies, data, prior, jnp.zeros_like(prior.copies), effort)
    values = jnp.where(runs.failed, -jnp.inf, runs.value)
    return Maxima(Pair(runs.statistics, starts.copies), values, runs.log_likelihood, runs.converged)


@program
def _learn(starts: Pair, values: Array, data: Data, base: Natural) -> tuple[Natural, Array]:
    statistics, copies = (field[values.argmax()] for field in starts)
    return learn(base._replace(copies=copies), statistics, data)._replace(
        structure=None
    ), statistics


def learn_from(starts: Pair, values: ArrayLike, data: Data, base: Natural) -> tuple[Natural, Array]:
    """The prior that the better of two fits teaches, and that fit's statistics."""
    prior, statistics = _learn(starts, values, data, base)
    return prior._replace(structure=base.structure), statistics  # An output would be a copy.


@program
def parameters(statistics: Array, prior: Natural) -> Components:
    return mode(update(prior, statistics))


@program
def _split(key: Array, data: Data, prior: Natural, null: Components) -> tuple[Pair, Array, Array]:
    """The two best splits, and the shapes and moments of the prior to run them under."""
    new = jnp.arange(len(prior.copies)) == (prior.copies > 0).sum()
    copies = jnp.tile(jnp.where(new, 1, prior.copies)[None], (2, 1))
    statistics, strength = best_splits(key, data, prior, null, 2)
    return Pair(statistics, copies), strength * prior.shapes, strength * prior.moments


@program
def _sides(statistics: Array, null: Components, pilot: Array, prior: Natural) -> Pair:
    """Starts on H and off it. Doubling a component adds its g, so the largest g gives f*."""
    slots = jnp.arange(len(prior.copies))
    kept = slots < (prior.copies > 0).sum() - 1
    doubled = slots == jnp.where(kept, log_component_priors(null, prior), -jnp.inf).argmax()
    on_h = kept.astype(pilot.dtype) + doubled.astype(pilot.dtype)
    return Pair(jnp.stack([statistics, pilot]), jnp.stack([on_h, prior.copies]))


def learned_step(key: ArrayLike, data: Data, base: Natural, nulls: Pair, values: ArrayLike) -> Step:
    """Split the better of two fits of m − 1 components, learn the prior from that, and refit."""
    prior, statistics = learn_from(nulls, values, data, base)
    null = parameters(statistics, prior)
    splits, shapes, moments = _split(key, data, prior, null)
    pilots = maximise(splits, data, prior._replace(shapes=shapes, moments=moments), BRIEF)
    prior, pilot = learn_from(pilots.ends, pilots.values, data, base)
    sides = _sides(statistics, null, pilot, prior)
    return Step(prior, maximise(sides, data, prior, BRIEF._replace(patience=float("inf"))))
