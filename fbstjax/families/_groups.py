"""The groups of a family other than the Gaussian."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._flow import Flow
from fbstjax.engine._family import PerSlot
from fbstjax.engine._tree import Tree, forest_of, tree_of


def has_tail(gaps: Array, added: ArrayLike, n: int) -> Array:
    """Whether BIC would stop at fewer classes. `gaps` are what each further class gained, or NaN.

    Categories that depend on each other within a group give it such a tail of further classes.
    """
    xp = gaps.__array_namespace__()
    return (xp.nan_to_num(gaps - added * math.log(n) / 2)[::-1].cumsum() < 0).any()


def join(
    flow: Flow, joint: Array, weights: PerSlot, used: PerSlot, tail: ArrayLike
) -> tuple[Array, Tree]:
    """The number of groups, and the tree. True classes often blend, so only a `tail` is joined."""
    xp, slots = flow.xp, np.arange(len(weights), dtype=np.int32)
    forest = forest_of(flow, joint, xp.ones(len(joint), joint.dtype), used)
    tree = tree_of(flow, forest, xp.asarray(slots), weights, xp.asarray(slots, weights.dtype), used)
    most = used.sum(dtype=np.int32)
    apart = (slots < most - 1) & ~(tail & (tree.overlaps > rules.BLEND) & (slots > 0))
    return xp.where(apart, slots + 2, 1).max(), tree
