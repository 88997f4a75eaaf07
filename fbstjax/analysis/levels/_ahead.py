"""Past an acceptance: a weak split must not hide strong ones behind it."""

from functools import partial

import numpy as np

from fbstjax.analysis.levels._brief import calibrate_contest, reported
from fbstjax.analysis.levels._clumps import is_clumped
from fbstjax.analysis.levels._p_value import LEAST_DEVIATION
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._advance import contest_at
from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._settings import Means, Settings, Test

PROMISING = 1.5
"""Deviations above the replicates' mean at which a split is worth looking past."""
MOST_AHEAD = 6


def brief_ahead(accepted: Test, most: int, settings: Settings, means: Means) -> list[Test]:
    """Go on while the splits stand out from noise, or the rows are clumped, until one rejects.

    Only structures that contain the accepted one count. A smaller one may need more components
    however well the accepted fit does.
    """
    assert accepted.verdict is not None
    last: Replicates = (accepted.verdict.details or {})["replicates"]
    sound = last.statistics[np.isfinite(last.statistics)]
    promising = min(sound.mean() + PROMISING * max(sound.std(), LEAST_DEVIATION), last.critical)
    calibrated = partial(calibrate_contest, settings=settings, means=means)
    whole, problem = accepted.below, accepted.below.problem
    clumped = is_clumped(problem.seed, accepted.evidence.null_fit, problem.x, problem.layout.steps)
    passed: list[tuple[Contest, Replicates | None]] = []
    while whole.m < most and len(passed) < MOST_AHEAD:
        whole = contest_at(problem, whole, whole.m + 1, means.workers)
        contest = whole.containing(accepted.covariance)
        if not (clumped or contest.promise > promising):
            break
        # What is short of the last critical value needs replicates only if it is to be shown.
        found = calibrated(contest) if contest.statistic > last.critical else None
        passed.append((contest, found))
        if found and found._rejects:
            tests = [reported(c, known or calibrated(c), settings, means) for c, known in passed]
            return [*tests[:-1], tests[-1]._replace(below=whole)]
    return []
