"""A row's true values, given cells that have errors, are censored or are missing.

The cells are taken in one at a time, as by Kalman's filter, and then the censored ones, the least
likely first. After each of those the law is replaced by the normal one of the same moments (Mendell
and Elston 1974). All is therefore exact for a row with at most one. It takes NumPy arrays too.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax.scipy.special
import numpy as np
from jax import lax

from fbstjax.core._marks import Marks
from fbstjax.gaussian.model._scale import Scale

T = TypeVar("T")
LOG_ROOT_TAU = math.log(2 * math.pi) / 2


class Cells(NamedTuple):
    """Each field has the shape (d, rows), after any axis of blocks."""

    values: Any  # at the limit if censored, and 0 if missing
    seen: Any  # 1, or 0 if missing
    variances: Any = None
    low: Any = None
    high: Any = None

    @property
    def sides(self) -> Any:
        """−1 for a value below its limit, 1 for one above, and otherwise 0."""
        if self.low is None:
            return 0 * self.seen
        return self.seen * (self.values >= self.high) - self.seen * (self.values <= self.low)

    def standardised(self, centres: Any, widths: Any) -> "Cells":
        """A censored value is set to its new limit, which rounding might otherwise part it from."""
        xp, sides, widths = self.values.__array_namespace__(), self.sides, widths[:, None]
        values = self.seen * (self.values - centres[:, None]) / widths
        variances = None if self.variances is None else self.variances / widths / widths
        if self.low is None:
            return Cells(values, self.seen, variances)
        low, high = ((end - centres[:, None]) / widths for end in (self.low, self.high))
        values = xp.where(sides < 0, low, xp.where(sides > 0, high, values))
        return Cells(values, self.seen, variances, low, high)


class Noise(NamedTuple):
    """For a draw from one component."""

    row: Any  # (1, d, rows): a draw from it, less its mean
    normals: Any  # (2, d, rows)


class Truth(NamedTuple):
    log_densities: Any  # (m, rows)
    distances: Any  # (m, rows): squared
    means: Any  # (m, d, rows)
    covariances: Any  # (m, d, d, rows)
    scatter: Any = None  # what a draw adds to the means


def on_scale(scale: Scale, x: Any, marks: Marks) -> tuple[Any, Marks]:
    """The rows, with each censored cell at its limit, and their marks."""
    xp, y = x.__array_namespace__(), scale.forward(x)
    if marks.errors is not None:
        marks = marks._replace(errors=marks.errors * scale.slope(x))
    if marks.low is None:
        return y, marks
    low, high = (
        xp.where(xp.isinf(end), end, scale.forward(xp.where(xp.isinf(end), 1, end)))
        for end in marks[2:]
    )
    y = xp.where(x <= marks.low, low, xp.where(x >= marks.high, high, y))
    return y, marks._replace(low=low, high=high)


def cells_of(y: Any, missing: Any, marks: Marks) -> Cells:
    xp = y.__array_namespace__()
    seen = xp.ones(y.shape, bool) if missing is None else ~missing
    variances = None if marks.errors is None else xp.square(xp.where(seen, marks.errors, 0))
    fields = xp.where(seen, y, 0), seen.astype(y.dtype), variances, marks.low, marks.high
    return Cells(*(None if field is None else field.T for field in fields))


def _special(x: Any) -> Any:
    if not isinstance(x, np.ndarray):
        return jax.scipy.special
    from scipy import special

    return special


def _log_chance(z: Any, log: Callable) -> Any:
    """log Φ(z), within 2e-6. JAX's own takes far longer to compile and to run."""
    xp, far = z.__array_namespace__(), z < -10
    near, squares = xp.where(far, 0, z), xp.square(xp.where(far, z, 10))
    series = (1 - (1 - (3 - 15 / squares) / squares) / squares) / xp.sqrt(squares)
    chance = xp.where(far, series, _special(z).erfc(-near / math.sqrt(2)) / 2)
    return log(chance) - xp.where(far, squares / 2 + LOG_ROOT_TAU, 0)


