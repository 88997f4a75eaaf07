"""The default search on the data itself: from each contest to the next. Needs 64-bit mode."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import numpy as np

from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._problem import Problem, pair_of, prior_for, slots_for
from fbstjax.analysis.run._seeds import words_of
from fbstjax.analysis.run._workers import each
from fbstjax.mixture.search._learned import BRIEF, Maxima, Pair, Step, learned_step, maximise

REPAIRS = 3


def _on_host(step: Step) -> Step:
    return jax.device_get(step._replace(prior=step.prior._replace(structure=None)))


def _compete(
    problem: Problem, m: int, nulls: Callable[[str], tuple[Pair, Any]], workers: int | None
) -> Contest:
    def run(name: str) -> Step:
        base = problem.base(name, slots_for(m))
        return _on_host(learned_step(words_of(problem.seed), problem.data, base, *nulls(name)))

    names = list(problem.structures)
    return Contest(problem, m, dict(zip(names, each(run, names, workers), strict=True)))


def _refit(last: Contest, name: str, side: int, other: Any, m: int) -> Maxima:
    """EM for m − 1 components, from one side of a structure's last step and from `other`."""
    step, slots = last.steps[name], slots_for(m)
    prior = prior_for(last.problem, name, step.prior, slots)
    starts = pair_of(step.maxima.ends.statistics[side], other, m - 1, slots)
    return maximise(starts, last.problem.data, prior, BRIEF)


def _merged(contest: Contest) -> np.ndarray:
    """The winner's fit with the two components joined that are most alike, but for the new pair."""
    m, layout = contest.m, contest.problem.layout
    step = contest.steps[contest.winner]
    statistics = step.maxima.ends.statistics[1, :m]
    i, j = np.array(list(combinations(range(m), 2))).T
    moments = np.concatenate([statistics, statistics[i] + statistics[j]]) + step.prior.moments[0]
    counts = moments[:, 0]
    cost = counts * (layout.log_determinants(moments) / 2 - np.log(counts))
    loss = cost[m:] - cost[i] - cost[j]
    loss[np.where(j == m - 1, loss, np.inf).argmin()] = np.inf
    best = loss.argmin()
    joined = statistics.copy()
    joined[i[best]] += joined[j[best]]
    return np.delete(joined, j[best], axis=0)


def _repaired(contest: Contest, workers: int | None) -> Contest | None:
    """The contest again, if merging two of m components beats the fit of m − 1.

    An early split can cut through a group, which only a later merge undoes.
    """
    m, merged = contest.m, _merged(contest)
    values = np.asarray(_refit(contest, contest.winner, 0, merged, m).values)
    if not values[1] > values[0] + 0.5:
        return None

    def nulls(name: str) -> tuple[Pair, Any]:
        return _refit(contest, name, 0, merged, m)[:2]

    return _compete(contest.problem, m, nulls, workers)


def next_contest(problem: Problem, last: Contest | None, workers: int | None) -> Contest:
    """The contest for one component more. Each structure also tries the last winner's fit."""
    if last is None:
        whole = np.asarray(problem.data.moments)[None]
        alone = pair_of(whole, whole, 1, slots_for(2)), np.zeros(2, whole.dtype)
        return _compete(problem, 2, lambda _: alone, workers)
    m, best = last.m + 1, last.steps[last.winner].maxima.ends.statistics[1]
    contest = _compete(problem, m, lambda name: _refit(last, name, 1, best, m)[:2], workers)
    for _ in range(REPAIRS):
        if not np.isfinite(contest.statistic) or (better := _repaired(contest, workers)) is None:
            break
        contest = better
    return contest


def contest_at(problem: Problem, last: Contest | None, m: int, workers: int | None) -> Contest:
    while last is None or last.m < m:
        last = next_contest(problem, last, workers)
    return last
