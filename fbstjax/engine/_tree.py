"""The tree of mergers: the two closest sets of components are joined, again and again.

It needs only the rows' probabilities, so it serves every family. A set stands in the slot of one
of its members, which is then their `owner`.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._flow import Flow
from fbstjax.engine._family import PerSlot

STRAY = -1
TINY = 1e-30
"""Less is nothing, also in float32."""

PerPair = Annotated[Array, "slots slots"]


class Tree(NamedTuple):
    """Row k − 1 of each field is for k groups, from 1 to the number of components."""

    cuts: Any  # (m, m): each component's group, or STRAY
    overlaps: Any  # (m,): of the merger that leaves k groups, and NaN where none does


class Forest(NamedTuple):
    """Sets of components, part of the way up the tree."""

    owners: PerSlot  # or STRAY, for a component that is in no set
    shares: Annotated[Array, "slots rows"]  # the rows' probabilities of each set
    overlaps: PerPair
    nearness: PerPair  # the most that one row's log probabilities of two add up to

    @property
    def sets(self) -> PerSlot:
        return self.owners == np.arange(len(self.owners), dtype=np.int32)

    @property
    def pairs(self) -> PerPair:
        return self.sets[:, None] & self.sets[None] & ~np.eye(len(self.owners), dtype=bool)

    def closest(self, allowed: PerPair) -> tuple[Array, Array]:
        """The pair that overlaps most or, if none overlaps at all, the nearest."""
        xp = self.shares.__array_namespace__()
        overlaps = xp.where(allowed, self.overlaps, -1)
        scores = xp.where(
            overlaps.max() > TINY, overlaps, xp.where(allowed, self.nearness, -np.inf)
        )
        return divmod(scores.argmax().astype(np.int32), len(scores))

    def merged(self, a: Array, b: Array) -> "Forest":
        xp = self.shares.__array_namespace__()
        own, share = xp.arange(len(self.owners)) == a, self.shares[a] + self.shares[b]

        def with_line(matrix: Array, line: Array) -> Array:
            return xp.where(own[:, None], line[None], xp.where(own[None], line[:, None], matrix))

        return Forest(
            xp.where(self.owners == b, a, self.owners),
            xp.where(own[:, None], share[None], self.shares),
            with_line(self.overlaps, _overlaps(share, self.shares)),
            with_line(self.nearness, xp.maximum(self.nearness[a], self.nearness[b])),
        )


def _overlaps(share: Array, others: Array) -> PerSlot:
    """Σ z z′ / (z + z′) over the rows, as a share of the smaller set's rows."""
    xp = share.__array_namespace__()
    shared = (share[None] * (others / (share[None] + others + TINY))).sum(1)
    smaller = xp.minimum(share.sum(), others.sum(1))
    return xp.where(smaller > TINY, shared / (smaller + TINY), 1)  # An empty set overlaps all.


def forest_of(
    flow: Flow, joint: Annotated[Array, "rows slots"], counts: Array, kept: Array
) -> Forest:
    """Each `kept` component by itself. Row i stands for `counts[i]` rows."""
    xp, m = flow.xp, len(kept)
    logs = (joint - joint.max(1, keepdims=True)).T.clip(-1 / TINY).copy()
    shares = (odds := xp.exp(logs)) * (counts / odds.sum(0))[None]

    def line(k: Array) -> tuple[Array, Array]:
        return _overlaps(shares[k], shares), (logs[k][None] + logs).max(1)

    owners = xp.where(kept, np.arange(m, dtype=np.int32), STRAY)
    return Forest(owners, shares, *flow.map(line, xp.ones(m, bool)))


def _allowed(forest: Forest, groups: PerSlot) -> PerPair:
    """First the pairs within a group. Then, while sizes are very uneven, the smallest set's.

    The top of the tree would otherwise part a few odd rows from the rest. The rule is that of the
    Genie linkage (Gagolewski, Bartoszuk and Cena 2016).
    """
    xp, pairs, sets = forest.shares.__array_namespace__(), forest.pairs, forest.sets
    within, sizes = pairs & (groups[:, None] == groups[None]), forest.shares.sum(1) * sets
    differences = (abs(sizes[:, None] - sizes[None]) * pairs).sum() / 2
    uneven = differences > rules.UNEVEN * (sets.sum(dtype=sizes.dtype) - 1) * sizes.sum()
    small = sizes <= xp.where(sets, sizes, np.inf).min() * rules.ALIKE
    return xp.where(within.any(), within, pairs & (small[:, None] | ~uneven))


def numbered(owners: Array, weights: PerSlot, places: PerSlot) -> Array:
    """Each component's group, for each row of `owners`. Groups stand by their mean place."""
    xp, slots = weights.__array_namespace__(), np.arange(len(weights), dtype=np.int32)
    members = owners[:, None] == slots[None, :, None]
    masses = members * (weights + TINY)[None, None]
    centres = (masses * places[None, None]).sum(2) / (masses.sum(2) + ~members.any(2))
    # Where no set has two members, a group has its component's place.
    centres = xp.where(members.sum(2).max(1, keepdims=True) > 1, centres, slots[None])
    ranks = xp.argsort(xp.argsort(xp.where(members.any(2), centres, np.inf), stable=True))
    groups = xp.take_along_axis(ranks.astype(np.int32), owners.clip(0), 1)
    return xp.where(owners == STRAY, STRAY, groups)


def tree_of(
    flow: Flow, forest: Forest, groups: PerSlot, weights: PerSlot, places: PerSlot, used: PerSlot
) -> Tree:
    """A tree that has `groups` as a cut. Below its leaves, strays become groups in turn."""
    xp, slots = flow.xp, np.arange(len(weights), dtype=np.int32)

    def merge(state: tuple[Forest, Array, Array]) -> tuple[Forest, Array, Array]:
        forest, levels, overlaps = state
        a, b = forest.closest(_allowed(forest, groups))
        level, new = slots == forest.sets.sum() - 2, forest.merged(a, b)
        levels = xp.where(level[:, None], new.owners[None], levels)
        return new, levels, xp.where(level, forest.overlaps[a, b], overlaps)

    leaves, stray = forest.sets.sum(dtype=np.int32), used & ~forest.sets
    turns = xp.argsort(xp.argsort(xp.where(stray, -weights, np.inf), stable=True))
    counted = stray[None] & (leaves + turns[None] <= slots[:, None])
    levels = xp.where(counted, slots[None], forest.owners[None])
    _, levels, overlaps = flow.repeat(leaves - 1, merge, (forest, levels, weights * np.nan))
    return Tree(numbered(levels, weights, places), overlaps)
