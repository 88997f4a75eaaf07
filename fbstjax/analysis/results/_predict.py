"""A fit applied to rows, a chunk at a time, in NumPy so that nothing compiles. NaN is a gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fbstjax import _rules as rules
from fbstjax._errors import InputError
from fbstjax.core._marks import PLAIN, Marks
from fbstjax.core._reach import reaches, stray_reaches
from fbstjax.gaussian.model import _filling
from fbstjax.gaussian.model._rows import (
    RowMoments,
    in_user_units,
    joint_of,
    log_joint,
    log_total,
    normalised,
    row_moments,
    scale_of,
    viewed,
)
from fbstjax.gaussian.model._types import Mixture, Model

CHUNK_CELLS = 2**18

Fit = Model | Mixture


@dataclass(frozen=True)
class Marked:
    """Rows with their marks. As an array, it is their values."""

    values: np.ndarray
    marks: Marks

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Marked":
        return Marked(self.values[rows], self.marks.at(rows))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


Rows = np.ndarray | Marked
Some = TypeVar("Some", bound=Rows)


def marked(x: np.ndarray, marks: Marks | None) -> Rows:
    return x if marks is None or marks.plain else Marked(x, marks)


def marks_on(x: Rows) -> Marks:
    return x.marks if isinstance(x, Marked) else PLAIN


def components_of(fit: Fit) -> Mixture:
    return fit.mixture if isinstance(fit, Model) else fit


def is_plain(model: Model) -> bool:
    return bool((model.powers == 1).all() and np.isinf(model.tails))


def chunks(fit: Fit, x: Rows) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
    """Where each chunk lies, its rows, and its gaps if it has any."""
    m, d = components_of(fit).means.shape
    size, start = CHUNK_CELLS // max(m, d), 0
    while start < len(x):
        rows = np.asarray(x[start : start + size], float)
        missing = np.isnan(rows)
        if missing.any() or marks_on(x).of_cells:  # Each row then has a matrix of its own.
            kept = max(4 * size // d, 1)
            rows, missing = rows[:kept], missing[:kept]
        yield slice(start, start + len(rows)), rows, missing if missing.any() else None
        start += len(rows)


def by_chunk(fit: Fit, x: Rows, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`reduce(log joint)` for all rows, in memory that does not grow beyond the answer."""
    marks = marks_on(x)
    fit = fit.mixture if isinstance(fit, Model) and is_plain(fit) and not marks.of_cells else fit
    example = reduce(np.zeros((1, len(components_of(fit).weights))))
    result = np.empty((len(x), *example.shape[1:]), example.dtype)
    for where, rows, missing in chunks(fit, x):
        with np.errstate(all="ignore"):
            joint = log_joint(fit, rows, missing, marks.at(where))
        result[where] = reduce(_checked(joint, where))
    return result


def _checked(joint: np.ndarray, where: slice) -> np.ndarray:
    if not (near := np.isfinite(joint.max(axis=1))).all():
        raise InputError(
            f"the row at index {where.start + near.argmin()} is too far from every component "
            "to have a density in float64"
        )
    return joint


def views(model: Model, x: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each chunk: the log joint on the fitted scale and the squared distances, both of shape
    (rows, m), and each row's number of observed cells."""
    for where, rows, missing in chunks(model, x):
        with np.errstate(all="ignore"):
            seen = viewed(model, rows, missing, marks_on(x).at(where))
            joint = joint_of(model.mixture.weights, float(model.tails), seen, missing, x.shape[1])
        cells = np.full(len(rows), x.shape[1]) if missing is None else (~missing).sum(1)
        yield _checked(joint, where), seen.distances.T, cells


def wild_rows(model: Model, x: Rows) -> np.ndarray:
    """The rows that lie very far from every component, even for its tails."""
    parts = [
        distances.min(1)
        > np.maximum(reaches(cells, rules.WILD), reaches(cells, 0.1 / len(x), model.tails))
        for _, distances, cells in views(model, x)
    ]
    return np.concatenate(parts)


def on_scale(model: Model, x: np.ndarray) -> np.ndarray:
    return x if (model.powers == 1).all() else scale_of(model).forward(x)


def filled(model: Model, x: Rows, rng: np.random.Generator | None = None) -> np.ndarray:
    """The rows on the fitted scale. Each unsure cell is where the row's most probable component
    expects it or, given `rng`, is drawn from the model."""
    y, marks = np.array(on_scale(model, np.asarray(x)), float), marks_on(x)
    gaps = np.flatnonzero(np.isnan(y).any(1) | marks.of_cells)
    for where, rows, missing in chunks(model, x[gaps]):
        variates, nu = None, model.tails
        if rng is not None:
            squares = rng.chisquare(nu + (~np.isnan(rows)).sum(1)) if np.isfinite(nu) else 1
            gumbels = rng.gumbel(size=(len(rows), len(model.mixture.weights)))
            variates = _filling.Variates(
                gumbels, rng.normal(size=(3,) * marks.of_cells + rows.shape), squares
            )
        with np.errstate(all="ignore"):
            y[gaps[where]] = _filling.filled(model, rows, missing, variates, marks.at(gaps[where]))
    return y


def thinned(x: Some, most: int) -> Some:
    """At most so many rows, picked at random but the same each time."""
    return x if len(x) <= most else x[np.random.default_rng(0).choice(len(x), most, replace=False)]  # type: ignore[return-value]


def labels(fit: Fit, x: Rows) -> np.ndarray:
    """Each row's most probable component, or -1 if it has no value."""
    found = by_chunk(fit, x, lambda joint: joint.argmax(axis=1))
    unknown = np.flatnonzero(np.isnan(np.asarray(x)[:, 0]))
    found[unknown[np.isnan(x[unknown]).all(axis=1)]] = -1
    return found


def probabilities(fit: Fit, x: Rows) -> np.ndarray:
    return by_chunk(fit, x, normalised)


def labels_and_confidence(fit: Fit, x: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label and that label's probability."""
    both = by_chunk(fit, x, lambda joint: np.c_[joint.argmax(1), normalised(joint).max(1)])
    return both[:, 0].astype(int), both[:, 1]


def log_densities(fit: Fit, x: Rows) -> np.ndarray:
    return by_chunk(fit, x, log_total)


def summary(model: Model, x: Rows) -> Mixture:
    """The components' weights, means and covariances in the units of x."""
    if is_plain(model):
        return model.mixture
    with np.errstate(all="ignore"):
        limits = stray_reaches((~np.isnan(x)).sum(1), len(x), model.tails)
        parts = [
            row_moments(model, y, gaps, limits[:, at], marks_on(x).at(at))
            for at, y, gaps in chunks(model, x)
        ]
        return in_user_units(model, RowMoments(*map(sum, zip(*parts, strict=True))))
