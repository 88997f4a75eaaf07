"""The default level: the e-value against its own law on datasets simulated from the null fit.

The e-value rises with log f̂ − log f*, so that gap decides, and needs no draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fbstjax._errors import check_sizes
from fbstjax.analysis.levels._ahead import brief_ahead
from fbstjax.analysis.levels._asymptotic import for_replicates
from fbstjax.analysis.levels._brief import brief_test
from fbstjax.analysis.levels._p_value import (
    FIRST_REPLICATES,
    MOST_REPLICATES,
    calibrate_statistic,
    null_degrees,
)
from fbstjax.analysis.levels._tail import with_verdict
from fbstjax.analysis.results._caveats import failure
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._devices import run_tests
from fbstjax.analysis.run._report import failed_evidence
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import LARGE, Case, Means, Settings, Test, work
from fbstjax.analysis.run._simulation import simulate
from fbstjax.core._evalue import BATCHES, MIN_DRAWS
from fbstjax.core._status import Status

AHEAD = 10
"""Tests after an acceptance have a size this many times smaller, so that they add little."""


def _full_test(case: Case, m: int, settings: Settings, means: Means) -> Test:
    """Under another prior or reference density, each replicate gets the whole classic search."""
    (outcome,) = run_tests([case], m, settings)
    evidence = outcome.evidence
    quick = replace(for_replicates(settings), first=BATCHES, most=BATCHES)

    def replicate(index: int) -> float:
        seed = derive(case.seed, Stream.NULL, m, index)
        x = simulate(derive(seed, Stream.SIMULATION), evidence.null_fit, len(case.x))[0]
        found = next(run_tests([Case(seed, x)], m, quick)).evidence
        return float(np.nan if np.isnan(found.against) else found.log_f_hat - found.log_f_star)

    if not failure(int(evidence.status)):
        gap = float(evidence.log_f_hat - evidence.log_f_star)
        degrees = null_degrees(case.x.shape[1], [settings.covariance])
        if replicates := calibrate_statistic(gap, replicate, settings, means, m, degrees):
            return Test(*with_verdict(evidence, replicates), settings.covariance, outcome.modes)
        evidence = failed_evidence(case.x.shape, m, Status.NON_FINITE)
    return Test(evidence, None, settings.covariance, outcome.modes)


class CalibratedLevel:
    name = "calibrated"

    def draws(self, shape: tuple[int, ...], batch: bool) -> tuple[int, int]:
        count = BATCHES if work(*shape) <= LARGE else 8 * MIN_DRAWS
        return count, count

    def replicates(self, alpha: float, n_replicates: int | None, max_draws: int | None) -> int:
        most = MOST_REPLICATES if n_replicates is None else n_replicates
        check_sizes(n_replicates=(most, FIRST_REPLICATES))
        return int(most)

    def tests(
        self, cases: Sequence[Case], m: int, settings: Settings, means: Means
    ) -> Iterator[Test]:
        run = brief_test if settings.brief_search else _full_test
        for case in cases:
            with in_float64():
                test = run(case, m, settings, means)
            yield test

    def look_ahead(
        self, case: Case, accepted: Test, most: int, settings: Settings, means: Means
    ) -> list[Test]:
        m = len(accepted.evidence.fit.weights)
        strict = replace(settings, alpha=settings.alpha / AHEAD)
        with in_float64():
            if settings.brief_search:
                tests = brief_ahead(accepted, most, strict, means)
            else:
                tests = [_full_test(case._replace(below=accepted.below), m + 1, strict, means)]
        verdicts = [test.verdict for test in tests if test.verdict]
        if not (tests and len(verdicts) == len(tests) and verdicts[-1].rejected):
            return []
        return [
            test._replace(verdict=v._replace(details=(v.details or {}) | {"alpha": strict.alpha}))
            for test, v in zip(tests, verdicts, strict=True)
        ]
