"""Where the tree of mergers is cut. This summarises a fit: it is no test, and has no α."""

from itertools import product

import numpy as np

from fbstjax import _rules as rules
from fbstjax.analysis.inputs._rounding import recording_step
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._hills import one_hill_gain, valley
from fbstjax.analysis.results._strays import STRAY, stray_components
from fbstjax.analysis.results._tree import Forest, Members, Pair, Tree
from fbstjax.gaussian._views import is_rating
from fbstjax.gaussian.model._types import Mixture, Model

APART = 1e-3
"""Below this overlap no single hill can fit, so none is tried."""
MOST_ROWS = 3000
"""Of each component, so that a small one keeps its rows however many the others have."""


def _sample(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and how many each stands for."""
    if len(x) <= MOST_ROWS:
        return x, np.ones(len(x))
    labels = _predict.labels(model, x)
    sizes = np.bincount(labels)
    own = (np.flatnonzero(labels == k) for k in range(len(sizes)))
    kept = np.concatenate([_predict.thinned(rows, MOST_ROWS) for rows in own])
    return x[kept], np.maximum(sizes / MOST_ROWS, 1)[labels[kept]]


def _stand_ins(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """For an old file that has neither its rows nor its tree. Its model is a plain one."""
    weights, means, covariances = mixture
    noise = np.random.default_rng(0).normal(size=(len(weights), MOST_ROWS, means.shape[1]))
    rows = means[:, None] + noise @ np.linalg.cholesky(covariances).swapaxes(1, 2)
    return np.concatenate(rows), weights.repeat(MOST_ROWS) * len(weights)


def _blends(forest: Forest, pair: Pair) -> bool:
    """Whether two sets share many rows, and have hardly a valley between them."""
    small, large = sorted(forest.mixture.weights[list(side)].sum() + 1e-300 for side in pair)
    least = rules.BLEND * min(small / (small + large) / rules.SHOULDER, 1) ** 0.5
    if (overlap := forest.overlaps[pair]) <= least:
        return False
    direction, members = forest.line(pair), [*pair[0], *pair[1]]
    weights, means, covariances = (field[members] for field in forest.mixture)
    centres, variances = (means - means[0]) @ direction, direction @ covariances @ direction
    return overlap * valley(weights, centres, variances, len(pair[0])) > least


def _side(forest: Forest, own: int, other: int, members: Members) -> Members:
    """A component, with its neighbours if it is small: a bridge would pass for the other's tail."""
    weights, side = forest.mixture.weights, [own]
    while (rest := set(members) - set(side)) and weights[side].sum() < rules.BRIDGE * weights[
        other
    ]:
        side.append(max(sorted(rest), key=lambda k: forest.shared[side, k].sum()))
    return tuple(side)


def _seam_gain(
    forest: Forest, pair: Pair, y: np.ndarray, ratings: np.ndarray, shares: np.ndarray, tails: float
) -> float:
    """How much better one hill fits where two sets meet: at the components that share most rows.

    Whole sets may be rings or arcs, which no straight line parts.
    """
    i, j = max(product(*pair), key=lambda seam: forest.shared[seam])
    sides = _side(forest, i, j, pair[0]), _side(forest, j, i, pair[1])
    line, offsets = forest.line(sides), y - forest.mixture.means[i]
    along, rated = offsets @ line, offsets @ (line * ratings)
    own = np.stack([shares[:, list(side)].sum(1) for side in sides], axis=1)
    # A rating's ends hold all that lies beyond them, so its sharp edges are no sign of a flat hill.
    flat = own.sum(1) @ np.square(rated) <= own.sum(1) @ np.square(along - rated)
    return one_hill_gain(along, own, tails, flat)


def join(
    model: Model, x: np.ndarray | None, n: int, given: np.ndarray | None = None
) -> tuple[np.ndarray, Tree]:
    """Each component's group or STRAY, and a tree with those groups as one of its cuts.

    Unless the groups are `given`, every merger up to the last of sets that blend is made. The cut
    then goes on to where the seams' gains add up to most, so that the clear links of a chain carry
    a doubtful one.
    """
    rows, counts = _stand_ins(model.mixture) if x is None else _sample(model, x)
    # Gaps are drawn, or the rows that have them would make any two components seem to overlap.
    y = _predict.filled(model, rows, np.random.default_rng(0))
    shares = _predict.probabilities(model._replace(powers=np.ones(y.shape[1])), y) * counts[:, None]
    stray = stray_components(model.mixture, n) if given is None else given == STRAY
    forest = Forest(model.mixture, shares, np.flatnonzero(~stray))
    if given is not None:
        while within := [(a, b) for a, b in forest.overlaps if given[a[0]] == given[b[0]]]:
            forest.merge(forest.closest(within))
        tree = forest.tree()
        tree.cuts[given.max()] = given
        return given, tree
    mergers: list[Pair] = []
    blended = 0
    while forest.overlaps and max(forest.overlaps.values()) > APART:
        mergers.append(pair := forest.closest(list(forest.overlaps)))
        blended = len(mergers) if _blends(forest, pair) else blended
        forest.merge(pair)
    with np.errstate(all="ignore"):
        spans, steps = np.fmax.reduce(rows) - np.fmin.reduce(rows), [*map(recording_step, rows.T)]
    ratings = np.array([*map(is_rating, spans, steps)])
    gains = [_seam_gain(forest, p, y, ratings, shares, model.tails) for p in mergers[blended:]]
    made, tree = blended + int(np.r_[rules.SEAM_MARGIN, np.cumsum(gains)].argmax()), forest.tree()
    return tree.cuts[(~stray).sum() - made - 1], tree
