"""The fit of m − 1 components, which chooses the scale, the tails and the least structure.

The alternative has no say in the first two, so choosing them cannot favour a rejection.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, vmap

from fbstjax.core._compile import light_program
from fbstjax.core._flow import at
from fbstjax.core._linalg import dot
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.model._moments import (
    counts_of,
    moment_matrix,
    moments_of,
    split_moments,
    with_counts,
)
from fbstjax.mixture.procedure._problem import Form, Problem, View
from fbstjax.mixture.search._step import refit


class Fits(NamedTuple):
    """Fits of one number of components, on one scale: each structure's, and which is chosen."""

    form: Form
    statistics: Any  # (structures, slots, terms)
    misfit: Any  # the log-likelihood that the null forgoes by keeping a root in place of a log

    @property
    def chosen(self) -> Any:
        return self.statistics[self.form.structure]


class _Peak(NamedTuple):
    statistics: Any
    log_likelihood: Any


def _peak(problem: Problem, form: Form, m: Any, target: Any, *starts: Any) -> _Peak:
    flow, (data, base) = problem.flow, problem.model(form, len(starts[0]))
    found = flow.get(refit(problem.starts(m, *starts), data, base, problem.effort(target)))
    best = found.values.argmax()
    sound = flow.xp.isfinite(found.values[best]) & found.precise[best]
    fit = flow.xp.where(sound, found.log_likelihoods[best], -np.inf)
    return _Peak(found.ends.statistics[best], fit)


@light_program
def _rescaled(statistics: Array, source: View, target: View) -> Array:
    """Roughly the same components on another scale, by the delta method."""
    old, new, size = source.data.frame, target.data.frame, source.data.n_terms

    def one(moments: Array) -> Array:
        count, mean, scatter = split_moments(moments, source.data.n_features)
        x = source.scale.inverse(old.centre + dot(old.colour, mean))
        slopes = target.scale.slope(x) / source.scale.slope(x)
        jacobian = dot(new.whiten * slopes[None], old.colour)
        centre = dot(new.whiten, target.scale.forward(x) - new.centre)
        return moment_matrix(count, centre, dot(dot(jacobian, scatter), jacobian.T), size)

    return with_counts(counts_of(statistics), vmap(one)(moments_of(statistics, size)))


def _margin(problem: Problem) -> float:
    return rules.MARGIN * math.log(problem.n_rows)


def _tails(problem: Problem, fits: Fits, m: Any) -> tuple[Any, _Peak]:
    """Climb along the menu's ν from the last choice. Gives the choice, and its fit."""
    flow, xp, form = problem.flow, problem.flow.xp, fits.form
    place = xp.arange(len(problem.tails))
    prices = _margin(problem) * (place > 0)

    def attempt(state: tuple[Any, Any, Any]) -> tuple[Any, None, Any]:
        trial, scores, start = state
        target = xp.where(xp.isnan(scores), -np.inf, scores - prices).max()
        peak = _peak(problem, form._replace(tails=trial), m, target, start)
        scores = xp.where(place == trial, peak.log_likelihood, scores)
        best = xp.where(xp.isnan(scores), -np.inf, scores).argmax()
        left = xp.isnan(scores) & ((abs(place - best) == 1) | (place == 0))
        start = flow.choose(best == trial, peak.statistics, start)
        # The heavier side comes first, and the normal last.
        return (xp.where(left, place, 0).max(), scores, start), None, ~left.any()

    unknown = xp.full(len(place), np.nan, problem.dtype)
    (_, scores, start), _ = flow.until(attempt, (form.tails, unknown, fits.chosen))
    best = xp.where(xp.isnan(scores), -np.inf, scores - prices).argmax()
    return best, _Peak(start, scores[best])


def _scale_and_structure(problem: Problem, fits: Fits, leader: _Peak, m: Any) -> Fits:
    """Refit in every other scale and structure, while each may still overtake the leader."""
    flow, xp, form, start = problem.flow, problem.flow.xp, fits.form, leader.statistics
    n_scales, n_structures = len(problem.views), len(problem.menu.structures)
    # One component has nothing to share, and then counts as tied.
    sizes = problem.n_parameters(m) + ((m == 1) & ~problem.flag(slice(None), "tied"))
    changes = _margin(problem) * xp.arange(n_scales) + problem.log_units[0] - problem.log_units
    prices = changes[:, None] + rules.PENALTY * sizes[None]
    targets = leader.log_likelihood - prices[form.scale, form.structure] + prices
    targets -= _margin(problem) * (form.scale > 0) * (xp.arange(n_scales) > form.scale)[:, None]

    def moved(scale: Any) -> Any:
        other = form._replace(scale=scale)

        def there() -> Any:
            rough = flow.get(_rescaled(start, problem.view(form), problem.view(other)))
            return _peak(problem, other, m, targets[scale].min(), rough).statistics

        return flow.when(scale != form.scale, there, start)

    usable = problem.usable | (xp.arange(n_scales) == form.scale)
    starts = flow.map(moved, usable) if n_scales > 1 else start[None]

    def candidate(index: Any) -> _Peak:
        scale, structure = index // n_structures, index % n_structures
        fresh = (scale != form.scale) | (structure == form.structure)
        own = flow.choose(fresh, starts[scale], fits.statistics[structure])
        other, target = Form(scale, form.tails, structure), targets[scale, structure]
        return _peak(problem, other, m, target, starts[scale], own)

    peaks = flow.map(candidate, xp.repeat(usable, n_structures))
    table = _Peak(*(field.reshape(n_scales, n_structures, *field.shape[1:]) for field in peaks))
    scores = xp.where(usable[:, None], table.log_likelihood - prices, -np.inf)
    scale, structure = scores.argmax() // n_structures, scores.argmax() % n_structures
    forgone = xp.maximum(scores[-1].max() + _margin(problem) - scores.max(), 0)
    misfit = xp.where((scale > 0) & (scale < n_scales - 1), forgone, 0).astype(problem.dtype)
    return Fits(Form(scale, form.tails, structure), at(table, scale).statistics, misfit)


def fit_null(problem: Problem, fits: Fits, m: Any) -> Fits:
    """Refit m components, and choose their form. A new choice gets one more round."""

    def once(state: tuple[Fits, Any]) -> tuple[tuple[Fits, Any], None, Any]:
        old, rounds = state
        tails, leader = _tails(problem, old, m)
        old = old._replace(form=old.form._replace(tails=tails))
        new = _scale_and_structure(problem, old, leader, m)
        restructured = (new.form.structure != old.form.structure) & (tails > 0)
        changed = (new.form.scale != old.form.scale) | restructured
        return (new, rounds + 1), None, ~changed | (rounds > 0)

    return problem.flow.until(once, (fits, np.int32(0)))[0][0]


def one_component(problem: Problem, slots: int) -> Fits:
    """Where the search starts: every row in the first slot, in the largest structure."""
    xp, count = problem.flow.xp, len(problem.menu.structures)
    moments = problem.flow.get(problem.views[0].data.moments)
    whole = xp.pad(xp.concatenate([moments[:1], moments])[None], ((0, slots - 1), (0, 0)))
    form = Form(*map(np.int32, (0, 0, count - 1)))
    return Fits(form, xp.stack([whole] * count), np.zeros((), problem.dtype))
