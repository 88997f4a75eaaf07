"""The groups of a family other than the Gaussian."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._flow import Flow
from fbstjax.engine._family import PerSlot
from fbstjax.engine._tree import Forest, Tree, forest_of, tree_of


def has_tail(gaps: Array, added: ArrayLike, n: ArrayLike) -> Array:
    """Whether BIC would stop at fewer classes. `gaps` are what each further class gained, or NaN.

    Categories that depend on each other within a group give it such a tail of further classes.
    """
    xp = gaps.__array_namespace__()
    return (xp.nan_to_num(gaps - added * xp.log(n) / 2)[::-1].cumsum() < 0).any()


def join(
    flow: Flow, joint: Array, counts: Array, weights: PerSlot, used: PerSlot, tail: ArrayLike
) -> tuple[Array, Tree]:
    """The number of groups, and the tree. True classes often blend, so only a `tail` is joined."""
    leaves = forest_of(flow, joint, counts, used)

    def step(forest: Forest) -> tuple[Forest, None, Array]:
        a, b = forest.closest(forest.pairs)
        blends = (forest.sets.sum() > 2) & (forest.overlaps[a, b] > rules.BLEND) & tail
        return flow.when(blends, lambda: forest.merged(a, b), forest), None, ~blends

    cut, places = flow.until(step, leaves)[0], flow.xp.arange(len(weights), dtype=weights.dtype)
    return cut.sets.sum(dtype=np.int32), tree_of(flow, leaves, cut.owners, weights, places, used)
