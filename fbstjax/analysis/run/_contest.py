"""The default search: covariance structures compete at each number of components.

Each structure gets its own learned prior and its own f* and f̂. Its score is the log-likelihood on
H less one for each parameter, as in AIC. BIC's heavier penalty picks too small a structure, whose
misfit then passes for components.
"""

from typing import NamedTuple

import numpy as np

from fbstjax.analysis.run._problem import Problem
from fbstjax.mixture.model._covariance import KINDS, n_parameters
from fbstjax.mixture.search._learned import Step

CONTENDING = 5.0
"""Replicates leave out a structure that scores this far below the best null, on both sides."""
MOST_HANDICAP = 7.0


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

    def containing(self, name: str) -> "Contest":
        """The contest among the structures that contain this one."""
        steps = {other: s for other, s in self.steps.items() if KINDS[name].within(KINDS[other])}
        return self._replace(steps=steps)

    def on_h(self, name: str) -> np.ndarray:
        """The statistics of a structure's m − 1 components."""
        return np.asarray(self.steps[name].maxima.ends.statistics[0])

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
        larger = [n for n in self.containing(self.null).steps if np.isfinite(self.null_score(n))]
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
