"""Where the tree of mergers is cut. This summarises a fit: it is no test, and has no α."""

from typing import Annotated, NamedTuple

import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._flow import Flow
from fbstjax.core._reach import row_reaches, stray_tail
from fbstjax.engine._family import PerSlot
from fbstjax.engine._tree import STRAY, TINY, Forest, PerPair, Tree, forest_of, tree_of
from fbstjax.gaussian.groups._hills import line_fits, valley
from fbstjax.gaussian.groups._outline import least_log_volume
from fbstjax.gaussian.groups._strays import stray_components
from fbstjax.gaussian.model._rows import joint_of, library_of, log_total, pooled, scale_of, seen_by
from fbstjax.gaussian.model._types import Mixture, Model

APART = 1e-3
"""Below this overlap no single hill can fit, so none is tried."""

Sides = Annotated[Array, "2 slots"]


class Rows(NamedTuple):
    """On the fitted scale. Gaps are drawn, or they would make all components seem to overlap."""

    values: Annotated[Array, "rows columns"]
    counts: Array  # how many each stands for
    steps: Array  # in which each column was recorded
    ratings: Array  # which columns have few levels


def _line(mixture: Mixture, sides: Sides) -> Array:
    """The direction that best parts two sets, scaled to measure in their own deviations."""
    xp, library = library_of(mixture.means)
    (a, first), (b, second) = pooled(mixture, sides[0]), pooled(mixture, sides[1])
    root = library.root((first + second) / 2)
    step = library.dot(root, b - a)
    distance = xp.sqrt(xp.square(step).sum())
    # About one centre, any direction will do.
    return xp.where(distance > 1e-10, library.dot(step, root) / (distance + TINY), root[0])


def _blends(flow: Flow, mixture: Mixture, sides: Sides, overlap: Array) -> Array:
    """Whether two sets share many rows, and have hardly a valley between them."""
    (xp, library), (weights, means, covariances) = library_of(mixture.means), mixture
    sizes = (weights[None] * sides).sum(1) + TINY
    least = rules.BLEND * xp.sqrt(xp.minimum(sizes.min() / sizes.sum() / rules.SHOULDER, 1))

    def shallow() -> Array:
        line = _line(mixture, sides)
        centres = library.dot(means - means[sides[0].argmax()][None], line)
        variances = library.dot(library.dot(covariances, line), line)
        return overlap * valley(weights, centres, variances, sides) > least

    return flow.when(overlap > least, shallow, xp.zeros((), bool))


def _side(
    flow: Flow, weights: PerSlot, shared: PerPair, own: Array, other: Array, members: Array
) -> Array:
    """A component, with its neighbours if it is small: a bridge would pass for the other's tail."""
    xp, slots = flow.xp, np.arange(len(weights), dtype=np.int32)

    def grow(side: Array) -> tuple[Array, None, Array]:
        rest = members & ~side
        more = rest.any() & ((weights * side).sum() < rules.BRIDGE * weights[other])
        nearest = xp.where(rest, (shared * side[:, None]).sum(0), -1).argmax()
        return side | more & (slots == nearest), None, ~more

    return flow.until(grow, slots == own)[0]


def _seam_gain(flow: Flow, model: Model, rows: Rows, leaves: Forest, sets: Sides) -> Array:
    """How much better one hill fits where two sets meet: at the components that share most rows.

    Whole sets may be rings or arcs, which no straight line parts.
    """
    (xp, library), (weights, means, _) = library_of(rows.values), model.mixture
    shared = leaves.overlaps * xp.minimum(weights[:, None], weights[None])
    i, j = divmod(xp.where(sets[0][:, None] & sets[1][None], shared, -1).argmax(), len(weights))
    sides = xp.stack([_side(flow, weights, shared, *s) for s in ((i, j, sets[0]), (j, i, sets[1]))])
    line, offsets = _line(model.mixture, sides), rows.values - means[i][None]
    along, rated = library.dot(offsets, line), library.dot(offsets, line * rows.ratings)
    own = library.dot(sides.astype(line.dtype), leaves.shares).T
    # A rating's ends hold all that lies beyond them, so its sharp edges are no sign of a flat hill.
    flat = (own.sum(1) * (xp.square(along - rated) - xp.square(rated))).sum() >= 0
    hill, bells = line_fits(flow, along, own, model.tails, flat)
    return hill - bells


def _is_flat(flow: Flow, model: Model, rows: Rows, joint: Array) -> Array:
    """Whether one even spread fits all rows better than the components, by a unit a parameter.

    A few hundred even rows have chance valleys, at which only their sharp outline tells the truth.
    """
    xp, scale, d = flow.xp, scale_of(model), rows.values.shape[1]
    x = scale.inverse(rows.values)
    each = log_total(joint) + xp.log(scale.slope(x)).sum(1) + least_log_volume(flow, x, rows.steps)
    return (rows.counts * each).sum() < -d * (d + 1)


