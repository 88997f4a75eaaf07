"""The default search: covariance structures compete at each number of components.

Each structure gets its own learned prior and its own f* and f̂. Its score is the log-likelihood on
H less one for each parameter, as in AIC. BIC's heavier penalty picks too small a structure, whose
misfit then passes for components.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np

from fbstjax.analysis.inputs._rounding import steps_of
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._layout import Layout, layout_of
from fbstjax.analysis.run._seeds import words_of
from fbstjax.analysis.run._settings import Case, Settings
from fbstjax.analysis.run._workers import in_order
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._covariance import KINDS, Structure, n_parameters, structure_in
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.search._learned import BRIEF, Maxima, Pair, Step, learned_step, maximise

AUTO = ("tied_diagonal", "tied", "diagonal", "full")
"""Spherical structures are left out: they would make the answer depend on the columns' units."""
CONTENDING = 5.0
"""Replicates leave out a structure that scores this far below the best null, on both sides."""
MOST_HANDICAP = 7.0
REPAIRS = 3


def slots_for(m: int) -> int:
    """Few sizes, so that few programs are compiled."""
    return next(slots for slots in (5, 10, 20, 40, 65) if slots >= m)


@dataclass(frozen=True)
class Problem:
    """One dataset, ready for the search."""

    seed: int
    x: np.ndarray
    layout: Layout
    data: Data
    structures: dict[str, Structure]
    _bases: dict[tuple[str, int], Natural] = field(default_factory=dict)

    def base(self, name: str, slots: int) -> Natural:
        """A structure's prior before anything is learned."""
        if (name, slots) not in self._bases:
            ones: Any = np.ones(slots, self.layout.dtype)
            moments: Any = np.zeros((slots, self.layout.size), ones.dtype)
            blank = Natural(0 * ones, ones, moments, ones, self.structures[name])
            self._bases[name, slots] = jax.device_put(blank)
        return self._bases[name, slots]


def problem_of(case: Case, settings: Settings, names: Sequence[str] = ()) -> Problem:
    """Needs 64-bit mode, as does all below. `names` overrides the structures of the settings."""
    n, d = case.x.shape
    if not names and settings.covariance == "auto":
        # In one column correlations are no choice, and under two rows a column no option.
        names = [name for name in AUTO if (KINDS[name].diagonal if n < 2 * d else True)]
        names = ["tied", "full"] if d == 1 else names
    names = names or [settings.covariance]
    x = np.asarray(case.x, float)
    squares_only = all(KINDS[name].diagonal for name in names)
    layout = layout_of(x, squares_only, steps_of(x, settings.rounding), settings.dtype)
    colour, whiten = (
        np.asarray(m, settings.dtype) for m in (layout.frame.colour, layout.frame.whiten)
    )
    structures = {name: structure_in(name, colour, whiten, layout.size) for name in names}
    return Problem(case.seed, x, layout, layout.data(layout.whitened(x)), structures)


class Contest(NamedTuple):
    """Each structure's step from m − 1 to m components, as NumPy arrays."""

    problem: Problem
    m: int
    steps: dict[str, Step]

    def gap(self, name: str) -> float:
        """log f̂ − log f*. A fit whose new component is empty has gained nothing."""
        maxima = self.steps[name].maxima
        empty = maxima.ends.statistics[1, : self.m, 0].min() < 0.5
        return 0.0 if empty else max(float(maxima.values[1] - maxima.values[0]), 0.0)

    def n_parameters(self, name: str, m: int) -> int:
        return n_parameters(m, self.problem.x.shape[1], name)

    def log_likelihood(self, name: str) -> float:
        """On H, or −inf if the structure failed."""
        maxima = self.steps[name].maxima
        return float(maxima.log_likelihoods[0]) if np.isfinite(maxima.values).all() else -np.inf

    def null_score(self, name: str) -> float:
        return self.log_likelihood(name) - self.n_parameters(name, self.m - 1)

    def _plain_score(self, name: str) -> float:
        """The score of m components. A weight and a mean are free, as every structure adds them."""
        if not np.isfinite(on_h := self.log_likelihood(name)):
            return on_h
        return on_h + self.gap(name) - self.n_parameters(name, self.m) + self.problem.x.shape[1] + 1

    def score(self, name: str) -> float:
        """The same, but a structure that contains the null's pays only so much for being larger.

        Equal components that each hide several groups would otherwise stay tied, and never split.
        """
        plain, null = self._plain_score(name), self.null
        if not (np.isfinite(plain) and KINDS[null].within(KINDS[name])):
            return plain
        return plain + max(self.null_score(null) - self.null_score(name) - MOST_HANDICAP, 0)

    @property
    def null(self) -> str:
        return max(self.steps, key=self.null_score)

    @property
    def winner(self) -> str:
        return max(self.steps, key=self.score)

    @property
    def best_fit(self) -> str:
        """The structure to report m components in. A large gap also holds the null's prior term."""

        def aic(name: str) -> float:
            fit = self.steps[name].maxima.log_likelihoods[1] if self.gap(name) > 0 else -np.inf
            sound = np.isfinite(self.log_likelihood(name))
            return float(fit) - self.n_parameters(name, self.m) if sound else -np.inf

        return max(self.steps, key=aic)

    @property
    def statistic(self) -> float:
        """The best score of m components over that of m − 1. NaN if every structure failed."""
        return self.score(self.winner) - self.null_score(self.null)

    @property
    def promise(self) -> float:
        """The statistic, if structures that contain the null's paid nothing for being larger."""
        null = KINDS[self.null]
        larger = [
            n for n in self.steps if null.within(KINDS[n]) and np.isfinite(self.null_score(n))
        ]
        own = (self._plain_score(name) - self.null_score(name) for name in larger)
        return max([self.statistic, *own])

    @property
    def contenders(self) -> list[str]:
        best = self.null_score(self.null)
        return [
            name
            for name in self.steps
            if max(self.null_score(name), self._plain_score(name)) > best - CONTENDING
            or self.score(name) > best
        ]


def each(task: Callable[[Any], Any], items: Sequence[Any], workers: int | None) -> list[Any]:
    """`map` in 64-bit mode, on threads unless there is only one worker or item."""

    def run(item: Any) -> Any:
        with in_float64():
            return task(item)

    alone = workers == 1 or len(items) == 1
    return list(map(run, items) if alone else in_order(run, items, workers))


def pair_of(first: Any, second: Any, m: int, slots: int) -> Pair:
    """Two fits of m components as starts."""
    statistics = np.zeros((2, slots, first.shape[1]), first.dtype)
    statistics[0, :m], statistics[1, :m] = first[:m], second[:m]
    starts: Any = statistics, np.tile(np.arange(slots) < m, (2, 1)).astype(first.dtype)
    return Pair(*starts)


def on_host(step: Step) -> Step:
    return jax.device_get(step._replace(prior=step.prior._replace(structure=None)))


def prior_for(problem: Problem, name: str, learned: Natural, slots: int) -> Natural:
    """A prior that `on_host` fetched, ready to use again with so many slots."""
    tiled: Any = {
        part: np.repeat(getattr(learned, part)[:1], slots, axis=0) for part in ("shapes", "moments")
    }
    return problem.base(name, slots)._replace(**tiled)


def _compete(
    problem: Problem, m: int, nulls: Callable[[str], tuple[Pair, Any]], workers: int | None
) -> Contest:
    def run(name: str) -> Step:
        base = problem.base(name, slots_for(m))
        return on_host(learned_step(words_of(problem.seed), problem.data, base, *nulls(name)))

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
