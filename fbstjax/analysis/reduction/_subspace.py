"""The leading principal directions of a table, in memory that grows only with its cells."""

import math

import numpy as np

from fbstjax import _rules as rules

SPARE, PASSES = 10, 6
"""Further directions and rounds of subspace iteration (Halko, Martinsson and Tropp 2011)."""


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and deviation, over the values that it has."""
    gappy = np.isnan(x).any()
    return (np.nanmean(x, 0), np.nanstd(x, 0)) if gappy else (x.mean(0), x.std(0))


def standardised(x: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """With zeros in the gaps. Far cells are held in, or single rows would take the directions."""
    z = x - centres
    z /= widths
    z[np.isnan(z)] = 0
    return z.clip(-rules.FARTHEST_CELL, rules.FARTHEST_CELL, out=z)


def directions(z: np.ndarray) -> np.ndarray:
    """Shape (columns, q): those that stand out from what independent columns would give.

    That bound is Marchenko and Pastur's, for the unequal variances that stronger directions leave.
    """
    (n, d), most = z.shape, rules.MOST_DIRECTIONS
    basis = np.random.default_rng(0).normal(size=(n, min(most + SPARE, n, d)))
    for _ in range(PASSES):
        basis = np.linalg.qr(z @ (z.T @ basis))[0]
    turn, sizes = np.linalg.svd((leading := basis.T @ z) @ leading.T)[:2]
    count = max(min(most, len(sizes) - 1, n - 2), 1)
    parts = turn[:, :count].T @ leading
    left = (np.einsum("nd,nd->d", z, z) - np.square(parts).cumsum(0) + np.square(parts)).clip(0)
    rows, columns = n - 1 - np.arange(count), d - np.arange(count)
    edge = np.square(np.sqrt(left.sum(1) / rows) + np.sqrt(left.max(1) * d / columns))
    q = max(int(np.r_[sizes[:count] > edge, False].argmin()), 1)
    found = parts[:q].T / np.sqrt(sizes[:q])
    return found * [math.copysign(1, own[abs(own).argmax()]) for own in found.T]
