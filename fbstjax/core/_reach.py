"""How far from its centre a normal or a Student's t law gives rows."""

import math
from functools import cache

import numpy as np

from fbstjax import _rules as rules
from fbstjax.core._asymptotics import chi_square_quantile


def stray_tail(n: int) -> float:
    """The share of a component's rows that is seen once in 100 datasets of n rows."""
    return min(0.01 / n, rules.OUTSIDE)


@cache
def reach(tail: float, cells: int, tails: float = math.inf) -> float:
    """The squared distance over so many cells that this share of a component's rows exceed."""
    if not cells:
        return math.inf
    if math.isinf(tails):
        return chi_square_quantile(tail, cells)
    # The F distribution is summed on a grid, since importing SciPy takes longer than all of this.
    logs, step = np.linspace(200, -30, 46_001, retstep=True)
    density = cells / 2 * logs - (tails + cells) / 2 * np.log1p(np.exp(logs) / tails)
    beyond = np.exp(density - density.max()).cumsum()
    return math.exp(np.interp(tail * beyond[-1], beyond, logs + step / 2))


def reaches(cells: np.ndarray, tail: float, tails: float = math.inf) -> np.ndarray:
    """`reach` for each of many numbers of cells."""
    counts, index = np.unique(cells, return_inverse=True)
    return np.array([reach(tail, int(count), float(tails)) for count in counts])[index]


def stray_reaches(cells: np.ndarray, n: int, tails: float) -> np.ndarray:
    """Beyond which one of n rows strays: from its own component, and from any other."""
    return np.stack([reaches(cells, stray_tail(n), nu) for nu in (tails, math.inf)])
