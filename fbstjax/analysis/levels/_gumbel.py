"""A p-value from as few replicates as the decision needs.

The null law of log f̂ − log f* is close to Gumbel's, whose tail follows from a mean and a deviation.
"""

import math
from collections.abc import Callable

import numpy as np

from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._settings import Means, Settings
from fbstjax.analysis.run._workers import each, progress_bar

FIRST_REPLICATES = 8
MOST_REPLICATES = 128
SETTLED, CLEAR = 2.5, 2.0
"""Standard errors between the statistic and its critical value: to stop, and to be sure."""
LEAST_DEVIATION = 0.5
"""Replicates that all gain nothing, as on a coarse scale, must not make any gain significant."""
_SPREAD = math.pi / math.sqrt(6)


def least_p_value(alpha: float) -> float:
    """Smaller p-values are given as this bound."""
    return min(alpha / 10, 1e-3)


def _standard_errors(z: float, critical: float, count: int) -> float:
    """How far a standardised statistic is from its critical value, given so many replicates."""
    lower = min(z, critical)
    error = math.sqrt((1 + 1.14 * lower + 1.1 * lower * lower) / count)  # of a Gumbel quantile
    # Far out the doubt is about the deviation, which errs by a factor and not by an amount.
    far_out = z > critical > 1
    return (critical * math.log(z / critical) if far_out else abs(z - critical)) / error


def calibrate_statistic(
    observed: float, replicate: Callable[[int], float], settings: Settings, means: Means, m: int
) -> Replicates | None:
    """Double the replicates while the decision is in doubt. None if most of them fail."""
    alpha, most, statistics = settings.alpha, settings.n_replicates, np.empty(0)
    critical = (-math.log(-math.log1p(-alpha)) - np.euler_gamma) / _SPREAD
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
    p_value = -math.expm1(-math.exp(min(-_SPREAD * z - np.euler_gamma, 10)))
    return Replicates(
        p_value=max(p_value, least_p_value(alpha)),
        is_bound=p_value < least_p_value(alpha),
        observed=observed,
        critical=float(sound.mean() + critical * deviation),
        statistics=statistics,
        clear=bool(distance > CLEAR),
    )
