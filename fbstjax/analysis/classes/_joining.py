"""The tree of mergers of a family's components, and where it is cut."""

import math
from collections.abc import Sequence

import numpy as np

from fbstjax import _rules as rules
from fbstjax.analysis.classes._model import ClassModel
from fbstjax.analysis.results._tree import Forest, Pair, Tree
from fbstjax.gaussian.model._rows import normalised
from fbstjax.gaussian.model._types import Mixture


def tree_of(model: ClassModel, x: np.ndarray) -> Tree:
    """Small sets join first, or one large set would gather the overlapping classes one by one.

    Sets that share no row are joined by the distance between their standardised profiles.
    """
    m, spread = len(model.weights), model.values.std(0)
    scores = (model.values - model.values.mean(0)) / np.where(spread > 0, spread, 1)
    left, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    places = np.c_[1e-6 * np.arange(m), left * sizes]  # Groups are numbered by the first column.
    stand_in = Mixture(model.weights, places, np.tile(np.eye(places.shape[1]), (m, 1, 1)))
    forest = Forest(stand_in, normalised(model._joint(x)[0]), np.arange(m))

    def closeness(pair: Pair) -> float:
        return forest.overlaps[pair] / (
            max(model.weights[list(side)].sum() for side in pair) + 1e-9
        )

    while max(forest.overlaps.values(), default=0) > 1e-100:
        forest.merge(max(forest.overlaps, key=closeness))
    return forest.tree()


def joined(fits: Sequence[ClassModel], tree: Tree, n_rows: int) -> np.ndarray:
    """Each component's group, for the last of the fits of 1, 2, … components.

    Categories that depend on each other within a group give it a tail of further classes, which
    gain too little for BIC. Only then are classes that blend joined, since true ones often do too.
    """
    scores = [fit.log_likelihood - fit.n_parameters * math.log(n_rows) / 2 for fit in fits]
    count = len(tree.cuts)
    if fits[-1]._design.family in ("categorical", "mixed") and max(scores) > scores[-1]:
        while count > 2 and tree.overlaps[count - 2] > rules.BLEND:
            count -= 1
    return tree.cuts[count - 1]
