"""The rows from which an eager fit's groups are found."""

from typing import Any

import numpy as np

from fbstjax.analysis.inputs._rounding import recording_step
from fbstjax.analysis.results import _predict
from fbstjax.analysis.run._flow import Eager
from fbstjax.engine._tree import Tree
from fbstjax.gaussian._views import is_rating
from fbstjax.gaussian.groups import _cut
from fbstjax.gaussian.model._types import Mixture, Model

MOST_ROWS = 3000
"""Of each component, so that a small one keeps its rows however many the others have."""


def _sample(model: Model, x: _predict.Rows) -> tuple[_predict.Rows, np.ndarray]:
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


def join(
    model: Model, x: _predict.Rows | None, n: int, given: np.ndarray | None = None
) -> tuple[np.ndarray, Tree]:
    """Each component's group or STRAY, unless they are `given`, and a tree with that cut."""
    rows, counts = _stand_ins(model.mixture) if x is None else _sample(model, x)
    with np.errstate(all="ignore"):
        cells, weights = np.asarray(rows), _predict.marks_on(rows).weights
        counts = counts if weights is None else counts * weights
        spans, steps = (
            np.fmax.reduce(cells) - np.fmin.reduce(cells),
            [*map(recording_step, cells.T)],
        )
        y = _predict.filled(model, rows, np.random.default_rng(0))
        seen = _cut.Rows._make([y, counts, np.array(steps), is_rating(spans, np.array(steps))])
        marks: tuple[Any, Any] = np.ones(len(model.mixture.weights), bool), given
        count, tree = _cut.join(Eager(1), model, seen, n, *marks)
    cuts = np.array(tree.cuts, int)
    cuts[count - 1] = cuts[count - 1] if given is None else given
    return cuts[count - 1].copy(), Tree(cuts, tree.overlaps)
