"""Strays: rows that are thinly scattered, and the components that hold such rows."""

import math

import numpy as np

from fbstjax import _rules as rules
from fbstjax.analysis.results import _predict
from fbstjax.core._reach import reach, reaches, stray_tail
from fbstjax.gaussian.model._types import Mixture, Model

STRAY = -1


def stray_rows(
    nearest: np.ndarray, cells: np.ndarray, scattered: np.ndarray, tails: float, n: int
) -> np.ndarray:
    """The rows that no group would give once in 100 datasets of n rows, and those outside every
    group that a stray component explains best. `nearest` is the squared distance to a group."""
    far = nearest > reaches(cells, stray_tail(n), tails)
    return far | scattered & (nearest > reaches(cells, rules.OUTSIDE))


def wild_rows(model: Model, x: np.ndarray) -> np.ndarray:
    """The rows that lie very far from every component, even for its tails."""
    parts = [
        distances.min(1)
        > np.maximum(reaches(cells, rules.WILD), reaches(cells, 0.1 / len(x), model.tails))
        for _, distances, cells in _predict.views(model, x)
    ]
    return np.concatenate(parts)


def stray_components(mixture: Mixture, n: int) -> np.ndarray:
    """Those with a small share that are not shown to be compact: they hold a handful of rows, or
    they are spread thinly over a larger component."""
    weights, means, covariances = mixture
    d, roots = means.shape[1], np.linalg.cholesky(covariances)
    widths = np.log(np.einsum("kii->ki", roots)).mean(1)
    # Entry (k, j) is how component k sees component j.
    distances = np.square(np.linalg.solve(roots, (means - means[:, None]).swapaxes(1, 2))).sum(1)
    small = weights < min(rules.SMALL_SHARE, weights.max() / 2)
    covers = (distances < reach(rules.OUTSIDE, d)) & (
        widths[:, None] - widths > math.log(rules.WIDE)
    )
    return small & ((n * weights < rules.HANDFUL + 0.5) | (covers & ~small).any(1))
