"""Fits of a given number of components in several structures, and the test between two."""

from typing import NamedTuple

import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.engine._em import Mode
from fbstjax.engine._problem import Fits
from fbstjax.engine._search import LABELS, REPLICATES, Peaks, Search, climb, counter, refit, taught
from fbstjax.gaussian._problem import GaussianProblem
from fbstjax.gaussian._replicates import simulate, simulator_for
from fbstjax.gaussian.model._conjugate import Natural


def _fit_in(problem: GaussianProblem, fits: Fits, structure: Array) -> Array:
    start = problem.start(fits.m, fits.statistics[fits.form.structure], fits.statistics[structure])
    job = problem.job(fits.form._replace(structure=structure), start, fits.m, refit=True)
    return problem.work(job).star.statistics


def _search(problem: GaussianProblem, fits: Fits, structure: Array, tolerance: float) -> Search:
    search = problem.search(fits.form._replace(structure=structure), fits.m)
    effort = search.effort._replace(
        tolerance=tolerance, max_steps=rules.FINAL_STEPS, patience=np.inf
    )
    return search._replace(effort=effort)


class Nested(NamedTuple):
    """The maxima of one f, first in the smaller structure and then in the larger."""

    priors: tuple[Natural, ...]
    fits: tuple[Mode, Mode]

    @property
    def values(self) -> list[float]:
        return [float(fit.log_f) if fit.is_sound else np.nan for fit in self.fits]


def _peaks(small: Search, large: Search, start: Peaks) -> Peaks:
    """Under the prior that the smaller structure learns."""
    start = taught(small, start, start.star)
    inner = climb(small, start, [refit]).star
    outer = climb(large, start._replace(star=Mode.at(*inner[:2])), [refit]).star
    return Peaks(start.prior, inner, outer)


def nested(
    problem: GaussianProblem, fits: Fits, structures: Array, count: int
) -> tuple[Nested, Array]:
    """The two maxima, and the gaps between those of `count` replicates."""
    flow, m, forms = problem.flow, fits.m, [fits.form._replace(structure=s) for s in structures]
    small, large = (_search(problem, fits, s, rules.THOROUGH_TOLERANCE) for s in structures)
    peaks = _peaks(small, large, problem.start(m, *(_fit_in(problem, fits, s) for s in structures)))
    priors = tuple(problem.under(form, peaks, peaks.star.copies) for form in forms)
    view, null = problem.view(forms[0]), (priors[0], peaks.star.statistics)
    labels = counter(flow, LABELS, m)
    simulator = simulator_for(flow, problem.key, labels, view, problem.grid, *null, exact=False)

    def replicate(index: Array) -> float:
        own = counter(flow, REPLICATES, m, index + 1)
        data, truth = simulate(problem.key, own, simulator, view, problem.grid)
        start = problem.start(m, flow.get(truth))
        found = _peaks(small._replace(data=data), large._replace(data=data), start)
        inner, outer = Nested(priors, (found.star, found.hat)).values
        return outer - inner

    gaps = flow.map(replicate, flow.xp.ones(count, bool))
    return Nested(priors, (peaks.star, peaks.hat)), flow.xp.asarray(gaps)
