"""The default level: the e-value against its own law on datasets simulated from the null fit.

The e-value rises with log f̂ − log f*, so that gap decides, and needs no draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbstjax._errors import check_sizes
from fbstjax.analysis.levels._asymptotic import for_replicates
from fbstjax.analysis.levels._clumps import is_clumped
from fbstjax.analysis.levels._p_value import (
    FIRST_REPLICATES,
    LEAST_DEVIATION,
    MOST_REPLICATES,
    calibrate_statistic,
    least_p_value,
    null_degrees,
)
from fbstjax.analysis.levels._tail import on_one_scale
from fbstjax.analysis.results._caveats import about_search, failure
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._advance import contest_at, statistic_of
from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._devices import run_tests
from fbstjax.analysis.run._problem import problem_of
from fbstjax.analysis.run._replicates import simulator_for
from fbstjax.analysis.run._report import compile_ahead, evidence_of, failed_evidence, null_fit_of
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import LARGE, Case, Means, Settings, Test, Verdict, work
from fbstjax.analysis.run._simulation import simulate
from fbstjax.analysis.run._workers import each
from fbstjax.core._asymptotics import chi_square_quantile
from fbstjax.core._evalue import BATCHES, MIN_DRAWS
from fbstjax.core._status import Status
from fbstjax.mixture.fbst._evidence import Evidence

PLAIN = 3
"""No replicates are needed past this many times the chi-square threshold."""
AHEAD = 10
"""Tests after an acceptance have a size this many times smaller, so that they add little."""
PROMISING = 1.5
"""Deviations above the replicates' mean at which a split is worth looking past."""
MOST_AHEAD = 6
OTHER_SEARCHES = 4


def _plain_rejection(contest: Contest, alpha: float) -> Replicates | None:
    """A bound for a gain that no null comes near, even with every structure's parameters free."""
    name, m, (n, d) = contest.best_fit, contest.m, contest.problem.x.shape
    degrees = contest.n_parameters(name, m) - contest.n_parameters(name, m - 1)
    threshold = PLAIN * chi_square_quantile(least_p_value(alpha), degrees) / 2
    handicap = max(map(contest.log_likelihood, contest.steps)) - contest.log_likelihood(name)
    margin = contest.gap(name) - handicap - threshold
    # With few rows a column, spurious gains are large and correlations go unseen.
    if not margin > 0 or n < 10 * d:
        return None
    return Replicates(
        p_value=least_p_value(alpha),
        is_bound=True,
        observed=contest.statistic,
        critical=contest.statistic - margin,
        statistics=np.empty(0),
        clear=True,
    )


def _calibrate_contest(contest: Contest, settings: Settings, means: Means) -> Replicates | None:
    """Each replicate learns its own priors, and chooses its own structures among the contenders."""
    if not np.isfinite(contest.statistic):
        return None
    if plain := _plain_rejection(contest, settings.alpha):
        return plain
    problem, m, (fit, precise) = contest.problem, contest.m, null_fit_of(contest)
    if not precise:
        return None
    simulator = simulator_for(problem, fit, keep_scatter=settings.covariance == "auto")

    def replicate(index: int) -> float:
        seed = derive(problem.seed, Stream.NULL, m, index)
        data, truth = simulator.draw(seed)
        return statistic_of(contest, seed, data, lambda _: truth)

    degrees = null_degrees(problem.x.shape[1], contest.contenders)
    return calibrate_statistic(contest.statistic, replicate, settings, means, m, degrees)


def _search_matters(contest: Contest, replicates: Replicates, means: Means) -> bool:
    """Whether the search, from other random starts, ends on the other side of the level."""
    problem = contest.problem
    if replicates.n_replicates <= FIRST_REPLICATES or not replicates.clear or problem.large:
        return False

    def again(index: int) -> float:
        seed = derive(problem.seed, Stream.SEARCH, contest.m, index)
        return statistic_of(contest, seed, problem.data, contest.on_h)

    others = np.array(each(again, range(OTHER_SEARCHES), means.workers))
    return bool(((others > replicates.critical) != replicates._rejects).any())


