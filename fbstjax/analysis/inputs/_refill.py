"""Filled-in values put back into a copy of the container that they came from."""

from dataclasses import replace
from typing import Any

import numpy as np

from fbstjax.analysis.inputs._containers import column_names, in_memory
from fbstjax.analysis.inputs._frames import frame_names, is_frame
from fbstjax.analysis.inputs._request import distinct_names
from fbstjax.analysis.inputs._table import Table


def _series(series: Any, values: np.ndarray, gaps: np.ndarray) -> Any:
    """A Narwhals series as a native one. Whole numbers become floats, as a mean is seldom whole."""
    import narwhals.stable.v2 as nw

    native = series.to_native()
    if series.implementation.is_pandas_like():
        pandas = nw.get_native_namespace(series)
        if series.dtype == nw.Duration:
            fill = pandas.to_timedelta(np.where(gaps, values, 0).round(), unit="ns")
            return native.mask(gaps, pandas.Series(fill, native.index).astype(native.dtype))
        dtype = native.dtype if series.dtype.is_float() else float
        return pandas.Series(values, native.index, name=native.name).astype(dtype)
    new = nw.new_series(series.name, values, backend=series.implementation)
    if series.dtype == nw.Duration:
        fill = new.round().cast(nw.Int64).cast(nw.Duration("ns")).dt.total_nanoseconds()
        unit = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[series.dtype.time_unit]
        return series.zip_with(~series.is_null(), (fill // unit).cast(series.dtype)).to_native()
    return (new.cast(series.dtype) if series.dtype.is_float() else new).to_native()


def _frame(x: Any, table: Table, gaps: np.ndarray) -> Any:
    import narwhals.stable.v2 as nw

    names, pandas = distinct_names(frame_names(x)), nw.dependencies.is_pandas_like_dataframe(x)
    result = x.copy() if pandas else nw.from_native(x, eager_only=True).clone()
    for j in np.flatnonzero(gaps.any(axis=0)):
        at = names.index(table.columns[j])
        old = nw.from_native(x.iloc[:, at], series_only=True) if pandas else result[:, at]
        new = _series(old, np.ascontiguousarray(table.values[:, j]), gaps[:, j])
        if pandas:
            result.isetitem(at, new.array)
        else:
            result = result.with_columns(nw.from_native(new, series_only=True).alias(old.name))
    return result if pandas else result.to_native()


def refilled(x: Any, table: Table, gaps: np.ndarray) -> Any:
    """x with the table's values in the cells that `gaps` marks. Lists come back as arrays."""
    if isinstance(x := in_memory(x), Table):
        values = x.values.copy()
        values[:, [x.columns.index(name) for name in table.columns]] = table.values
        return replace(x, values=values, _source=None)  # The file's cells still have the gaps.
    if is_frame(x):
        return _frame(x, table, gaps)
    if hasattr(type(x), "to_frame"):
        import narwhals.stable.v2 as nw

        if isinstance(series := nw.from_native(x, series_only=True, pass_through=True), nw.Series):
            return _series(series, table.values[:, 0], gaps[:, 0])
    if isinstance(x, np.ndarray) and x.dtype.names:
        filled = {table.columns[j] for j in np.flatnonzero(gaps.any(axis=0))}
        kinds = {name: x.dtype[name] for name in x.dtype.names}
        whole = {name for name in filled if kinds[name].kind in "iub"}
        records = x.astype([(name, float if name in whole else kinds[name]) for name in kinds])
        for j in np.flatnonzero(gaps.any(axis=0)):
            records[table.columns[j]][gaps[:, j]] = table.values[gaps[:, j], j]
        return records
    if len(names := column_names(x)) > 1 and set(table.columns) <= set(names):
        cells = np.array(x)
        cells[:, [names.index(name) for name in table.columns]] = table.values
        return cells.astype(float) if len(names) == len(table.columns) else cells
    return table.values.reshape(np.shape(x))
