"""Whether two sets of components form one hill, judged along the line that best parts them."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core._flow import Flow
from fbstjax.engine._tree import TINY
from fbstjax.gaussian.model._rows import Marginals, joint_of, log_total, normalised

POWERS = (1.0, 2.0, 4.0, 12.0)
"""A side of a hill is peaked, normal, flat, or flat with a sharp edge."""
POINTS = 256
"""More rows than this are pooled into so many points."""
FLOOR = 1e-3
"""Added to squared distances, so that tied rows make no spike."""


def valley(weights: Array, centres: Array, variances: Array, sides: Array) -> Array:
    """The density's lowest point between two sets, as a share of the lower peak, or 1 if there is
    no valley. Tails are left out: they would fill any valley."""
    xp = weights.__array_namespace__()

    def parts(at: Array) -> Array:
        squares = xp.square(at[:, None] - centres[None]) / variances[None]
        return (weights * sides.any(0) / xp.sqrt(variances))[None] * xp.exp(-squares / 2) + TINY

    heights = (parts(centres)[None] * sides[:, None]).sum(2) * sides
    start, end = centres[heights.argmax(1)]
    density = parts(start + (end - start) * np.linspace(0, 1, 101, dtype=weights.dtype)).sum(1)
    peaks = xp.minimum(xp.maximum.accumulate(density), xp.maximum.accumulate(density[::-1])[::-1])
    return (density / peaks).min()


def _two_hills(
    flow: Flow, at: Array, counts: Array, shares: Array, tails: ArrayLike, floor: float
) -> Array:
    """The log-likelihood of two bells, by EM from each point's shares."""
    xp, column = flow.xp, at[:, None]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held = counts[:, None] * state[0]
        sizes, pulled = held.sum(0, keepdims=True) + 1e-9, held * state[1]
        means = (pulled * column).sum(0, keepdims=True) / (pulled.sum(0, keepdims=True) + 1e-9)
        variances = (pulled * xp.square(column - means)).sum(0, keepdims=True) / sizes + floor
        squares = xp.square(column - means) / variances
        seen = Marginals(squares.T, -xp.log(variances.T) / 2)
        joint = joint_of(sizes[0] / sizes.sum(), tails, seen, None, 1)
        pulls = (1 + 1 / tails) / (1 + squares / tails)
        return normalised(joint), pulls, (counts * log_total(joint)).sum()

    return flow.repeat(10, step, (shares, xp.ones_like(shares), counts.sum()))[2]


def _one_hill(flow: Flow, at: Array, counts: Array, flat: Array) -> Array:
    """The log-likelihood of the best density ∝ exp(−|(x − top) / s|^p), with s and p for each side.

    It can be skewed, peaked or flat with sharp edges, and has the five parameters of two normals.
    """
    xp, total = flow.xp, counts.sum()
    powers, areas = np.array([POWERS, [math.gamma(1 + 1 / p) for p in POWERS]], at.dtype)
    tops = xp.interp(
        total * np.linspace(0, 1, 17, dtype=at.dtype), counts.cumsum() - counts / 2, at
    )
    offsets = (at[None] - tops[:, None])[None]
    powered = (xp.square(offsets).clip(0, 1e4) + FLOOR) ** (powers[:, None, None] / 2)
    left, right = (
        (powered * side * counts[None, None]).sum(2) for side in (offsets < 0, offsets >= 0)
    )
    # Axes: the side, the left side's power, the right side's, and the top.
    p, area, sums = (
        xp.stack(xp.broadcast_arrays(a[:, None], b[None]))
        for a, b in ((powers[:, None],) * 2, (areas[:, None],) * 2, (left + TINY, right + TINY))
    )

    def widths(scales: Array) -> Array:
        return (area * scales).sum(0, keepdims=True)

    def step(scales: Array) -> Array:
        return (sums / total * p * widths(scales) / area) ** (1 / (p + 1))

    scales = flow.repeat(12, step, xp.zeros_like(sums) + (at.max() - at.min()) / 2)
    fits = -total * xp.log(widths(scales)[0]) - (sums / scales**p).sum(0)
    return xp.where(((p.max(0) <= 2) | flat) & ~xp.isnan(fits), fits, -np.inf).max()


def line_fits(
    flow: Flow, along: Array, shares: Array, tails: ArrayLike, flat: Array, floor: float = FLOOR
) -> Array:
    """The log-likelihoods of one hill and of two bells, or zeros if the rows are too few to say.

    `along` is each row's place on the line, in about the sets' own widths, and `shares` are
    its probabilities of the two sets. `flat` says whether the hill may be flatter than a normal,
    and `floor` is added to the bells' variances.
    """
    xp, weight = flow.xp, shares.sum(1)
    order, count = xp.argsort(xp.where(weight > 0.01, along, np.inf)), (weight > 0.01).sum()
    terms = xp.concatenate([shares, (weight * along)[:, None]], axis=1)[order]
    edges = xp.minimum(xp.arange(POINTS + 1) * -(-count // POINTS), count)
    sums = xp.diff(xp.pad(terms.cumsum(0), ((1, 0), (0, 0)))[edges], axis=0)
    counts = sums[:, :2].sum(1)
    at = xp.where(counts > 0, sums[:, 2] / (counts + TINY), along[order[count - 1]])
    split = sums[:, :2] / (counts[:, None] + TINY)
    fits = xp.stack(
        [_one_hill(flow, at, counts, flat), _two_hills(flow, at, counts, split, tails, floor)]
    )
    return xp.where((count >= 3) & (at.max() > at.min()) & xp.isfinite(fits).all(), fits, 0)
