"""Files whose columns have types, so that there is no layout to find: npy, Parquet, SPSS, Stata."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._cells import parse_cells
from fbstjax.analysis.inputs._columns import Request, measurements
from fbstjax.analysis.inputs._convert import from_array
from fbstjax.analysis.inputs._frames import frame_names, frame_rows, from_frame
from fbstjax.analysis.inputs._table import MAX_ROWS, Table
from fbstjax.io._source import Source


@contextmanager
def _reading(kind: str, fault: str = "damaged") -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library raises many kinds.
        raise InputError(f"the {kind} file is {fault}: {error}") from error


def _check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the file has more rows than the limit of {MAX_ROWS:,}")
    if not count:
        raise InputError("the file has no rows of data")


def _npy(raw: bytes, request: Request, _: Sequence[str] | None) -> Table:
    with _reading("npy", "damaged, or holds pickled objects"):
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    return from_array(array, request)


def _or_fitted(request: Request, fitted: Sequence[str] | None) -> Request:
    return request._replace(columns=fitted) if request.columns is None else request


def _parquet(raw: bytes, request: Request, fitted: Sequence[str] | None) -> Table:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    with _reading("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        _check_rows(file.metadata.num_rows)
        frame = file.read()
    table = from_frame(frame, _or_fitted(request, fitted))
    return replace(table, _source=Source(frame_names(frame), partial(frame_rows, frame)))


def _statistics(kind: str, raw: bytes, request: Request, fitted: Sequence[str] | None) -> Table:
    """The library turns the values that the file declares missing into None, and dates to dates."""
    library = import_extra("pyreadstat", kind.lower(), f"Reading {kind} files")
    with _reading(kind):
        read = library.read_sav if kind == "SPSS" else library.read_dta
        data, _ = read(io.BytesIO(raw), output_format="dict")
    names, columns = list(data), [np.array(cells, object) for cells in data.values()]
    _check_rows(len(columns[0]) if columns else 0)
    request = _or_fitted(request, fitted)
    table = measurements(names, lambda j: parse_cells(columns[j], request), request)
    return replace(table, _source=Source(names, partial(zip, *columns)))


READERS: dict[str, Callable[[bytes, Request, Any], Table]] = {
    "npy": _npy,
    "Parquet": _parquet,
    "SPSS": partial(_statistics, "SPSS"),
    "Stata": partial(_statistics, "Stata"),
}
