"""The search as the classic test, `find_map` and `gibbs` set it: under any prior, and thorough."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._compile import light_program
from fbstjax.core._flow import Flow
from fbstjax.engine import _search as moves
from fbstjax.engine._em import Effort, Mode
from fbstjax.engine._moves import delete, leave_hypothesis
from fbstjax.engine._search import Lesson, Move, Peaks, Proposal, Search, climb, in_order
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._conjugate import Natural
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._priors import regular_count, rescale

_regular_count = light_program(regular_count)


@light_program
def _adapted(prior: Natural, statistics: Array, data: Data) -> Natural:
    new = rescale(prior, GAUSSIAN.mode(prior, statistics), data)
    moments = jnp.where(prior.copies.sum() > 1, new.moments, prior.moments)
    return prior._replace(moments=moments, structure=None)


def _adapt(search: Search, peaks: Peaks, last: Mode) -> Proposal:
    """One step of the adaptive prior, and a refit of m − 1 components under it."""
    prior = search.under(peaks.prior, peaks.star.copies)
    prior = search.flow.get(_adapted(prior, peaks.star.statistics, search.data))
    return moves.refit(search, moves.unmeasured(peaks)._replace(prior=prior), last)


def thorough(flow: Flow, key: Array, data: Data, prior: Natural, m: ArrayLike) -> Search[Data]:
    """The search for m components. Under an improper prior each must keep enough rows."""
    xp, m = flow.xp, flow.xp.asarray(m, np.int32)
    least, n_rows = flow.get((_regular_count(prior, data, m), data.n_rows))
    tolerance = xp.maximum(rules.THOROUGH_TOLERANCE, rules.FINAL_TOLERANCE * n_rows)
    patience = xp.asarray(rules.THOROUGH_PATIENCE, least.dtype)
    effort = Effort(tolerance, rules.FINAL_STEPS, patience, least=least)
    known = flow, GAUSSIAN, key, data, prior.structure, effort, m
    return Search(*known, 0, least.max(), rules.THOROUGH_STARTS, 10 * tolerance)


def one_component(flow: Flow, data: Data, prior: Natural) -> Array:
    return flow.xp.pad(flow.get(data.statistics)[None], ((0, len(prior.copies) - 1), (0, 0)))


def add_component(
    search: Search, prior: Natural, name: str, below: Array, sort: bool = True
) -> Peaks:
    """From the statistics of m − 1 components. `sort` needs an exchangeable prior."""
    flow, start = search.flow, Mode.at(below, search.flow.xp.arange(len(below)) < search.m - 1)
    peaks = Peaks(flow.get(prior._replace(structure=None)), start, start)
    adapting = [_adapt] * rules.ADAPTIVE_STEPS if name == "adaptive" else []
    first: list[Move | Lesson] = [moves.refit, *adapting]
    if name == "learned":
        first = [Lesson("star", moves.refit), moves.split, Lesson("hat", moves.double)]
    rest = moves.split, moves.double, delete, moves.double, leave_hypothesis
    peaks = climb(search, peaks, [*first, *rest])
    star, hat = (in_order(GAUSSIAN, fit, search.data) if sort else fit for fit in peaks[1:3])
    spoiled = peaks.spoiled & flow.xp.equal(
        search.fewest, 0
    )  # Under an improper prior, runs may collapse.
    return Peaks(peaks.prior._replace(copies=hat.copies), star, hat, spoiled)


def grown(
    flow: Flow, key: Array, data: Data, prior: Natural, name: str, m: ArrayLike, sort: bool = True
) -> tuple[Array, Peaks]:
    """The statistics of m − 1 components and the peaks for m, which must be at least 2."""

    def add(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Peaks], Array]:
        size, below = state
        peaks = add_component(thorough(flow, key, data, prior, size), prior, name, below, sort)
        return (size + 1, peaks.hat.statistics), (below, peaks), size >= m

    return flow.until(add, (flow.xp.asarray(2, np.int32), one_component(flow, data, prior)))[1]


def best_fit(key: Array, data: Data, prior: Natural, name: str, sort: bool = True) -> Peaks:
    """Traced, with every slot of the prior in use. One component needs no search."""
    if (m := len(prior.copies)) > 1:
        return grown(Flow(), key, data, prior, name, m, sort)[1]
    fit = Mode.at(data.statistics[None], jnp.ones(1))
    return Peaks(prior._replace(structure=None), fit, fit)
