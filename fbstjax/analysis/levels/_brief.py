"""One test of the default procedure: the contest, its replicates, and its evidence."""

from functools import partial
from typing import Any

import numpy as np

from fbstjax.analysis.levels._p_value import (
    FIRST_REPLICATES,
    calibrate_statistic,
    least_p_value,
    null_degrees,
)
from fbstjax.analysis.levels._tail import with_verdict
from fbstjax.analysis.results._caveats import about_search, failure
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._advance import contest_at, statistic_of
from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._problem import problem_of
from fbstjax.analysis.run._replicates import simulator_for
from fbstjax.analysis.run._report import compile_ahead, evidence_of, failed_evidence, null_fit_of
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import Case, Means, Settings, Test
from fbstjax.analysis.run._workers import each
from fbstjax.core._asymptotics import chi_square_quantile
from fbstjax.core._status import Status

PLAIN = 3
"""No replicates are needed past this many times the chi-square threshold."""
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


def calibrate_contest(contest: Contest, settings: Settings, means: Means) -> Replicates | None:
    """Each replicate learns its own priors, and chooses its own structures among the contenders."""
    if not np.isfinite(contest.statistic):
        return None
    if plain := _plain_rejection(contest, settings.alpha):
        return plain
    problem, m, (fit, precise) = contest.problem, contest.m, null_fit_of(contest)
    if not precise:
        return None
    simulator = simulator_for(problem, fit, keep_scatter=settings.covariance == "auto")
    names = contest.contenders

    def replicate(index: int) -> float:
        seed = derive(problem.seed, Stream.NULL, m, index)
        data, truth = simulator.draw(seed)
        return statistic_of(contest, names, seed, data, lambda _: truth)

    degrees = null_degrees(problem.x.shape[1], names)
    return calibrate_statistic(contest.statistic, replicate, settings, means, m, degrees)


def _search_matters(contest: Contest, replicates: Replicates, means: Means) -> bool:
    """Whether the search, from other random starts, ends on the other side of the level."""
    problem = contest.problem
    if replicates.n_replicates <= FIRST_REPLICATES or not replicates.clear or problem.large:
        return False

    def again(index: int) -> float:
        seed = derive(problem.seed, Stream.SEARCH, contest.m, index)
        return statistic_of(contest, contest.contenders, seed, problem.data, contest.on_h)

    others = np.array(each(again, range(OTHER_SEARCHES), means.workers))
    return bool(((others > replicates.critical) != replicates._rejects).any())


def reported(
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
    evidence, verdict = with_verdict(evidence, replicates)
    if _search_matters(contest, replicates, means):
        caveats = [*verdict.caveats, about_search(contest.m - rejected)]
        verdict = verdict._replace(clear=False, caveats=caveats)
    return Test(evidence, verdict, name, contest)


def brief_test(case: Case, m: int, settings: Settings, means: Means) -> Test:
    try:
        problem = case.below.problem if case.below else problem_of(case, settings)
    except ArithmeticError:  # Only a batch, which checks no dataset by itself, gets here.
        return Test(failed_evidence(case.x.shape, m, Status.NON_FINITE), None, "full", None)
    tasks: list[Any] = [partial(contest_at, problem, case.below, m, means.workers)]
    if case.below is None and means.workers != 1:
        tasks.append(partial(compile_ahead, problem, settings))
    contest = each(lambda task: task(), tasks, means.workers)[0]
    return reported(contest, calibrate_contest(contest, settings, means), settings, means)
