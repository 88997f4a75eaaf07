"""From m − 1 components to the one posterior that the test is about, with its f* and f̂."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fbstjax._defaults import N_CHAINS
from fbstjax.core._evalue import BATCHES
from fbstjax.core._flow import at
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.fbst._integrate import run_chains
from fbstjax.mixture.kernels._gibbs import block_length
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import moments_of
from fbstjax.mixture.procedure._null import Fits, fit_null
from fbstjax.mixture.procedure._problem import Form, Problem
from fbstjax.mixture.search._step import Pair, Step, maximise, merger, refit, step

SEARCH, RESEEDING, LABELS, REPLICATES, DRAWS = range(5)
"""The uses of a key."""


def counter(xp: Any, use: int, m: Any, index: Any = 0) -> Any:
    """What a part folds into the key. m is under 128, and the index under 2²⁰."""
    return xp.asarray((index * 128 + m) * 8 + use).astype(np.uint32)


class Found(NamedTuple):
    """The search for m components."""

    m: Any
    fits: Fits
    step: Step  # in the chosen form
    raised: Any  # what the restarts added to log f̂
    promise: Any  # the gap in each structure, for each parameter that it adds

    @property
    def form(self) -> Form:
        return self.fits.form


def _restarted(problem: Problem, starts: Pair, data: Data, prior: Natural, found: Step) -> Step:
    """The step with a higher f̂, if EM finds one from these starts."""
    flow, xp = problem.flow, problem.flow.xp
    on_h, old = at(found.sides, 0), at(found.sides, 1)
    again = flow.get(maximise(starts, data, prior, problem.effort()))
    new = at(again, again.values.argmax())
    best = flow.choose(new.values > old.values + rules.SAME_GAIN, new, old)
    return found._replace(sides=jax.tree.map(lambda *both: xp.stack(both), on_h, best))


def restart(problem: Problem, count: Any, data: Data, form: Form, m: Any, found: Step) -> Step:
    """Restart EM from the smallest structure's fit, then from top draws that k-means filters."""
    xp, prior, first = problem.flow.xp, problem.under(form, found.prior)[1], found

    def loosened() -> Step:
        fit = first.sides.ends.statistics[1]
        base = problem.model(form._replace(structure=0), len(fit))[1]
        starts = refit(problem.starts(m, fit), data, base, problem.effort()).ends
        return _restarted(problem, starts, data, prior, first)

    if rules.CROSS_SEEDING and len(problem.menu.structures) > 1:
        found = problem.flow.when(form.structure > 0, loosened, first)
    if not rules.RESEEDING_BLOCKS:
        return found
    statistics, copies = at(found.sides.ends, 1)
    sweeps, starts = rules.RESEEDING_BLOCKS * block_length(data), xp.stack([statistics] * N_CHAINS)
    seeds = run_chains(problem.key, count, starts, data, prior, 0, sweeps, BATCHES).seeds
    return _restarted(problem, Pair(seeds, xp.stack([copies] * 2)), data, prior, found)


def _split(problem: Problem, nulls: Fits, m: Any) -> Found:
    """Split in each structure that contains the null's, and keep the best by AIC3."""
    flow, xp, slots = problem.flow, problem.flow.xp, nulls.statistics.shape[1]

    def run(structure: Any) -> Step:
        data, base = problem.model(nulls.form._replace(structure=structure), slots)
        starts = problem.starts(m - 1, nulls.statistics[structure])
        return flow.get(
            step(
                problem.key,
                counter(xp, SEARCH, m),
                data,
                base,
                starts,
                problem.effort(),
                problem.fewest,
            )
        )

    wanted = problem.containing(nulls.form.structure)
    steps = flow.map(run, wanted)
    sound = wanted & xp.isfinite(steps.sides.values).all(1) & steps.sides.precise.all(1)
    scores = steps.sides.log_likelihoods[:, 1] - rules.PENALTY * problem.n_parameters(m)
    best = xp.where(sound.any(), xp.where(sound, scores, -np.inf).argmax(), nulls.form.structure)
    form, first = nulls.form._replace(structure=best), at(steps, best)
    last = restart(problem, counter(xp, RESEEDING, m), problem.view(form).data, form, m, first)
    own = sound & (xp.arange(len(wanted)) != best)
    ends = steps.sides.ends.statistics[:, 1], last.sides.ends.statistics[1][None]
    raised = last.sides.values[1] - first.sides.values[1]
    gaps = steps.sides.values[:, 1] - steps.sides.values[:, 0]
    promise = xp.where(sound, gaps / (problem.n_parameters(m) - problem.n_parameters(m - 1)), 0)
    fits = Fits(form, xp.where(own[:, None, None], *ends), nulls.misfit)
    return Found(m, fits, last, raised, promise)


def _in_order(problem: Problem, found: Found) -> Found:
    """Each fit's components by their first mean, with unused slots last.

    Rounding decides which half of a cut gets which slot, and a key's draws follow the slots.
    """
    xp, sides, statistics = problem.flow.xp, found.step.sides, found.fits.statistics

    def order(statistics: Any, copies: Any) -> tuple[Any, Any]:
        moments = moments_of(statistics, problem.views[0].data.n_terms)
        means = xp.nan_to_num(moments[..., 1] / (moments[..., 0] + 1e-6))
        places = xp.argsort(xp.where(copies > 0, means, np.inf), stable=True)
        return np.arange(len(statistics))[:, None], places

    index = order(*sides.ends)
    sides = sides._replace(ends=Pair(*(field[index] for field in sides.ends)))
    fits = found.fits._replace(statistics=statistics[order(statistics, sides.ends.copies[1:])])
    return found._replace(fits=fits, step=found.step._replace(sides=sides))


def search(problem: Problem, below: Fits, m: Any) -> Found:
    """The search for m, from the fits of m − 1. It starts again if a merger improves on those."""
    flow, xp = problem.flow, problem.flow.xp

    def attempt(state: tuple[Fits, Any]) -> tuple[tuple[Fits, Any], Found, Any]:
        nulls = fit_null(problem, state[0], m - 1)
        found, repairs = _split(problem, nulls, m), state[1]

        def repaired() -> tuple[Fits, Any]:
            data, prior = problem.under(found.form, found.step.prior)
            both = flow.get(maximise(merger(found.step, data), data, prior, problem.effort()))
            better = both.values[1] > both.values[0] + rules.SAME_GAIN
            merged = xp.stack([both.ends.statistics[1]] * len(nulls.statistics))
            return found.fits._replace(statistics=merged), better

        again = (m > 2) & (repairs < rules.REPAIRS)
        nulls, better = flow.when(again, repaired, (nulls, np.False_))
        return (nulls, repairs + 1), found, ~better

    return _in_order(problem, flow.until(attempt, (below, np.int32(0)))[1])
