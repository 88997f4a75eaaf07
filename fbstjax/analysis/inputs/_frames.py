"""Data frames of any library that Narwhals knows. It is imported only when one may be at hand."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._cells import parse_cells
from fbstjax.analysis.inputs._columns import measurements
from fbstjax.analysis.inputs._objects import python_cells
from fbstjax.analysis.inputs._parsed import KEPT_WORDS, Parsed, unread
from fbstjax.analysis.inputs._request import Request
from fbstjax.analysis.inputs._roles import declared_roles
from fbstjax.analysis.inputs._table import Table, make_table

ROWS_AT_ONCE = 2**14


def is_frame(x: Any) -> bool:
    """Whether x is a data frame whose rows are in memory."""
    if not hasattr(type(x), "columns") or isinstance(x, Table):
        return False
    import narwhals.stable.v2 as nw

    if nw.dependencies.is_into_dataframe(x):
        return True
    if hasattr(x, "collect"):
        raise InputError(f"x is a {type(x).__name__}, which holds no rows yet; collect it first")
    return False


def _wrap(x: Any) -> tuple[Any, list[str]]:
    """The frame and its column names, as text."""
    import narwhals.stable.v2 as nw

    if nw.dependencies.is_pandas_like_dataframe(x):
        # Narwhals needs distinct names, which pandas does not.
        distinct = x.set_axis([str(j) for j in range(x.shape[1])], axis=1)
        return nw.from_native(distinct, eager_only=True), [str(name) for name in x.columns]
    try:
        frame = nw.from_native(x, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError("two columns have the same name; rename one") from error
    return frame, frame.columns


def _is_arrow_decimal(series: Any) -> bool:
    """Narwhals knows only one of Arrow's four widths."""
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return str(native.type).startswith("decimal")
    return str(getattr(native.dtype, "pyarrow_dtype", "")).startswith("decimal")


def _is_numeric(series: Any) -> bool:
    return series.dtype.is_numeric() or _is_arrow_decimal(series)


def _floats(series: Any) -> np.ndarray:
    import narwhals.stable.v2 as nw

    if _is_arrow_decimal(series):  # Arrow's direct cast often misses the nearest float.
        return series.to_arrow().cast("string").cast("float64").to_numpy(zero_copy_only=False)
    try:
        return (series if series.dtype == nw.Float32 else series.cast(nw.Float64)).to_numpy()
    except ValueError:  # Arrow will not round an integer above 2⁵³.
        values = np.full(len(series), np.nan)
        values[~series.is_null().to_numpy()] = series.drop_nulls().to_numpy()
        return values


def _parse(series: Any, request: Request, asked: bool) -> Parsed:
    import narwhals.stable.v2 as nw

    dtype = series.dtype
    if _is_numeric(series):
        column = parse_cells(_floats(series), request)
        if dtype.is_integer() and not asked:
            n_long = np.count_nonzero(np.abs(column.values) > 2**53)
            if n_long > (len(series) - series.null_count()) / 2:
                return unread("identifiers or times, of 16 digits or more")
        return column
    if asked and dtype == nw.Duration:
        return parse_cells(series.to_numpy(), request)
    if request.coder and dtype in (nw.Categorical, nw.Enum, nw.Boolean):
        column = parse_cells(np.fromiter(python_cells(series), object, len(series)), request)
        declared = [] if dtype == nw.Boolean else series.cat.get_categories().to_list()
        if column.labels is None:  # Its numbers are declared to be categories.
            cells = column.values.tolist()
            spelled = [None if np.isnan(value) else f"{value:.15g}" for value in cells]
            column = column._replace(labels=np.array(spelled, object))
        return column._replace(order=[str(level).removesuffix(".0") for level in declared])
    if dtype in (nw.Object, nw.String) or asked:
        return parse_cells(np.fromiter(python_cells(series), object, len(series)), request)
    if dtype == nw.Unknown and series.implementation.is_pandas_like():
        return parse_cells(series.to_numpy(), request)
    return unread(
        "not numbers",
        python_cells(series.head(KEPT_WORDS if dtype in (nw.Categorical, nw.Enum) else 20)),
    )


def parse_frame_column(x: Any, request: Request, asked: bool) -> Parsed:
    """The column of a frame that has only one."""
    return _parse(_wrap(x)[0][:, 0], request, asked)


def from_frame(x: Any, request: Request) -> Table:
    frame, names = _wrap(x)
    if len(frame) == 0:
        return make_table(np.empty((0, len(names))), names, request.drop_missing)
    declared = declared_roles(names, x.schema if frame.implementation.is_pyarrow() else None)

    series = list(frame.iter_columns())  # Each lookup by position would go through all names.

    def parse(j: int) -> Parsed:
        asked = request.asks_for(names, j)
        if j in declared and not asked:
            return unread(declared[j])
        return _parse(series[j], request, asked)

    return measurements(names, parse, request)


def unwrap_series(x: Any) -> Any:
    """A numeric series as floats, since NumPy has no type for some, and anything else as it is."""
    if not hasattr(type(x), "to_frame"):
        return x
    import narwhals.stable.v2 as nw

    series = nw.from_native(x, series_only=True, pass_through=True)
    return _floats(series) if isinstance(series, nw.Series) and _is_numeric(series) else x


def frame_names(x: Any) -> list[str]:
    return _wrap(x)[1]


def frame_rows(x: Any) -> Iterator[Sequence[Any]]:
    """Each row as Python objects."""
    frame = _wrap(x)[0]
    for start in range(0, len(frame), ROWS_AT_ONCE):
        part = frame[start : start + ROWS_AT_ONCE]
        yield from zip(*map(python_cells, part.iter_columns()), strict=True)
