"""The tree of mergers: the two sets of components that overlap most are joined, again and again."""

from typing import NamedTuple

import numpy as np

from fbstjax.analysis.results._predict import pooled
from fbstjax.analysis.results._strays import STRAY
from fbstjax.gaussian.model._types import Mixture

Members = tuple[int, ...]
Pair = tuple[Members, Members]


class Tree(NamedTuple):
    """Row k − 1 of each field is for k groups, from 1 to the number of components."""

    cuts: np.ndarray  # (m, m): each component's group, or STRAY
    overlaps: np.ndarray  # (m,): of the merger that leaves k groups, and NaN where none does


class Forest:
    """Sets of components, part of the way up the tree."""

    def __init__(self, mixture: Mixture, shares: np.ndarray, components: np.ndarray) -> None:
        """`shares` are the rows' probabilities, shape (n, m)."""
        self.mixture = mixture
        self.shares: dict[Members, np.ndarray] = {}
        self.overlaps: dict[Pair, float] = {}
        self.distances: dict[Pair, float] = {}
        self.levels: list[list[Members]] = []
        self.joined_at: list[float] = []
        for k in components.tolist():
            self._add((k,), np.ascontiguousarray(shares[:, k]))
        self.levels.append(list(self.shares))
        self.shared = np.zeros((shares.shape[1],) * 2)  # the rows that two components share
        for ((i,), (j,)), overlap in self.overlaps.items():
            self.shared[i, j] = self.shared[j, i] = overlap * mixture.weights[[i, j]].min()

    def _add(self, new: Members, share: np.ndarray) -> None:
        """Overlap is Σ z z′ / (z + z′) over the rows, as a share of the smaller set's rows."""
        size = share.sum()
        for old, other in self.shares.items():
            shared = (share * other / (share + other + 1e-300)).sum()
            # An empty component overlaps everything.
            self.overlaps[old, new] = float((shared + 1e-200) / (min(size, other.sum()) + 1e-200))
        self.shares[new] = share

    def _discriminant(self, pair: Pair) -> tuple[np.ndarray, float]:
        """The discriminant of two sets, and their squared distance along it."""
        (a, spread_a), (b, spread_b) = (pooled(self.mixture, list(side)) for side in pair)
        scale = np.sqrt(np.diag(spread := (spread_a + spread_b) / 2))
        direction = np.linalg.solve(spread / np.outer(scale, scale), (b - a) / scale) / scale
        return direction, float((b - a) @ direction)

    def line(self, pair: Pair) -> np.ndarray:
        """The direction that best parts two sets, scaled to measure in their own deviations."""
        direction, distance = self._discriminant(pair)
        if distance > 1e-20:
            return direction / np.sqrt(distance)
        # About one centre, any direction will do.
        spread = self.mixture.covariances[pair[0][0]]
        return np.eye(len(spread))[0] / np.sqrt(spread[0, 0])

    def closest(self, pairs: list[Pair]) -> Pair:
        """The pair that overlaps most or, if none overlaps at all, the nearest."""
        best = max(pairs, key=self.overlaps.__getitem__)
        if self.overlaps[best] > 1e-100:
            return best
        for pair in set(pairs) - self.distances.keys():
            self.distances[pair] = self._discriminant(pair)[1]
        return min(pairs, key=self.distances.__getitem__)

    def merge(self, pair: Pair) -> None:
        self.joined_at.append(self.overlaps[pair])
        self.overlaps = {
            p: v for p, v in self.overlaps.items() if p[0] not in pair and p[1] not in pair
        }
        self._add(pair[0] + pair[1], self.shares.pop(pair[0]) + self.shares.pop(pair[1]))
        self.levels.append(list(self.shares))

    def numbered(self, sets: list[Members]) -> np.ndarray:
        """Each component's group. Groups stand by rising mean in the first column."""
        weights, means = self.mixture.weights + 1e-300, self.mixture.means[:, 0]
        centres = [np.average(means[list(s)], weights=weights[list(s)]) for s in sets]
        if all(len(members) == 1 for members in sets):
            centres = [members[0] for members in sets]  # Then a group has its component's place.
        joined = np.full(len(weights), STRAY)
        for group, index in enumerate(np.argsort(centres, kind="stable")):
            joined[list(sets[index])] = group
        return joined

    def tree(self) -> Tree:
        """Merge what is left. Below the leaves, the stray components become groups in turn."""
        while self.overlaps:
            self.merge(self.closest(list(self.overlaps)))
        levels = self.levels[::-1]
        for k in np.argsort(-self.mixture.weights, kind="stable").tolist():
            if (k,) not in levels[-1]:
                levels.append([*levels[-1], (k,)])
        overlaps = np.full(len(levels), np.nan)
        overlaps[: len(self.joined_at)] = self.joined_at[::-1]
        return Tree(np.array([self.numbered(sets) for sets in levels]), overlaps)
