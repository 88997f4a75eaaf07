"""The critical level, from as few replicates as the decision needs.

In Laplace's form the evidence against H is F_t(2 · gap), so the gap log f̂ − log f* orders
datasets as the e-value does. Its null law has about the shape of a chi-square, whose tail follows
from the replicates' mean and deviation.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fbstjax.core._asymptotics import chi_square_at, deviate_of
from fbstjax.core._flow import Flow
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.procedure._problem import Problem
from fbstjax.mixture.procedure._replicates import simulate, simulator_for
from fbstjax.mixture.procedure._search import LABELS, REPLICATES, Found, counter, restart
from fbstjax.mixture.search._step import step


def least_p_value(alpha: float) -> float:
    """Smaller p-values are given as this bound."""
    return min(alpha / 10, 1e-3)


class Size(NamedTuple):
    """α and the least p-value, as standard normal deviates."""

    critical: Any
    bound: Any

    @classmethod
    def of(cls, alpha: float) -> "Size":
        return cls(*(-NormalDist().inv_cdf(tail) for tail in (alpha, least_p_value(alpha))))


class Shape(NamedTuple):
    """What is known of the null law before any replicate."""

    degrees: Any  # of the chi-square that is as skewed
    least_deviation: Any
    least_critical: Any = 0.0
    share: Any = 1.0  # of the most replicates, that this test may take

    @classmethod
    def of(cls, xp: Any, m: Any, d: int, tied: Any, added: Any) -> "Shape":
        """Halves that share a covariance gain a little in each of d directions, which evens out.

        Covariances of their own gain most from a few odd rows, in any number of columns.
        """
        degrees = rules.DEGREES + xp.where(tied, float(d), float(min(d, 2)))
        share = xp.clip(rules.FULL_EFFORT / (m - 1), 1 / 8, 1)
        floor = xp.where(tied, 0, rules.LEAST_GAIN * added)
        return cls(degrees, rules.LEAST_DEVIATION * xp.sqrt(added / 2), floor, share)


class Law(NamedTuple):
    """A gap beside its null law. If there is no verdict, `critical` is NaN."""

    gap: Any
    critical: Any
    deviate: Any  # the p-value as a standard normal deviate; infinite if none were simulated
    errors: Any  # standard errors between `gap` and `critical`
    gaps: Any  # the replicates', NaN where one failed and past `count`
    count: Any

    @property
    def rejected(self) -> Any:
        return self.gap > self.critical

    @property
    def clear(self) -> Any:
        return self.errors > rules.CLEAR


def _law(xp: Any, gap: Any, gaps: Any, count: Any, budget: Any, shape: Shape, size: Size) -> Law:
    degrees, least = shape.degrees, shape.least_deviation
    sound = xp.isfinite(gaps)
    total = sound.sum().astype(gaps.dtype)
    mean = xp.where(sound, gaps, 0).sum() / total
    variance = xp.where(sound, xp.square(gaps - mean), 0).sum() / (total - 1)
    deviation, unit = xp.maximum(xp.sqrt(variance), least), xp.sqrt(2 * degrees)
    critical = (chi_square_at(size.critical, degrees) - degrees) / unit
    # An uncertain deviation would reject too often, as a z test does where Student's is due.
    deviation *= 1 + rules.ALLOWANCE * xp.sqrt((0.5 + 3 / degrees) / budget)
    z = (gap - mean) / deviation
    # Far out the doubt is about the deviation, which errs by a factor and not by an amount.
    far_out = (z > critical) & (critical > 1)
    distance = xp.where(far_out, critical * xp.log(z / critical), abs(z - critical))
    # The variance of mean + z · deviation, given a chi-square's skewness and kurtosis.
    near = xp.minimum(z, critical)
    errors = distance / xp.sqrt((1 + 4 / unit * near + (0.5 + 3 / degrees) * near * near) / total)
    mean = xp.maximum(mean, shape.least_critical - critical * deviation)
    fields = (
        gap,
        xp.where(2 * total > count, mean + critical * deviation, np.nan),
        deviate_of(degrees + (gap - mean) / deviation * unit, degrees),
        xp.where(gap <= shape.least_critical, np.inf, errors),  # No replicate could change that.
    )
    return Law._make([*(xp.asarray(field, gaps.dtype) for field in fields), gaps, count])


def sequential(
    flow: Flow, gap: Any, replicate: Callable[[Any], Any], shape: Shape, size: Size, most: int
) -> Law:
    """Add batches of replicates while the decision is in doubt."""
    xp, place = flow.xp, np.arange(most)
    batches = xp.ceil(shape.share * most / rules.BATCH).astype(np.int32)
    budget = xp.minimum(batches * rules.BATCH, most)

    def batch(state: tuple[Any, Any]) -> tuple[tuple[Any, Any], Law, Any]:
        gaps, done = state
        new = flow.map(lambda i: replicate(done + i), done + np.arange(rules.BATCH) < budget)
        fresh = (place // rules.BATCH == done // rules.BATCH) & (place < budget)
        gaps = xp.where(fresh, new[place % rules.BATCH], gaps)
        done = xp.minimum(done + rules.BATCH, budget)
        law = _law(xp, gap, gaps, done, budget, shape, size)
        doubtful = (law.errors <= rules.SETTLED) & xp.isfinite(law.critical)
        return (gaps, done), law, ~doubtful | (done == budget)

    return flow.until(batch, (xp.full(most, np.nan, gap.dtype), np.int32(0)))[1]


def calibrate(problem: Problem, found: Found, size: Size, most: int, wanted: Any = True) -> Law:
    """Replicates of the fit on H get the data's search, in its form, and learn their own prior."""
    flow, xp, m, form = problem.flow, problem.flow.xp, found.m, found.form
    gap = xp.where(found.step.sides.precise.all(), found.step.gap(problem.fewest), np.nan)
    added = (problem.n_parameters(m) - problem.n_parameters(m - 1))[form.structure]
    threshold = rules.PLAIN * chi_square_at(size.bound, added) / 2
    # Correlations that were too weak to win a structure can give a split up to their penalty.
    d, chosen = problem.n_features, len(problem.menu.structures) > 1
    unseen = problem.flag(form.structure, "diagonal") & chosen
    threshold += xp.where(unseen, rules.PENALTY * d * (d - 1) / 2, 0)
    # With few rows per column, spurious gains are large and correlations go unseen.
    plain = (gap > threshold) & (problem.n_rows >= rules.PLAIN_ROWS * d)
    fields = gap, xp.where(plain, threshold, np.nan), np.inf, np.inf
    none = xp.full(most, np.nan, gap.dtype), np.int32(0)
    unsimulated = Law._make([*(xp.asarray(field, gap.dtype) for field in fields), *none])

    def simulated() -> Law:
        view, null = problem.view(form), found.step.sides.ends
        base = problem.model(form, null.copies.shape[1])[1]
        prior, exact = problem.under(form, found.step.prior)[1], chosen and rules.KEEP_SCATTER
        simulator = simulator_for(problem, counter(xp, LABELS, m), view, prior, null, exact)
        shape = Shape.of(xp, m, d, problem.flag(form.structure, "tied"), added)
        # Restarts are dear, so replicates get them only if they mattered to the data's gap.
        restarts = found.raised > shape.least_deviation

        def replicate(index: Any) -> Any:
            own = [counter(xp, REPLICATES, m, 3 * index + i + 1) for i in range(3)]
            data, truth = simulate(problem.key, own[0], simulator, view, problem.grid)
            first = flow.get(
                step(problem.key, own[1], data, base, truth, problem.effort(), problem.fewest)
            )
            more = flow.when(
                restarts, lambda: restart(problem, own[2], data, form, m, first), first
            )
            # A replicate has no misfit of its scale, which a split of the data could take up.
            return more.gap(problem.fewest) + found.fits.misfit

        return sequential(flow, gap, replicate, shape, size, most)

    return flow.when(wanted & xp.isfinite(gap) & ~plain, simulated, unsimulated)
