"""A p-value from as few replicates as the decision needs.

The null law of log f̂ − log f* has about the shape of a chi-square, whose tail follows from a mean
and a deviation.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._settings import Means, Settings
from fbstjax.analysis.run._workers import each, progress_bar
from fbstjax.core._asymptotics import chi_square_quantile, chi_square_tail
from fbstjax.mixture.model._covariance import KINDS

FIRST_REPLICATES = 8
MOST_REPLICATES = 128
SETTLED, CLEAR = 2.5, 2.0
"""Standard errors between the statistic and its critical value: to stop, and to be sure."""
LEAST_DEVIATION = 0.5
"""Replicates that all gain nothing, as on a coarse scale, must not make any gain significant."""


def least_p_value(alpha: float) -> float:
    """Smaller p-values are given as this bound."""
    return min(alpha / 10, 1e-3)


def null_degrees(d: int, structures: Iterable[str]) -> int:
    """The chi-square that is as skewed as replicates were found to be.

    Two halves that share a covariance gain a little in each of d directions, which evens out.
    Covariances of their own gain most from a few odd rows, in any number of columns.
    """
    return 4 + (d if any(KINDS[name].tied for name in structures) else min(d, 2))


def _standard_errors(z: float, critical: float, count: int) -> float:
    """How far a standardised statistic is from its critical value, given so many replicates."""
    lower = min(z, critical)
    error = math.sqrt((1 + 1.14 * lower + 1.1 * lower * lower) / count)  # of a skewed quantile
    # Far out the doubt is about the deviation, which errs by a factor and not by an amount.
    far_out = z > critical > 1
    return (critical * math.log(z / critical) if far_out else abs(z - critical)) / error


def calibrate_statistic(
    observed: float,
    replicate: Callable[[int], float],
    settings: Settings,
    means: Means,
    m: int,
    degrees: int,
) -> Replicates | None:
    """Double the replicates while the decision is in doubt. None if most of them fail."""
    alpha, most, statistics = settings.alpha, settings.n_replicates, np.empty(0)
    unit = math.sqrt(2 * degrees)
    critical = (chi_square_quantile(alpha, degrees) - degrees) / unit
    with progress_bar(means.progress, f"calibrating {m - 1} vs {m}", most, "replicates") as bar:

        def counted(index: int) -> float:
            statistic = replicate(index)
            bar.update()
            return statistic

        while True:
            wanted = range(len(statistics), min(max(2 * len(statistics), FIRST_REPLICATES), most))
            statistics = np.r_[statistics, each(counted, wanted, means.workers)]
            sound = statistics[np.isfinite(statistics)]
            if 2 * len(sound) <= len(statistics):
                return None
            deviation = max(sound.std(ddof=1), LEAST_DEVIATION)
            z = (observed - sound.mean()) / deviation
            distance = _standard_errors(z, critical, len(sound))
            if distance > SETTLED or len(statistics) == most:
                break
    p_value = chi_square_tail(degrees + z * unit, degrees)
    return Replicates(
        p_value=max(p_value, least_p_value(alpha)),
        is_bound=p_value < least_p_value(alpha),
        observed=observed,
        critical=float(sound.mean() + critical * deviation),
        statistics=statistics,
        clear=bool(distance > CLEAR),
    )
