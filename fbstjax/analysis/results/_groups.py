"""Groups: the components that form one hill are joined, and stray rows are set apart.

This summarises a fit. It is no test, and has no α.
"""

from functools import cache
from itertools import combinations

import numpy as np

from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._hills import DEEP, Profile, pooled, profile
from fbstjax.core._asymptotics import chi_square_quantile
from fbstjax.mixture.model._types import Mixture

STRAY = -1
FEWEST_ROWS = 8
SMALL_SHARE = 0.04
WIDE = 1.8
"""A component this many times as wide as the usual one, a column, is sparse."""
SHALLOW = 0.95
PLAIN_DIP = 3.0
SUMMIT, BODY = 1.5, 4.0
"""How far, in log height, the components of a hill's summit and of its body lie below its top."""
FEW_STEPS = 4
MOST_ROWS = 20_000

Hill = tuple[int, ...]


def _widths(mixture: Mixture) -> np.ndarray:
    """Each component's geometric mean deviation, over that of the median row's component."""
    logs = np.linalg.slogdet(mixture.covariances)[1] / (2 * mixture.means.shape[1])
    usual = np.quantile(logs, 0.5, weights=mixture.weights, method="inverted_cdf")
    return np.exp(logs - usual)


def _sparse(mixture: Mixture, n: int) -> np.ndarray:
    """The components that hold a handful of rows, or a few that are thinly spread."""
    weights = mixture.weights
    handful = (n * weights < FEWEST_ROWS - 0.5) & (weights < 0.3 * weights.max())
    thin = (weights < SMALL_SHARE) & (_widths(mixture) > WIDE) & (weights < 0.3 * weights.max())
    return handful | thin


def _apart(seen: Profile) -> bool:
    """A valley parts two hills if the rows show it plainly, or if no single hill fits better
    than two normals by more than the dip that they do show."""
    if seen.dip > PLAIN_DIP or seen.valley < DEEP:
        return True
    return seen.valley < SHALLOW and seen.one_hill < seen.dip


class _Landscape:
    """A fit and its rows, with what each pair of hills looks like."""

    def __init__(self, mixture: Mixture, x: np.ndarray | None, steps: np.ndarray | None) -> None:
        if x is not None and len(x) > MOST_ROWS:
            x = np.random.default_rng(0).choice(x, MOST_ROWS, replace=False)
        self.mixture, self.x, self.steps = mixture, x, 0 if steps is None else steps
        self.shares = None if x is None else _predict.probabilities(mixture, x)
        self.heights = _predict.log_heights(mixture)
        self.between = cache(self._between)

    def upper(self, hill: Hill, depth: float) -> list[int]:
        return [k for k in hill if self.heights[k] > self.heights[list(hill)].max() - depth]

    def line(self, first: Hill, second: Hill) -> tuple[np.ndarray, float]:
        """The discriminant of two hills' summits, and their squared distance along it."""
        cores = (self.upper(hill, SUMMIT) for hill in (first, second))
        (a, spread_a), (b, spread_b) = (pooled(self.mixture, core) for core in cores)
        scale = np.sqrt(np.diag(spread := (spread_a + spread_b) / 2))
        direction = np.linalg.solve(spread / np.outer(scale, scale), (b - a) / scale) / scale
        return direction, float((b - a) @ direction)

    def _between(self, first: Hill, second: Hill) -> tuple[Profile, float]:
        direction, distance = self.line(first, second)
        sides, step = (list(first), list(second)), float(np.abs(direction * self.steps).max())
        if distance < 1e-6:
            return Profile(1.0, 0.0, 0.0), 0.0
        seen = profile(self.mixture, sides, direction, self.x, self.shares, step)
        bodies = self.upper(first, BODY), self.upper(second, BODY)
        if np.abs(direction * self.steps).sum() > distance / FEW_STEPS:
            # On a short scale the sharp edges are the scale's ends, and no sign of one flat hill.
            seen = seen._replace(one_hill=-np.inf)
        elif bodies != sides and DEEP < seen.valley < SHALLOW:
            # A broad skirt's rows lie round other groups too, and would favour one hill.
            again = profile(self.mixture, bodies, direction, self.x, self.shares, step)
            seen = seen._replace(one_hill=again.one_hill)
        return seen, distance


def _summits(land: _Landscape, components: list[int]) -> list[Hill]:
    """Each component goes with the nearest higher one from which no valley parts it.

    A broad skirt under two groups thus joins one of them, and does not join the two.
    """
    summit_of: dict[int, int] = {}
    for k in sorted(components, key=lambda k: -land.heights[k]):
        slopes = [j for j in summit_of if land.between((j,), (k,))[0].valley > SHALLOW]
        nearest = min(slopes, key=lambda j: land.between((j,), (k,))[1], default=k)
        summit_of[k] = summit_of.get(nearest, k)
    return [
        tuple(k for k in summit_of if summit_of[k] == top)
        for top in dict.fromkeys(summit_of.values())
    ]


def join(mixture: Mixture, x: np.ndarray | None, n: int, steps: np.ndarray | None) -> np.ndarray:
    """Each component's group, or STRAY. Without rows, only the density's valleys part groups."""
    land = _Landscape(mixture, x, steps)
    hills = _summits(land, np.flatnonzero(~_sparse(mixture, n)).tolist())
    while joinable := [
        pair for pair in combinations(hills, 2) if not _apart(land.between(*pair)[0])
    ]:
        pair = min(joinable, key=lambda pair: land.between(*pair)[1])
        hills = [hill for hill in hills if hill not in pair] + [pair[0] + pair[1]]
    joined = np.full(len(mixture.weights), STRAY)
    for group, hill in enumerate(sorted(hills, key=lambda hill: pooled(mixture, list(hill))[0][0])):
        joined[list(hill)] = group
    return joined


def groups_of(mixture: Mixture, joined: np.ndarray, x: np.ndarray, n: int) -> np.ndarray:
    """Each row's most probable group, or STRAY. `n` is the number of rows that were fitted.

    A stray is a row that no group would give once in 100 such datasets or, if a sparse component
    explains it best, once in 1,000 rows.
    """
    kept, d = joined != STRAY, mixture.means.shape[1]
    membership = joined[kept, None] == np.arange(joined.max() + 1)
    heights = _predict.log_heights(mixture)[kept]
    far, outside = (chi_square_quantile(p, d) for p in (min(0.01 / n, 1e-3), 1e-3))

    def choose(joint: np.ndarray) -> np.ndarray:
        own = joint[:, kept]
        nearest = 2 * (heights - own).min(axis=1)
        stray = nearest > np.where(kept[joint.argmax(axis=1)], far, outside)
        best = (np.exp(own - own.max(axis=1, keepdims=True)) @ membership).argmax(axis=1)
        return np.where(stray, STRAY, best)

    return _predict.by_chunk(mixture, x, choose)
