"""The smallest box or ellipsoid, at any slant, that holds all rows."""

import math

import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._flow import Flow
from fbstjax.core._linalg import diagonal
from fbstjax.gaussian.model._rows import library_of


def _log_volume(flow: Flow, x: Array, steps: Array, rounded: bool) -> Array:
    """The frame follows the likelihood of a density ∝ exp(−|y|^p), while p rises."""
    (xp, library), d = library_of(x), x.shape[1]
    dot, eye = library.dot, xp.eye(d, dtype=x.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, frame, p = state
        radii = xp.square(y).sum(1, keepdims=True) if rounded else xp.square(y)
        pulls = (radii / radii.max(0, keepdims=True)) ** (p / 2 - 1)
        pulls /= pulls.sum(0, keepdims=True)
        y = y - (pulls * y).sum(0, keepdims=True) / (p - 1)
        slope = dot((pulls * y).T, y)
        slope /= diagonal(slope).mean() if rounded else diagonal(slope)[:, None]
        turn = eye + (eye - slope) * 1.5 / p
        return dot(y, turn.T), dot(turn, frame), p + rules.OUTLINE_POWER / rules.OUTLINE_STEPS

    def root_of(y: Array) -> Array:
        y = y - y.mean(0, keepdims=True)
        return library.root(dot(y.T, y) / len(y))

    first = root_of(x)
    start = dot(x - x.mean(0, keepdims=True), first.T), first, xp.asarray(4, x.dtype)
    y, frame, _ = flow.repeat(rules.OUTLINE_STEPS, step, start)
    unit = xp.log(diagonal(root_of(y)) / diagonal(first)).sum()
    cells = xp.sqrt(xp.square(frame * steps[None]).sum(1))  # A rounded row stands for its cell.
    if not rounded:
        return unit + xp.log(y.max(0) - y.min(0) + cells).sum()
    radius = xp.sqrt(xp.square(y).sum(1).max())
    return (
        unit + xp.log(radius + cells / 2).sum() + d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    )


def least_log_volume(flow: Flow, x: Array, steps: Array) -> Array:
    """Infinite if the rows have no volume."""
    both = flow.xp.stack([_log_volume(flow, x, steps, rounded) for rounded in (False, True)])
    return flow.xp.where(flow.xp.isfinite(both), both, np.inf).min()