def _in_turn(take: Callable[[Any, T], T], wanted: Any, state: T) -> T:
    if isinstance(wanted, np.ndarray):
        return reduce(lambda old, j: take(j, old), np.flatnonzero(wanted), state)

    def step(j: Any, old: T) -> T:
        return lax.cond(wanted[j], partial(take, j), lambda same: same, old)

    return lax.fori_loop(0, len(wanted), step, state)


def truth_of(
    means: Any, covariances: Any, cells: Cells, noise: Noise | None = None, log: Any = None
) -> Truth:
    """For components of shape (m, d, 1) and (m, d, d, 1), or with a last axis of rows.

    With `noise`, each censored cell is drawn in turn, and `means + scatter` is a draw.
    """
    xp, special, sides = (
        cells.values.__array_namespace__(),
        _special(cells.values),
        cells.sides[None],
    )
    errors = 0 * sides if cells.variances is None else cells.variances[None]
    log, values, columns = log or xp.log, cells.values[None], np.arange(len(cells.values))

    def take(old: Truth, of: Callable, column: Any, on: Any, censored: bool) -> Truth:
        """One cell of each row, which `of` picks from arrays of shape (m, d, rows)."""
        variance = xp.where(on, (of(column) + of(errors)).clip(1e-37), 1)
        root = on / xp.sqrt(variance)
        shift, shrink = (of(values) - of(old.means)) * root, 1.0
        squares = xp.square(shift)
        if not censored:
            term = -(squares + log(variance)) / 2 - LOG_ROOT_TAU
        else:
            inside = -(side := of(sides)) * shift
            term, squares = _log_chance(inside, log), squares * (inside < 0)
            if noise is None:
                ratio = xp.exp(-xp.square(inside) / 2 - LOG_ROOT_TAU - term)
                shift, shrink = side * ratio, (ratio * (ratio + inside)).clip(0, 1)
            else:
                drawn = special.ndtri(special.ndtr(of(noise.normals[1:])) * xp.exp(term))
                shift = xp.where(xp.isfinite(drawn), -side * drawn, shift)
        gain, scatter = column * root[:, None], old.scatter
        if noise is not None:
            recorded = of(scatter + xp.sqrt(errors) * noise.normals[:1])
            scatter = scatter - gain * (recorded * root)[:, None]
        shrunk = gain * (shrink * on)[:, None]
        return Truth(
            old.log_densities + on * term,
            old.distances + squares,
            old.means + gain * shift[:, None],
            old.covariances - gain[:, None] * shrunk[:, :, None],
            scatter,
        )

    def observed(j: Any, old: Truth) -> Truth:
        return take(old, lambda field: field[:, j], old.covariances[:, j], exact[:, j], False)

    def least_likely(_: Any, state: tuple[Truth, Any]) -> tuple[Truth, Any]:
        old, left = state
        variances = xp.where(left, old.covariances[:, columns, columns] + errors, 1).clip(1e-37)
        offsets = sides * (old.means - values)
        first = xp.where(left, offsets * abs(offsets) / variances, np.inf).argmin(1)
        pick = left * (first[:, None] == columns[None, :, None])
        column = (old.covariances * pick[:, None]).sum(2)
        return take(
            old, lambda field: (field * pick).sum(1), column, pick.sum(1), True
        ), left - pick

    zeros, exact = (
        xp.zeros((len(means), sides.shape[2]), sides.dtype),
        cells.seen[None] - abs(sides),
    )
    moments = means + zeros[:, None], covariances + zeros[:, None, None]
    truth = Truth(zeros, zeros, *moments, None if noise is None else noise.row)
    truth = _in_turn(observed, exact[0].any(1), truth)
    if cells.low is None:
        return truth
    rounds = abs(sides).sum(1).max(initial=0) > columns
    return _in_turn(least_likely, rounds, (truth, abs(sides) + zeros[:, None]))[0]
