"""Whether two sets of components form one hill of the density, judged along their discriminant."""

import math
from typing import NamedTuple

import numpy as np

from fbstjax.mixture.model._types import Mixture

POWERS = np.array([1.0, 2.0, 4.0, 12.0])
POINTS = 512
"""More rows than this are pooled into so many points."""
DEEP = 0.05
"""A valley below this share of the lower peak parts two hills whatever the rows say."""


class Profile(NamedTuple):
    """What two sets of components look like along a line.

    Attributes:
        valley: The fitted density's lowest point between them, as a share of the lower peak.
        dip: By how many standard errors the rows are fewer there than at that peak.
        one_hill: The log-likelihood of the best single hill, less that of two normals.
    """

    valley: float
    dip: float
    one_hill: float


def pooled(mixture: Mixture, members: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of some components together."""
    weights, means, covariances = (field[members] for field in mixture)
    shares = weights / weights.sum()
    mean = shares @ means
    spread = (means - mean).T * shares @ (means - mean)
    return mean, np.tensordot(shares, covariances, 1) + spread


def _normals(
    at: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Each weighted normal density, shape (points, normals)."""
    squares = np.square(at[:, None] - means) / variances
    return weights * np.exp(-squares / 2) / np.sqrt(2 * np.pi * variances) + 1e-300


def _two_normals(at: np.ndarray, counts: np.ndarray, shares: np.ndarray, floor: float) -> float:
    """The log-likelihood of two normals, by EM from each point's shares."""
    for _ in range(10):
        sizes = counts @ shares + 1e-9
        means = (counts * at) @ shares / sizes
        variances = counts @ (shares * np.square(at[:, None] - means)) / sizes + floor
        parts = _normals(at, sizes / sizes.sum(), means, variances)
        shares = parts / parts.sum(axis=1, keepdims=True)
    return float(counts @ np.log(parts.sum(axis=1)))


def _one_hill(at: np.ndarray, counts: np.ndarray, floor: float) -> float:
    """The log-likelihood of the best density ∝ exp(−|(x − top) / s|^p), with s and p for each side.

    It can be skewed, peaked or flat with sharp edges, and has the five parameters of two normals.
    """
    total = counts.sum()
    tops = np.interp(np.linspace(0, total, 17), counts.cumsum() - counts / 2, at)
    offsets = at - tops[:, None]
    powered = (np.square(offsets) + floor) ** (POWERS[:, None, None] / 2) * counts
    powers, areas = POWERS[:, None], np.array([[math.gamma(1 + 1 / p)] for p in POWERS])
    # Axes: the left side's power, the right side's, and the top.
    p, area = (np.stack(np.broadcast_arrays(v[:, None], v[None])) for v in (powers, areas))
    left, right = ((powered * side).sum(2) + 1e-300 for side in (offsets < 0, offsets >= 0))
    sums = np.stack(np.broadcast_arrays(left[:, None], right[None]))
    width = np.full_like(sums[0], np.ptp(at))
    for _ in range(12):
        scales = (p * sums * width / (total * area)) ** (1 / (p + 1))
        width = (area * scales).sum(0)
    return float((-total * np.log(width) - (sums / scales**p).sum(0)).max())


def profile(
    mixture: Mixture,
    sides: tuple[list[int], list[int]],
    direction: np.ndarray,
    x: np.ndarray | None,
    shares: np.ndarray | None,
    step: float,
) -> Profile:
    """`shares` are the rows' memberships of the components, and `step` is their rounding."""
    members = [*sides[0], *sides[1]]
    weights, means, covariances = (field[members] for field in mixture)
    centres, variances = (means - means[0]) @ direction, direction @ covariances @ direction
    first = np.arange(len(members)) < len(sides[0])
    heights = _normals(centres, weights, centres, variances)
    ends = [centres[side][heights[side][:, side].sum(1).argmax()] for side in (first, ~first)]
    line = np.linspace(ends[0], ends[1], 201)
    density = _normals(line, weights, centres, variances).sum(1)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    low = int((density / peaks).argmin())
    valley = float(density[low] / peaks[low])
    if x is None or shares is None or low == 0 or valley < DEEP:
        return Profile(valley, 0.0, -np.inf)

    shares = np.stack([shares[:, side].sum(axis=1) for side in sides], axis=1)
    along, weight = (x - means[0]) @ direction, shares.sum(axis=1)
    tops = line[density[:low].argmax()], line[low + density[low:].argmax()]
    reach = max(min(abs(top - line[low]) for top in tops) / 2, step / 2)
    in_valley, *at_tops = (weight[np.abs(along - at) <= reach].sum() for at in (line[low], *tops))
    dip = (min(at_tops) - in_valley) / math.sqrt(min(at_tops) + in_valley + 1)

    order = along.argsort()
    order = order[weight[order] > 0.01]
    starts = np.arange(0, len(order), -(-len(order) // POINTS) or 1)
    if len(starts) < 3:
        return Profile(valley, dip, -np.inf)
    counts = np.add.reduceat(weight[order], starts)
    at = np.add.reduceat((weight * along)[order], starts) / counts
    split = np.add.reduceat(shares[order], starts) / counts[:, None]
    unit = abs(tops[0] - tops[1])
    floor = (step / unit) ** 2 / 12 + 1e-4
    gain = _one_hill(at / unit, counts, floor) - _two_normals(at / unit, counts, split, floor)
    return Profile(valley, dip, gain)