class _Path(NamedTuple):
    forest: Forest
    cut: PerSlot  # the owners at the best cut so far
    lead: Array  # of the present sets over that cut, in log-likelihood


def _cut(flow: Flow, model: Model, rows: Rows, joint: Array, leaves: Forest) -> PerSlot:
    """Every merger up to the last of sets that blend is made. The cut then goes on to where the
    seams' gains add up to most, so that the clear links of a chain carry a doubtful one."""
    xp, zero = flow.xp, flow.xp.zeros((), rows.values.dtype)

    def step(path: _Path) -> tuple[_Path, None, Array]:
        forest = path.forest
        a, b = forest.closest(forest.pairs)
        overlap, sets = forest.overlaps[a, b], xp.stack([forest.owners == a, forest.owners == b])

        def merge() -> _Path:
            blends, new = _blends(flow, model.mixture, sets, overlap), forest.merged(a, b)
            gain = flow.when(~blends, lambda: _seam_gain(flow, model, rows, leaves, sets), zero)
            cut = xp.where(blends | (path.lead + gain > 0), new.owners, path.cut)
            return _Path(
                new, cut, xp.where(blends, -rules.SEAM_MARGIN, (path.lead + gain).clip(max=0))
            )

        near = forest.pairs[a, b] & (overlap > APART)
        return flow.when(near, merge, path), None, ~near

    whole, cut, _ = flow.until(step, _Path(leaves, leaves.owners, zero - rules.SEAM_MARGIN))[0]
    doubtful = (whole.sets.sum() == 1) & (cut != whole.owners).any() & ~rows.ratings.any()
    flat = flow.when(doubtful, lambda: _is_flat(flow, model, rows, joint), xp.zeros((), bool))
    return xp.where(flat, whole.owners, cut)


def _by_centres(flow: Flow, mixture: Mixture, owners: PerSlot, n: int) -> PerSlot:
    """Join the sets whose centres lie close, nearest first, but leave two.

    In many columns the parts of one cloud hardly overlap, since their covariances tell them apart.
    """
    (xp, library), slots = library_of(mixture.means), np.arange(len(owners), dtype=np.int32)

    def step(owners: PerSlot) -> tuple[PerSlot, None, Array]:
        sets, own = owners == slots, xp.asarray(slots)
        means, spreads = flow.map(lambda k: pooled(mixture, (owners == k) | (own == k)), own >= 0)
        sizes = n * (mixture.weights[None] * (owners[None] == own[:, None])).sum(1)
        chance = means.shape[1] / (sizes + 1e-9)  # What the error of a centre adds.

        def squares(k: Array) -> Array:
            roots = library.root((spreads[k][None] + spreads) / 2)
            found = xp.square(library.einsum("kab,kb->ka", roots, means - means[k][None])).sum(1)
            return xp.where(sets & sets[k] & (own > k), found - chance - chance[k], np.inf)

        distances = flow.map(squares, own >= 0)
        a, b = divmod(distances.argmin().astype(np.int32), len(slots))
        close = (distances.min() < rules.CLOSE**2) & (sets.sum() > 2)
        return xp.where(close & (owners == b), a, owners), None, ~close

    return flow.until(step, owners)[0]


def join(
    flow: Flow, model: Model, rows: Rows, n: int, used: PerSlot, given: PerSlot | None = None
) -> tuple[Array, Tree]:
    """The number of groups in a fit to n rows, and a tree that has them as a cut."""
    mixture, d = model.mixture, rows.values.shape[1]
    joint = joint_of(
        mixture.weights, model.tails, seen := seen_by(mixture, rows.values, None), None, d
    )
    kept = used & ~stray_components(mixture, n) if given is None else given != STRAY
    # Under heavy tails a wild row belongs to all components alike, and would seem to link them.
    nearest = flow.xp.where(used[:, None], seen.distances, np.inf).min(0)
    far = nearest > row_reaches(flow.xp.full(1, d), d, stray_tail(n), model.tails)
    leaves = forest_of(flow, joint, rows.counts * ~far, kept)
    groups = _cut(flow, model, rows, joint, leaves) if given is None else given
    if given is None and d > rules.MANY_COLUMNS:
        groups = _by_centres(flow, mixture, groups, n)
    count = (groups[:, None] == np.arange(len(kept))[None]).any(0).sum(dtype=np.int32)
    return count, tree_of(flow, leaves, groups, mixture.weights, mixture.means[:, 0], used)
