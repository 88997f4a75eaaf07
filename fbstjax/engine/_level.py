"""The critical level, from as few replicates as the decision needs.

In Laplace's form the evidence against H is F_t(2 · gap), so the gap log f̂ − log f* orders
datasets as the e-value does. Its null law has about the shape of a chi-square, whose tail follows
from the replicates' mean and deviation.
"""

from collections.abc import Callable
from statistics import NormalDist
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._asymptotics import chi_square_at, deviate_of
from fbstjax.core._flow import Flow


def least_p_value(alpha: float) -> float:
    """Smaller p-values are given as this bound."""
    return (alpha / 10).clip(max=1e-3) if isinstance(alpha, Array) else min(alpha / 10, 1e-3)  # type: ignore[return-value]


class Size(NamedTuple):
    """α and the least p-value, as standard normal deviates."""

    critical: float
    bound: float

    @classmethod
    def of(cls, alpha: float) -> "Size":
        quantile: Callable = ndtri if isinstance(alpha, Array) else NormalDist().inv_cdf
        return cls(-quantile(alpha), -quantile(least_p_value(alpha)))


class Shape(NamedTuple):
    """What is known of the null law before any replicate."""

    degrees: ArrayLike  # of the chi-square that is as skewed
    least_deviation: ArrayLike
    least_critical: ArrayLike = 0.0
    share: ArrayLike = 1.0  # of the most replicates, that this test may take
    freed: ArrayLike = np.inf  # the parameters from which a spurious split can gain

    @classmethod
    def of(cls, xp: ModuleType, m: ArrayLike, added: ArrayLike) -> "Shape":
        """For the test of an m-th component that adds so many parameters."""
        share = xp.clip(rules.FULL_EFFORT / (m - 1), rules.LEAST_EFFORT, 1)
        return cls(rules.DEGREES, rules.LEAST_DEVIATION * xp.sqrt(added / 2), 0.0, share, added)


class Law(NamedTuple):
    """A gap beside its null law. If there is no verdict, `critical` is NaN."""

    gap: Array
    critical: Array
    deviate: Array  # the p-value as a standard normal deviate; infinite if none were simulated
    errors: Array  # standard errors between `gap` and `critical`
    gaps: Array  # the replicates', NaN where one failed and past `n_replicates`
    n_replicates: Array

    @property
    def rejected(self) -> Array:
        return self.gap > self.critical

    @property
    def clear(self) -> Array:
        return self.errors > rules.CLEAR


def unsimulated(
    xp: ModuleType, gap: Array, shape: Shape, size: Size, most: int, judged: ArrayLike = True
) -> Law:
    """Before any replicate. Only a plainly large gap has a verdict."""
    threshold = rules.PLAIN * chi_square_at(size.bound, shape.freed) / 2
    fields = gap, xp.where(judged & (gap > threshold), threshold, np.nan), np.inf, np.inf
    none = xp.full(most, np.nan, gap.dtype), xp.zeros((), np.int32)
    return Law._make([*(xp.asarray(field, gap.dtype) for field in fields), *none])


def budget_for(xp: ModuleType, shape: Shape, most: int) -> Array:
    batches = xp.ceil(shape.share * most / rules.BATCH).astype(np.int32)
    return xp.minimum(batches * rules.BATCH, most)


def next_batch(xp: ModuleType, law: Law, budget: Array) -> Array:
    """Which replicates of the next batch are wanted: none, once the decision is settled."""
    doubtful = (law.n_replicates == 0) | ((law.errors <= rules.SETTLED) & xp.isfinite(law.critical))
    return doubtful & (law.n_replicates + np.arange(rules.BATCH, dtype=np.int32) < budget)


def extended(xp: ModuleType, law: Law, new: Array, budget: Array, shape: Shape, size: Size) -> Law:
    """With the gaps of one more batch."""
    gap, place = law.gap, np.arange(len(law.gaps), dtype=np.int32)
    count = xp.minimum(law.n_replicates + rules.BATCH, budget)
    fresh = (place >= law.n_replicates) & (place < count)
    gaps = xp.where(fresh, new[place % rules.BATCH].astype(gap.dtype), law.gaps)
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
    flow: Flow,
    gap: Array,
    replicate: Callable[[Array], ArrayLike],
    shape: Shape,
    size: Size,
    most: int,
) -> Law:
    """The same rule for replicates from elsewhere, of which there is always one batch."""
    xp, budget = flow.xp, budget_for(flow.xp, shape, most)

    def batch(law: Law) -> tuple[Law, None, Array]:
        new = flow.map(lambda i: replicate(law.n_replicates + i), next_batch(xp, law, budget))
        law = extended(xp, law, xp.asarray(new), budget, shape, size)
        return law, None, ~next_batch(xp, law, budget).any()

    return flow.until(batch, unsimulated(xp, gap, shape, size, most, False))[0]
