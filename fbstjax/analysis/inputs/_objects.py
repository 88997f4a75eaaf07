"""A frame's cells as Python objects, with the values that their owner sees."""

from typing import Any

import numpy as np


def widened(value: float | np.floating) -> float:
    """A single-precision 0.1 as 0.1, and not as 0.10000000149011612."""
    return float(str(np.float32(value)))


def _from_arrow(scalar: Any) -> Any:
    """As text where Python has no such value, as for the year 10000."""
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):
        import pyarrow as pa

        if pa.types.is_list(scalar.type) or pa.types.is_large_list(scalar.type):
            return list(map(_from_arrow, scalar.values))
        if pa.types.is_struct(scalar.type):
            return {field.name: _from_arrow(scalar[field.name]) for field in scalar.type}
        if pa.types.is_temporal(scalar.type):
            try:
                text = scalar.cast(pa.string()).as_py()
            except ValueError:  # Its time zone is unknown here.
                return scalar.value
            return scalar.value if "out of range" in text else text
        return pa.array([scalar]).to_string()


def python_cells(series: Any) -> list[Any]:
    """The cells of a Narwhals series."""
    import narwhals.stable.v2 as nw

    native = series.to_native()
    if series.implementation.is_polars() and series.dtype in (nw.Date, nw.Datetime):
        years = native.dt.year()
        if years.null_count() > native.null_count():  # Not even Polars can spell these.
            return list(native.to_physical())
        if not years.is_between(1, 9999).all():
            return list(native.cast(str))
    try:
        cells = series.to_list()
    except (OverflowError, ValueError, NotImplementedError):
        if series.implementation.is_pandas_like() and not hasattr(native.dtype, "pyarrow_dtype"):
            return list(native.astype(str))
        return list(map(_from_arrow, series.to_arrow()))
    if series.dtype == nw.Float32:
        return [widened(cell) if isinstance(cell, float) else cell for cell in cells]
    return cells
