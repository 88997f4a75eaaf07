"""How far from its centre a normal or a Student's t law gives rows."""

import math
from functools import cache
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc

from fbstjax.core._asymptotics import chi_square_at, chi_square_quantile

OUTSIDE = 1e-3
"""The share of a component's rows that lie outside it."""


def stray_tail(n: int) -> float:
    """The share of a component's rows that is seen once in 100 datasets of n rows."""
    return min(0.01 / n, OUTSIDE)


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


def beyond(distances: Any, cells: Any, tail: float, tails: Any) -> Any:
    """Which squared distances exceed their `reach`. With JAX arrays, ν may be traced."""
    if isinstance(distances, np.ndarray):
        counts, index = np.unique(cells, return_inverse=True)
        return distances > np.array([reach(tail, int(c), float(tails)) for c in counts])[index]
    counts = jnp.maximum(cells, 1).astype(distances.dtype)
    normal = distances > chi_square_at(-NormalDist().inv_cdf(tail), counts)
    if isinstance(tails, float) and math.isinf(tails):
        return normal
    nu = jnp.where(jnp.isfinite(tails), tails, 1)
    heavy = betainc(nu / 2, counts / 2, nu / (nu + distances)) < tail
    return jnp.where(jnp.isfinite(tails), heavy, normal)
