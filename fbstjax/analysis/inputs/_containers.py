"""The names and the masks that a container holds, and that `np.asarray` would lose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax.analysis.inputs._cells import as_float
from fbstjax.analysis.inputs._frames import frame_names, is_frame
from fbstjax.analysis.inputs._table import Table


@dataclass
class NamedRows:
    """Rows that each had names, lined up by them."""

    columns: tuple[str, ...]
    cells: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.cells, dtype=dtype, copy=copy)


def _texts(names: Any) -> tuple[str, ...]:
    """Numbers only count the columns."""
    names = tuple(names) if np.iterable(names) else ()
    return tuple(map(str, names)) if all(isinstance(name, str) for name in names) else ()


def _by_name(row: Any) -> dict[Any, Any]:
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    return dict(row) if hasattr(row, "keys") else {}


def _from_rows(x: Any) -> Any:
    if _texts(_by_name(x[0])) and all(rows := list(map(_by_name, x))):
        names = tuple(dict.fromkeys(name for row in rows for name in row))
        cells = np.array([[row.get(name) for name in names] for row in rows], object)
        return NamedRows(tuple(map(str, names)), cells)
    if isinstance(x[0], np.ma.MaskedArray) and len(set(map(np.shape, x))) == 1:
        return np.ma.stack(x)
    return np.array(x) if isinstance(x[0], np.void) else x


def in_memory(x: Any) -> Any:
    """x in a form that shows its names and its mask, and that can be read more than once."""
    kind = type(x)
    if isinstance(x, list | tuple) and x:
        return _from_rows(x)
    if hasattr(kind, "compute") and hasattr(kind, "columns"):  # Dask
        return x.compute()
    if kind.__name__ == "RecordBatch":
        import pyarrow as pa

        return pa.Table.from_batches([x])
    if hasattr(kind, "struct") and hasattr(getattr(x, "dtype", None), "to_schema"):  # Polars
        return x.struct.unnest()
    return x


def column_names(x: Any) -> tuple[str, ...]:
    """Of what `in_memory` returns. Empty if it has none."""
    if isinstance(x, Table):
        return x.columns if x._named else ()
    if is_frame(x):
        return tuple(frame_names(x))
    if fields := getattr(getattr(x, "dtype", None), "names", None):
        return fields
    if hasattr(type(x), "indexes") and len(dims := tuple(x.dims)) == 2:  # xarray
        labels = x.indexes.get(dims[1])
    else:
        labels = getattr(x, "columns", None) if getattr(x, "ndim", 2) == 2 else None
    name, single = getattr(x, "name", None), getattr(x, "shape", ())[1:] in ((), (1,))
    return _texts(labels) or ((name,) if single and isinstance(name, str) and name else ())


def unmasked(x: Any) -> Any:
    """A masked array with a gap in each masked cell, and anything else as it is."""
    if not isinstance(x, np.ma.MaskedArray):
        return x
    cells, mask, kind = np.asarray(x.data), np.ma.getmaskarray(x), x.dtype.kind
    if kind in "fiu":
        return np.where(mask, np.nan, as_float(cells))
    if kind in "mM":
        return np.where(mask, np.array("NaT", x.dtype), cells)
    return np.where(mask, np.array(None), cells)


def array_columns(x: Any) -> list[np.ndarray]:
    """Of a record array or a plain one."""
    array = np.asanyarray(x)
    if array.dtype.names:
        return [unmasked(array[name]) for name in array.dtype.names]
    return list(np.atleast_2d(np.asarray(unmasked(array)).T))
