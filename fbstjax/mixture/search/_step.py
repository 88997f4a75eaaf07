"""One step of the search under the learned prior: from m − 1 components to f* and f̂ for m.

It is short enough to repeat on every simulated dataset. Each jitted part compiles once for all
structures, scales and tails, and for every m that fits the slots.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._compile import light_program, program
from fbstjax.core._linalg import diagonal
from fbstjax.mixture.kernels._em import Effort, em_init, run_em
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_component_priors,
    mode,
    precise_enough,
    update,
)
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import counts_of, inverse_root, moments_of
from fbstjax.mixture.model._priors import learn
from fbstjax.mixture.search._partial_em import best_splits


class Pair(NamedTuple):
    """Two starts for EM. The second is skipped if it uses no slot."""

    statistics: Any  # (2, slots, terms)
    copies: Any  # (2, slots)


class Maxima(NamedTuple):
    """Where the two runs ended. A run that failed has a value of −inf."""

    ends: Pair
    values: Any
    log_likelihoods: Any
    converged: Any
    precise: Any


class Step(NamedTuple):
    """The learned prior for m components, and the maxima on H and overall, in that order."""

    prior: Natural
    sides: Maxima

    def gap(self, fewest: float) -> Any:
        """log f̂ − log f*, or NaN if a run failed. A component of too few rows gains nothing."""
        statistics, values = self.sides.ends.statistics, self.sides.values
        xp = values.__array_namespace__()
        held = (counts_of(statistics) >= fewest).sum(1)
        gap = xp.where(held[1] <= held[0], 0, xp.maximum(values[1] - values[0], 0))
        return xp.where(xp.isfinite(values).all(), gap, np.nan)


@program
def maximise(starts: Pair, data: Data, prior: Natural, effort: Effort) -> Maxima:
    """The runs take turns, so that neither waits for the other."""

    def run(rival: Array, start: Pair) -> tuple[Array, Maxima]:
        statistics, copies = start
        first = em_init(statistics)._replace(failed=copies.sum() == 0)
        least = jnp.zeros_like(copies)
        end, _ = run_em(first, copies, data, prior, least, effort._replace(rival=rival))
        value = jnp.where(end.failed, -jnp.inf, end.value)
        fit = mode(update(prior._replace(copies=copies), end.statistics))
        ends, precise = Pair(end.statistics, copies), precise_enough(fit, data.n_rows)
        return value, Maxima(ends, value, end.log_likelihood, end.converged, precise)

    return lax.scan(run, jnp.full((), -jnp.inf, data.rows.dtype), starts)[1]


@light_program
def _learn(
    starts: Pair, values: Array, data: Data, base: Natural
) -> tuple[Natural, Array, Components]:
    statistics, copies = (field[values.argmax()] for field in starts)
    prior = learn(base._replace(copies=copies), statistics, data)
    return prior._replace(structure=None), statistics, mode(update(prior, statistics))


def learn_from(
    starts: Pair, data: Data, base: Natural, values: Any = None
) -> tuple[Natural, Array, Components]:
    """The prior that the first start teaches, or that with the higher value, and that fit."""
    values = np.zeros(2, data.rows.dtype) if values is None else values
    prior, *fit = _learn(starts, values, data, base)
    return prior._replace(structure=base.structure), *fit  # An output would be a copy.


def refit(starts: Pair, data: Data, base: Natural, effort: Effort) -> Maxima:
    return maximise(starts, data, learn_from(starts, data, base)[0], effort)


@program
def _split(
    key: Array,
    index: Array,
    data: Data,
    prior: Natural,
    statistics: Array,
    null: Components,
    fewest: Array,
) -> tuple[Pair, Array, Array]:
    """The two best splits, and the shapes and moments of the prior to run them under."""
    new = jnp.arange(len(prior.copies)) == (prior.copies > 0).sum()
    copies = jnp.tile(jnp.where(new, 1, prior.copies)[None], (2, 1))
    starts, strength = best_splits(
        philox.fold_in(key, index), data, prior, statistics, null, 2, fewest
    )
    return Pair(starts, copies), strength * prior.shapes, strength * prior.moments


@light_program
def _sides(statistics: Array, null: Components, pilot: Array, prior: Natural) -> Pair:
    """Starts on H and off it. Doubling a component adds its g, so the largest g gives f*."""
    slots = jnp.arange(len(prior.copies))
    kept = slots < (prior.copies > 0).sum() - 1
    doubled = slots == jnp.where(kept, log_component_priors(null, prior), -jnp.inf).argmax()
    on_h = kept.astype(pilot.dtype) + doubled.astype(pilot.dtype)
    return Pair(jnp.stack([statistics, pilot]), jnp.stack([on_h, prior.copies]))


def step(
    key: ArrayLike,
    index: ArrayLike,
    data: Data,
    base: Natural,
    nulls: Pair,
    effort: Effort,
    fewest: float,
) -> Step:
    """Split the first of `nulls`, learn the prior from the better split, and refit both sides."""
    prior, statistics, null = learn_from(nulls, data, base)
    splits, shapes, moments = _split(key, index, data, prior, statistics, null, fewest)
    pilots = maximise(splits, data, prior._replace(shapes=shapes, moments=moments), effort)
    prior, pilot, _ = learn_from(pilots.ends, data, base, pilots.values)
    sides = maximise(
        _sides(statistics, null, pilot, prior), data, prior, effort._replace(patience=np.inf)
    )
    return Step(prior._replace(structure=None), sides)


@light_program
def merger(found: Step, data: Data) -> Pair:
    """Starts of m − 1 components: the fit on H, and that of m with two components joined.

    They are the two that are most alike, leaving out the pair that would give H back.
    """
    (on_h, statistics), used = found.sides.ends.statistics, found.sides.ends.copies[1] > 0
    (i, j), last = np.triu_indices(len(used), 1), used.sum() - 1
    both = jnp.concatenate([statistics, statistics[i] + statistics[j]])
    counts = counts_of(both) + found.prior.moments[0, 0]
    moments = moments_of(both, data.n_terms) + found.prior.moments[:1]
    roots = jnp.log(diagonal(inverse_root(moments, data.n_features))[:, 1:]).sum(1)
    costs = -counts * (roots + (data.n_features / 2 + 1) * jnp.log(counts))
    losses = jnp.where(used[j], costs[len(used) :] - costs[i] - costs[j], jnp.inf)
    lead = moments_of(jnp.concatenate([both[len(used) :], on_h]), data.n_terms)[
        :, : data.n_features + 1
    ]
    apart = jnp.abs(lead[: len(i), None] - lead[None, len(i) :]).sum(2).min(1)
    best = losses.at[jnp.where(used[j], apart, jnp.inf).argmin()].set(jnp.inf).argmin()
    first, second = jnp.asarray(i)[best], jnp.asarray(j)[best]
    joined = statistics.at[first].add(statistics[second])
    kept = (jnp.arange(len(used)) < last).astype(statistics.dtype)
    joined = joined.at[second].set(joined[last]) * kept[:, None]
    return Pair(jnp.stack([on_h, joined]), jnp.stack([kept, kept]))
