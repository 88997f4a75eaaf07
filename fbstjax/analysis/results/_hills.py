"""Whether two sets of components form one hill, judged along the line that best parts them."""

import math

import numpy as np

POWERS = np.array([1.0, 2.0, 4.0, 12.0])
"""A side of a hill is peaked, normal, flat, or flat with a sharp edge."""
POINTS = 256
"""More rows than this are pooled into so many points."""
FLOOR = 1e-3
"""Added to squared distances, so that tied rows make no spike."""


def _bells(
    at: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray, tails: float
) -> tuple[np.ndarray, np.ndarray | float]:
    """Each weighted normal or t density, shape (points, bells), and the points' weights in EM."""
    squares, heights = np.square(at[:, None] - means) / variances, weights / np.sqrt(variances)
    if math.isinf(tails):
        return heights * np.exp(-squares / 2) / math.sqrt(2 * math.pi) + 1e-300, 1.0
    top = math.exp(math.lgamma((tails + 1) / 2) - math.lgamma(tails / 2))
    kernel = (1 + squares / tails) ** (-(tails + 1) / 2) * top / math.sqrt(tails * math.pi)
    return heights * kernel + 1e-300, (tails + 1) / (tails + squares)


def valley(weights: np.ndarray, centres: np.ndarray, variances: np.ndarray, first: int) -> float:
    """The density's lowest point between the `first` components and the others, as a share of the
    lower peak, or 1 if there is no valley. Tails are left out: they would fill any valley."""

    def parts(at: np.ndarray) -> np.ndarray:
        return _bells(at, weights, centres, variances, math.inf)[0]

    heights, sides = parts(centres), (slice(first), slice(first, None))
    start, end = (centres[side][heights[side, side].sum(1).argmax()] for side in sides)
    density = parts(np.linspace(start, end, 101)).sum(1)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return float((density / peaks).min())


def _two_hills(at: np.ndarray, counts: np.ndarray, shares: np.ndarray, tails: float) -> float:
    """The log-likelihood of two bells, by EM from each point's shares."""
    pull: np.ndarray | float = 1.0
    for _ in range(10):
        sizes, pulled = counts @ shares + 1e-9, shares * pull
        means = (counts * at) @ pulled / (counts @ pulled + 1e-9)
        variances = counts @ (pulled * np.square(at[:, None] - means)) / sizes + FLOOR
        parts, pull = _bells(at, sizes / sizes.sum(), means, variances, tails)
        shares = parts / parts.sum(axis=1, keepdims=True)
    return float(counts @ np.log(parts.sum(axis=1)))


def _one_hill(at: np.ndarray, counts: np.ndarray, shapes: np.ndarray) -> float:
    """The log-likelihood of the best density ∝ exp(−|(x − top) / s|^p), with s and p for each side.

    It can be skewed, peaked or flat with sharp edges, and has the five parameters of two normals.
    """
    total = counts.sum()
    tops = np.interp(np.linspace(0, total, 17), counts.cumsum() - counts / 2, at)
    offsets = at - tops[:, None]
    powered = (np.square(offsets) + FLOOR) ** (shapes[:, None, None] / 2) * counts
    powers, areas = shapes[:, None], np.array([[math.gamma(1 + 1 / p)] for p in shapes])
    # Axes: the left side's power, the right side's, and the top.
    p, area = (np.stack(np.broadcast_arrays(v[:, None], v[None])) for v in (powers, areas))
    left, right = ((powered * side).sum(2) + 1e-300 for side in (offsets < 0, offsets >= 0))
    sums = np.stack(np.broadcast_arrays(left[:, None], right[None]))
    width = np.full_like(sums[0], np.ptp(at))
    for _ in range(12):
        scales = (p * sums * width / (total * area)) ** (1 / (p + 1))
        width = (area * scales).sum(0)
    return float((-total * np.log(width) - (sums / scales**p).sum(0)).max())


def one_hill_gain(along: np.ndarray, shares: np.ndarray, tails: float, flat: bool = True) -> float:
    """The log-likelihood of one hill, less that of two bells.

    `along` is each row's place on the line, in about the sets' own widths, and `shares` are
    its probabilities of the two sets. `flat` says whether the hill may be flatter than a normal.
    """
    weight = shares.sum(1)
    order = np.flatnonzero(weight > 0.01)
    order = order[along[order].argsort()]
    starts = np.arange(0, len(order), -(-len(order) // POINTS) or 1)
    if len(starts) < 3 or not np.ptp(along[order]):
        return 0.0
    counts = np.add.reduceat(weight[order], starts)
    at = np.add.reduceat(weight[order] * along[order], starts) / counts
    split = np.add.reduceat(shares[order], starts) / counts[:, None]
    shapes = POWERS if flat else POWERS[POWERS <= 2]
    return _one_hill(at, counts, shapes) - _two_hills(at, counts, split, tails)
