"""How far from its centre a normal or a Student's t law gives rows."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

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


def row_reaches(cells: Array | int, d: int, tail: float, tails: Array | float) -> Array:
    """The same for up to d cells, where they or ν may be traced. It is exact at the usual ν."""
    if isinstance(cells, np.ndarray):
        return reaches(cells, tail, tails)
    ladder = np.array([tails] if isinstance(tails, float) else [*rules.TAILS, 2.5, 2, 1.5, 1])
    counts = [cells] if isinstance(cells, int) else range(d + 1)
    logs = np.log([[reach(tail, max(count, 1), nu) for nu in ladder] for count in counts])
    found = jnp.exp(jnp.stack([jnp.interp(1 / tails, 1 / ladder, line) for line in logs]))
    return found[0 if isinstance(cells, int) else cells]


def stray_reaches(cells: np.ndarray, n: int, tails: float) -> np.ndarray:
    """Beyond which one of n rows strays: from its own component, and from any other."""
    return np.stack([reaches(cells, stray_tail(n), nu) for nu in (tails, math.inf)])
