"""The groups of an eager fit of a family."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbstjax.analysis.classes._model import ClassModel
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._flow import Eager
from fbstjax.engine._tree import Tree
from fbstjax.families._groups import has_tail, join


def joined(
    model: ClassModel,
    x: np.ndarray,
    steps: Sequence[tuple[float, int]],
    weights: np.ndarray | None = None,
) -> tuple[int, Tree]:
    """The number of groups, and the tree. `steps` has each further class's gap and parameters."""
    counts = model._design.unit_weights(x, weights)
    fit: tuple[Any, Any, Any, Any] = (
        model._joint(x)[0],
        counts,
        model.weights,
        np.ones(len(model.weights), bool),
    )
    gaps, added = np.reshape(steps, (-1, 2)).T
    tail = model._design.family in ("categorical", "mixed") and has_tail(gaps, added, counts.sum())
    with np.errstate(all="ignore"):
        count, (cuts, overlaps) = join(Eager(1), *fit, np.bool_(tail))
    return int(count), Tree(cuts.astype(int), overlaps)


def step_of(null: ClassModel, fit: ClassModel, replicates: Replicates) -> tuple[float, int]:
    return replicates.observed, fit.n_parameters - null.n_parameters
