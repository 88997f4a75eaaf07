"""Arrays, lists and data frames as a `Table`. pandas and Polars are recognised, not imported."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._columns import Parsed, measurements
from fbstjax.analysis.inputs._table import Columns, Table, default_names, finite_table, pick

_NOT_MEASUREMENTS = ("bool", "cat", "enum", "date", "time", "duration", "period")


def _parse_objects(cells: np.ndarray) -> Parsed:
    values, bad = np.full(len(cells), np.nan), {}
    for row, cell in enumerate(cells):
        if cell is None or str(cell).strip() in ("", "<NA>", "NaT"):
            continue
        try:
            if isinstance(cell, complex) or (isinstance(cell, str) and "_" in cell):
                raise TypeError
            values[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            bad[row] = cell
    return Parsed(values, bad)


def _parse(cells: np.ndarray) -> Parsed:
    if cells.dtype.kind in "fiub":
        return Parsed(_as_float(cells), {})
    return _parse_objects(cells.astype(object))


def _from_frame(frame: Any, columns: Columns, drop_missing: bool) -> Table:
    def parse(j: int) -> Parsed:
        series = frame.iloc[:, j] if hasattr(frame, "iloc") else frame.to_series(j)
        cells = series.to_numpy()
        if columns is None and str(series.dtype).lower().startswith(_NOT_MEASUREMENTS):
            return Parsed(np.full(len(cells), np.nan), dict(enumerate(cells[:1])))
        return _parse(cells)

    names = [str(name) for name in frame.columns]
    if len(frame) == 0:
        return finite_table(np.empty((0, len(names))), names, drop_missing)
    return measurements(names, parse, columns, drop_missing)


def _from_array(x: Any, columns: Columns, drop_missing: bool) -> Table:
    name = getattr(x, "name", None)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise InputError("the rows of x do not all have the same length") from error
    if array.ndim not in (1, 2):
        what = f"shape {array.shape}" if array.ndim else f"a {type(x).__name__}"
        raise InputError(
            f"x must be a dense table of shape (n, d) or a vector, not {what}"
            + ("; for many datasets, use the batch functions" if array.ndim == 3 else "")
        )
    if array.dtype.names:
        fields = array.dtype.names
        return measurements(fields, lambda j: _parse(array[fields[j]]), columns, drop_missing)
    array = array[:, None] if array.ndim == 1 else array
    named = isinstance(name, str) and bool(name) and array.shape[1] == 1
    names = (str(name),) if named else default_names(array.shape[1])
    if array.dtype.kind in "fiub" and columns is None:
        return finite_table(_as_float(array), names, drop_missing, named=named)
    every = range(len(names)) if columns is None else columns
    return measurements(names, lambda j: _parse(array[:, j]), every, drop_missing, named=named)


def _as_float(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == np.float32 else array.astype(float, copy=False)


def as_table(x: Any, columns: Columns = None, drop_missing: bool = False) -> Table:
    """Any supported input as a table of finite numbers."""
    if isinstance(x, Table):
        if columns is None:
            return x
        chosen = pick(x.columns, columns)
        return replace(x, values=x.values[:, chosen], columns=tuple(x.columns[j] for j in chosen))
    if isinstance(x, str | bytes | os.PathLike):
        raise InputError(f"x must be data, not the text {x!r}; to read a file, use fb.read_table")
    if is_frame(x):
        return _from_frame(x, columns, drop_missing)
    return _from_array(x, columns, drop_missing)


def is_frame(x: Any) -> bool:
    """Whether x is a pandas or Polars data frame."""
    return (hasattr(x, "iloc") or hasattr(x, "to_series")) and len(x.shape) == 2