def _with_verdict(evidence: Evidence, replicates: Replicates) -> tuple[Evidence, Verdict]:
    deficits = np.asarray(evidence.log_f_hat - evidence.log_f_draws, float)
    gap = float(evidence.log_f_hat - evidence.log_f_star)
    against, log_against, level, log_level = on_one_scale(gap, deficits, replicates)
    caveats = []
    if replicates.n_failed:
        caveats.append(f"{replicates.n_failed} replicate(s) failed, and were left out.")
    details = {
        "replicates": replicates,
        "log_against": log_against,
        "log_critical_level": log_level,
    }
    values: dict[str, Any] = {
        "against": np.float64(against),
        "support": np.float64(1 - against),
        "standardized": np.float64(replicates.p_value),
    }
    return evidence._replace(**values), Verdict(
        replicates._rejects, replicates.clear, level, caveats, details
    )


def _test_of(
    contest: Contest, replicates: Replicates | None, settings: Settings, means: Means
) -> Test:
    """A rejection is reported in the structure that best fits m components, else with m − 1."""
    rejected = replicates is not None and replicates._rejects
    name, shape = contest.best_fit if rejected else contest.null, contest.problem.x.shape
    if replicates is None:
        return Test(failed_evidence(shape, contest.m, Status.PRECISION_LOSS), None, name, contest)
    evidence = evidence_of(contest, name, rejected, settings, means)
    if failure(int(evidence.status)):
        return Test(evidence, None, name, contest)
    evidence, verdict = _with_verdict(evidence, replicates)
    if _search_matters(contest, replicates, means):
        caveats = [*verdict.caveats, about_search(contest.m - rejected)]
        verdict = verdict._replace(clear=False, caveats=caveats)
    return Test(evidence, verdict, name, contest)


def _brief_test(case: Case, m: int, settings: Settings, means: Means) -> Test:
    try:
        problem = case.below.problem if case.below else problem_of(case, settings)
    except ArithmeticError:  # Only a batch, which checks no dataset by itself, gets here.
        return Test(failed_evidence(case.x.shape, m, Status.NON_FINITE), None, "full", None)
    tasks: list[Any] = [partial(contest_at, problem, case.below, m, means.workers)]
    if case.below is None and means.workers != 1:
        tasks.append(partial(compile_ahead, problem, settings))
    contest = each(lambda task: task(), tasks, means.workers)[0]
    return _test_of(contest, _calibrate_contest(contest, settings, means), settings, means)


def _brief_ahead(accepted: Test, most: int, settings: Settings, means: Means) -> list[Test]:
    """Go on while the splits stand out from noise, or the rows are clumped, until one rejects.

    Only structures that contain the accepted one count. A smaller one may need more components
    however well the accepted fit does.
    """
    assert accepted.verdict is not None
    last: Replicates = (accepted.verdict.details or {})["replicates"]
    sound = last.statistics[np.isfinite(last.statistics)]
    promising = min(sound.mean() + PROMISING * max(sound.std(), LEAST_DEVIATION), last.critical)
    calibrated = partial(_calibrate_contest, settings=settings, means=means)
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
            tests = [_test_of(c, known or calibrated(c), settings, means) for c, known in passed]
            return [*tests[:-1], tests[-1]._replace(below=whole)]
    return []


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
            return Test(*_with_verdict(evidence, replicates), settings.covariance, outcome.modes)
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
        run = _brief_test if settings.brief_search else _full_test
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
                tests = _brief_ahead(accepted, most, strict, means)
            else:
                tests = [_full_test(case._replace(below=accepted.below), m + 1, strict, means)]
        verdicts = [test.verdict for test in tests if test.verdict]
        if not (tests and len(verdicts) == len(tests) and verdicts[-1].rejected):
            return []
        return [
            test._replace(verdict=v._replace(details=(v.details or {}) | {"alpha": strict.alpha}))
            for test, v in zip(tests, verdicts, strict=True)
        ]
