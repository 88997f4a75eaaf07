"""Strays: rows that are thinly scattered, and the components that hold such rows."""

import math

import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._linalg import diagonal
from fbstjax.core._reach import reach, row_reaches, stray_tail
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.model._rows import library_of, normalised, seen_by
from fbstjax.gaussian.model._types import Mixture, Model


def stray_components(mixture: Mixture, n: int) -> Array:
    """Those with a small share that are not shown to be compact: they hold a handful of rows, or
    they are spread thinly over a larger component."""
    (weights, means, covariances), d = mixture, mixture.means.shape[1]
    xp, library = library_of(means)
    widths = -xp.log(diagonal(library.root(covariances))).mean(1)
    small = weights < xp.minimum(rules.SMALL_SHARE, weights.max() / 2)
    # Entry (k, j) is how component k sees component j.
    near = seen_by(mixture, means, None).distances < reach(rules.OUTSIDE, d)
    covers = near & (widths[:, None] - widths[None] > math.log(rules.WIDE))
    return small & ((n * weights < rules.HANDFUL + 0.5) | (covers & ~small[None]).any(1))


def assigned(
    model: Model, joined: Array, joint: Array, distances: Array, cells: Array | int, n: int
) -> tuple[Array, Array]:
    """Each row's group or STRAY, and its probability of each, for a fit to n rows.

    A row strays if no group would give it once in 100 such datasets. So does one outside every
    group that a stray component explains best, and one with no cell.
    """
    (xp, library), kept, d = library_of(joint), joined != STRAY, model.mixture.means.shape[1]
    members = joined[:, None] == np.arange(len(joined), dtype=np.int32)[None]
    own = normalised(xp.where(kept[None], joint.clip(-1e30), -np.inf))
    shares = library.dot(own, members.astype(own.dtype))
    nearest = xp.where(kept[None], distances, np.inf).min(1)
    far = nearest > row_reaches(cells, d, stray_tail(n), model.tails)
    outside = ~kept[joint.argmax(1)] & (nearest > row_reaches(cells, d, rules.OUTSIDE, math.inf))
    return xp.where(far | outside | (cells == 0), STRAY, shares.argmax(1)), shares
