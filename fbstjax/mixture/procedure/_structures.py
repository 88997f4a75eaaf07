"""Fits of a given number of components in several structures, and the test between two."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbstjax.core._flow import at
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._types import Mixture
from fbstjax.mixture.procedure._null import Fits
from fbstjax.mixture.procedure._problem import Problem
from fbstjax.mixture.procedure._replicates import simulate, simulator_for
from fbstjax.mixture.procedure._report import FINAL_STEPS, converge, mixtures_of
from fbstjax.mixture.procedure._search import LABELS, REPLICATES, counter
from fbstjax.mixture.search._step import Maxima, Pair, learn_from, maximise, refit


def _best(maxima: Maxima) -> Any:
    return maxima.ends.statistics[maxima.values.argmax()]


def _fit_in(problem: Problem, fits: Fits, m: int, structure: int) -> Any:
    data, base = problem.model(fits.form._replace(structure=structure), len(fits.chosen))
    starts = problem.starts(m, fits.chosen, fits.statistics[structure])
    return _best(problem.flow.get(refit(starts, data, base, problem.effort())))


def most_likely(problem: Problem, fits: Fits, m: int, structure: int) -> tuple[Mixture, Any]:
    """Nearly: a prior worth one row keeps off the singularities. Also whether it is sound."""
    data, base = problem.model(fits.form._replace(structure=structure), len(fits.chosen))
    starts = problem.starts(m, _fit_in(problem, fits, m, structure))
    prior = problem.flow.get(learn_from(starts, data, base)[0])
    weak = prior._replace(shapes=base.shapes, moments=prior.moments / prior.shapes[0])
    found = converge(problem, starts, data, weak, FINAL_STEPS)
    sound = problem.flow.xp.isfinite(found.values[0]) & found.precise[0]
    return at(problem.flow.get(mixtures_of(found.ends, data, weak)[0]), 0), sound


class Peaks(NamedTuple):
    """The maxima of one f, first in the smaller structure and then in the larger."""

    priors: tuple[Natural, Natural]
    fits: Pair
    values: Any  # NaN if a fit failed


def _peaks(problem: Problem, data: Data, bases: Sequence[Natural], starts: Pair) -> Peaks:
    flow, xp = problem.flow, problem.flow.xp
    prior = learn_from(starts, data, bases[0])[0]
    effort = problem.effort()._replace(tolerance=1e-3, max_steps=200, patience=np.inf)
    free = prior._replace(structure=bases[1].structure)
    small = flow.get(maximise(starts, data, prior, effort))
    onward = starts._replace(statistics=xp.stack([_best(small), starts.statistics[1]]))
    both = small, flow.get(maximise(onward, data, free, effort))
    values = xp.stack(
        [xp.where(m.precise[m.values.argmax()], m.values.max(), np.nan) for m in both]
    )
    fits = Pair(xp.stack([_best(maxima) for maxima in both]), xp.stack([starts.copies[0]] * 2))
    return Peaks((prior, free), fits, values)


def nested(
    problem: Problem, fits: Fits, m: int, structures: tuple[int, int], count: int
) -> tuple[Peaks, Any]:
    """Under the prior that the smaller structure learns. Also the gaps of `count` replicates."""
    xp, forms = problem.flow.xp, [fits.form._replace(structure=s) for s in structures]
    view, bases = problem.view(forms[0]), [problem.model(f, len(fits.chosen))[1] for f in forms]
    starts = problem.starts(m, *(_fit_in(problem, fits, m, s) for s in structures))
    peaks = _peaks(problem, view.data, bases, starts)
    labels = counter(xp, LABELS, m)
    simulator = simulator_for(problem, labels, view, peaks.priors[0], peaks.fits, exact=False)

    def replicate(index: Any) -> Any:
        own = counter(xp, REPLICATES, m, index)
        data, truth = simulate(problem.key, own, simulator, view, problem.grid)
        small, large = _peaks(problem, data, bases, problem.flow.get(truth)).values
        return large - small

    return peaks, problem.flow.map(replicate, np.ones(count, bool))
