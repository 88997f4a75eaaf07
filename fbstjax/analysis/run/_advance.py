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
from fbstjax.mixture.model._data import Data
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


def _refit(last: Contest, name: str, first: Any, second: Any, m: int) -> Maxima:
    """EM for m − 1 components from two starts, under a structure's last prior."""
    slots = slots_for(m)
    prior = prior_for(last.problem, name, last.steps[name].prior, slots)
    return maximise(pair_of(first, second, m - 1, slots), last.problem.data, prior, BRIEF)


def _seeded(last: Contest, side: int, other: Any, m: int) -> Callable[[str], tuple[Pair, Any]]:
    """Each structure's fits of m − 1 components, from one side of its last step and `other`."""

    def nulls(name: str) -> tuple[Pair, Any]:
        return _refit(last, name, last.steps[name].maxima.ends.statistics[side], other, m)[:2]

    return nulls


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
    nulls = _seeded(contest, 0, _merged(contest), contest.m)
    old, new = np.asarray(nulls(contest.winner)[1])
    return _compete(contest.problem, contest.m, nulls, workers) if new > old + 0.5 else None


def _best_fit(last: Contest) -> Any:
    """The winner's best fit, from any structure's as a start.

    With few rows a column, a free covariance keeps the rows that it was given. A constrained one
    lets them go, and so often knows the better partition.
    """
    fits = [step.maxima.ends.statistics[1] for step in last.steps.values()]
    ends = [
        jax.device_get(_refit(last, last.winner, fits[i], fits[i - 1], last.m + 1))
        for i in range(0, len(fits), 2)
    ]
    best = max(ends, key=lambda end: end.values.max())
    return best.ends.statistics[best.values.argmax()]


def statistic_of(
    contest: Contest, names: list[str], seed: int, data: Data, null_of: Callable[[str], np.ndarray]
) -> float:
    """These structures' statistic on any data, from each one's fit of m − 1 components."""
    problem, m, slots = contest.problem, contest.m, slots_for(contest.m)
    key, equal = words_of(seed), np.zeros(2, problem.layout.dtype)

    def run(name: str) -> Step:
        null = null_of(name)
        nulls = pair_of(null, null, m - 1, slots)
        return learned_step(key, data, problem.base(name, slots), nulls, equal)

    # All are under way before the first is awaited.
    found = {name: run(name) for name in names}
    steps = {
        name: step._replace(maxima=jax.tree.map(np.asarray, step.maxima))
        for name, step in found.items()
    }
    return Contest(problem, m, steps).statistic


def next_contest(problem: Problem, last: Contest | None, workers: int | None) -> Contest:
    """The contest for one component more. Each structure also tries the last winner's fit."""
    if last is None:
        whole = np.asarray(problem.data.moments)[None]
        alone = pair_of(whole, whole, 1, slots_for(2)), np.zeros(2, whole.dtype)
        return _compete(problem, 2, lambda _: alone, workers)
    contest = _compete(problem, last.m + 1, _seeded(last, 1, _best_fit(last), last.m + 1), workers)
    for _ in range(REPAIRS):
        if not np.isfinite(contest.statistic) or (better := _repaired(contest, workers)) is None:
            break
        contest = better
    return contest


def contest_at(problem: Problem, last: Contest | None, m: int, workers: int | None) -> Contest:
    while last is None or last.m < m:
        last = next_contest(problem, last, workers)
    return last
