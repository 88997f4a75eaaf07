"""Whether a table can be fitted at all, and whether a user's mixture or prior is one."""

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._curves import SIDEWAYS
from fbstjax.analysis.inputs._derived import Grade, derived_columns
from fbstjax.analysis.inputs._gaps import FEW
from fbstjax.analysis.inputs._table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, WIDEST, Table, quoted
from fbstjax.gaussian.model._types import Mixture, Prior
from fbstjax.gaussian.model._units import prior_shapes

FEWEST_FOR_SUBSPACE = 10
COLLINEAR = 1e-6
"""Standardised columns are dependent when some unit combination has a smaller spread."""


def _if_sideways(n: int, d: int) -> str:
    return f". If the table is on its side, {SIDEWAYS}" if d > max(n, 3) else ""


def check_limits(n: int, d: int, widest: int = MAX_COLUMNS) -> None:
    """Refuse a table beyond the stated limits, before memory is taken for it."""
    if n > MAX_ROWS or d > widest or n * d > MAX_CELLS:
        more = f" By default select and decide fit up to {WIDEST:,} measurements in a subspace."
        raise InputError(
            f"the data has {n:,} rows and {d:,} columns; the limits are {MAX_ROWS:,} rows, "
            f"{widest:,} columns and {MAX_CELLS:,} cells.{more * (widest < d <= WIDEST)} "
            "Use a sample, or fewer columns" + _if_sideways(n, d)
        )


def check_wide(table: Table) -> None:
    """Refuse a table that has no leading directions to find."""
    n, d = table.values.shape
    check_limits(n, d, WIDEST)
    if n < FEWEST_FOR_SUBSPACE:
        raise InputError(
            f"too few rows: n = {n} for d = {d:,} column(s); a fit in a subspace needs at least "
            f"{FEWEST_FOR_SUBSPACE}" + _if_sideways(n, d)
        )
    if d <= MAX_COLUMNS:
        check_columns(table)


def check_shape(n: int, d: int, correlations: bool = True) -> None:
    """Refuse too few rows, and tables beyond the stated limits."""
    if d < 1:
        raise InputError("the data has no columns")
    check_limits(n, d)
    if n < (least := d + 1 if correlations else min(d + 1, 3)):
        raise InputError(
            f"too few rows: n = {n} for d = {d} column(s); at least {least} rows are needed"
            + (", or a diagonal covariance" if n >= 3 else "")
            + _if_sideways(n, d)
        )


def _dependent(names: np.ndarray) -> InputError:
    return InputError(
        f"columns {quoted(list(names))} are linearly dependent: one can be computed from the "
        "others. Leave one out with exclude= (--exclude), or choose with columns= (--columns)"
    )


def check_columns(table: Table) -> np.ndarray:
    """Refuse a column that is empty, constant or out of range. Gives each one's precision."""
    x, names, n = np.asarray(table.values, float), np.array(table.columns, dtype=object), len(table)
    seen = n - np.isnan(x).sum(axis=0)
    for few, what in ((seen == 0, "no"), (seen < min(n, FEW), f"fewer than {FEW}")):
        if few.any():
            raise InputError(
                f"column {quoted(list(names[few]))} has {what} values; "
                "leave it out with exclude= (--exclude), or choose with columns= (--columns)"
            )
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    size = np.maximum(-low, high)
    if (huge := size > 1e150).any():
        raise InputError(f"column {quoted(list(names[huge]))} has values beyond 1e150; rescale it")
    rounding = np.finfo(table.values.dtype).eps * size
    extent = high - low
    if (constant := extent <= 4 * rounding).any():
        raise InputError(
            f"column {quoted(list(names[constant]))} is constant; "
            "leave it out with exclude= (--exclude), or choose with columns= (--columns)"
        )
    if (tiny := extent < 1e-140).any():
        raise InputError(f"column {quoted(list(names[tiny]))} varies by under 1e-140; rescale it")
    return rounding


def check_table(table: Table, correlations: bool = True) -> None:
    """Refuse a table whose covariance matrix is singular or out of range."""
    n, d = table.values.shape
    check_shape(n, d, correlations)
    rounding, names = check_columns(table), np.array(table.columns, dtype=object)
    if n <= d:
        return
    if np.isnan(x := table.values.astype(float)).any():
        for column, sources, grade in derived_columns(list(x.T), table.columns):
            if grade == Grade.EXACT:
                raise _dependent(names[sorted([column, *sources])])
        return
    x -= x[0]
    x -= x.mean(axis=0)
    deviations = x.std(axis=0)
    x /= deviations * np.sqrt(n)
    _, spreads, combinations = np.linalg.svd(np.linalg.qr(x, mode="r"))
    weakest = np.abs(combinations[-1])
    if d > 1 and spreads[-1] < max(COLLINEAR, weakest @ (rounding / deviations)):
        raise _dependent(names[weakest > 1e-4])


def check_mixture(mixture: Mixture, name: str = "mixture") -> Mixture:
    """A user's mixture as float64 NumPy arrays."""
    if not isinstance(mixture, Mixture):
        raise InputError(f"{name} must be a fb.Mixture, not a {type(mixture).__name__}")
    weights, means, covariances = (np.asarray(field, float) for field in mixture)
    if (
        means.ndim != 2
        or weights.shape != means.shape[:1]
        or covariances.shape != (*means.shape, means.shape[1])
    ):
        raise InputError(
            f"{name} needs weights (m,), means (m, d) and covariances (m, d, d), "
            f"not {weights.shape}, {means.shape} and {covariances.shape}"
        )
    if not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-5):
        raise InputError(f"the weights of {name} must be non-negative and sum to 1, not {weights}")
    if not (np.isfinite(means).all() and all(map(_is_positive_definite, covariances))):
        raise InputError(f"{name} needs finite means and symmetric positive definite covariances")
    return Mixture(weights, means, covariances)


def check_prior(prior: Prior, d: int) -> Prior:
    """A user's prior as float64 with no component axis."""
    fields = []
    for field, (name, shape) in zip(prior, prior_shapes(d).items(), strict=True):
        value = np.asarray(field, float)
        if not np.isfinite(value).all():
            raise InputError(f"the prior's {name} must be finite")
        if value.ndim == len(shape) + 1 and value.shape[1:] == shape and len(value):
            if (value != value[0]).any():
                raise InputError(
                    f"the test needs an exchangeable prior, but its {name} differs by component; "
                    "only gibbs, em, sem and find_map accept that"
                )
            value = value[0]
        if value.shape != shape:
            raise InputError(f"the prior's {name} must have shape {shape}, not {value.shape}")
        fields.append(value)
    concentration, count, _, degrees, scatter = fields
    if concentration < 1:
        raise InputError("the prior's concentration must be at least 1, or f has no maximum")
    if count < 0:
        raise InputError("the prior's mean_precision must not be negative")
    if scatter.any() and not _is_positive_definite(scatter):
        raise InputError("the prior's scatter must be symmetric and positive definite, or zero")
    if scatter.any() and degrees <= d:
        raise InputError(f"the prior's degrees_of_freedom must exceed d = {d}, or f has no maximum")
    return Prior(*fields)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    """Whether a matrix is symmetric and positive definite, whatever the scales of its axes."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    scale = np.sqrt(np.diag(matrix))
    unit = matrix / scale[:, None] / scale[None]
    return bool(np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 0)
