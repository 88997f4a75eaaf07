"""The user's rows, with a label and its probability added, as delimited text or a workbook."""

import csv
import datetime
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from fbstjax._errors import InputError, import_extra
from fbstjax._files import atomic_write
from fbstjax.analysis.inputs._frames import frame_names, frame_rows, is_frame
from fbstjax.analysis.inputs._table import Table
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._selection import Selection
from fbstjax.io._source import Source
from fbstjax.io.reading._numbers import is_number, readings

WORKBOOK_ROWS = 2**20

_NOT_IN_XML = "[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"


def _added_columns(result: Selection, x: np.ndarray) -> dict[str, np.ndarray]:
    """What is written beside the user's columns, in order: a number for each row of x."""
    labels, confidence = _predict.labels_and_confidence(result.mixture, x)
    return {"label": labels, "probability": confidence.round(6), "group": result.predict_groups(x)}


def _with_source(result: Selection, x: Any) -> Table:
    """x as a table that also holds every cell of the input."""
    table = x if isinstance(x, Table) else result._conform(x)
    if table._source is not None:
        return table
    if is_frame(x):
        return replace(table, _source=Source(frame_names(x), partial(frame_rows, x)))
    values = np.full((len(table) + table.n_dropped, len(table.columns)), np.nan)
    values[table.rows] = table.values
    return replace(table, _source=Source(table.columns, values.tolist))


def _labelled(result: Selection, table: Table) -> Iterator[Sequence[Any]]:
    """A header, then every data row. Rows dropped for missing values get empty cells."""
    source, added = table._source, _added_columns(result, result._conform(table).values)
    numbers = np.full((len(table) + table.n_dropped, len(added)), np.nan)
    numbers[table.rows] = np.stack(list(added.values()), axis=1)
    names = []
    # A file's own `group` column must not rename `label`, which programs read.
    for together in (["label", "probability"], ["group"]):
        while set(together) & set(source.header):
            together = [f"fbst_{name}" for name in together]
        names += together
    yield [*source.header, *names]
    for cells, extra in zip(source.rows(), numbers, strict=True):
        yield [*map(_plain, cells), *map(_plain, extra.tolist())]


def _plain(value: Any) -> Any:
    """A cell as a built-in type, and as None if it is missing."""
    if isinstance(value, str):
        return value
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return None
    return value.item() if isinstance(value, np.number | np.bool_) else value


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    text = "" if cell is None else str(cell)
    # A leading apostrophe stops a spreadsheet from running the cell as a formula.
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and (text.lstrip()[:1] == "=" or not is_number(text)) else text


def write_delimited(result: Selection, x: Any, file: IO[str], suffix: str = "") -> None:
    """In the dialect of the user's file, so that it opens in the same spreadsheet."""
    table = _with_source(result, x)
    header, _, delimiter, decimal = table._source
    if suffix == ".tsv":
        delimiter = "\t"
    elif delimiter not in (",", ";") or len(header) == 1:
        delimiter = ";" if decimal == "," else ","
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_as_text(cell, decimal) for cell in row] for row in _labelled(result, table))


def delimited_bytes(result: Selection, x: Any, suffix: str = "") -> bytes:
    write_delimited(result, x, text := io.StringIO(), suffix)
    content = text.getvalue()
    # Excel takes a file without a byte-order mark for a legacy code page.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig", "replace")


def _typed(text: str, decimal: str) -> Any:
    """What a cell of delimited text spells, unless that would lose something, as 007 would."""
    if re.fullmatch(rf"-?(0|[1-9]\d{{0,14}})(\{decimal}\d+)?", text, re.ASCII):
        return float(text.replace(decimal, "."))
    if re.fullmatch(r"(19|2\d)\d\d-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", text):
        with suppress(ValueError):
            return (datetime.date if len(text) == 10 else datetime.datetime).fromisoformat(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _fits_a_cell(value: Any) -> bool:
    """Whether a workbook has this type. Its numbers have 15 digits, and its times no zone."""
    if isinstance(value, int):
        return abs(value) < 10**15
    if isinstance(value, float | Decimal):
        return bool(np.isfinite(float(value)))
    times = datetime.date | datetime.time | datetime.timedelta
    zoned, early = getattr(value, "tzinfo", None), getattr(value, "year", 1900) < 1900
    return isinstance(value, times) and not (zoned or early)


def _write_workbook(result: Selection, x: Any, file: IO[bytes]) -> None:
    openpyxl = import_extra("openpyxl", "excel", "Writing xlsx")
    table = _with_source(result, x)
    if len(table) + table.n_dropped >= WORKBOOK_ROWS:
        raise InputError(f"a sheet holds at most {WORKBOOK_ROWS:,} rows; write the labels as CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet, rows = book.create_sheet("labels"), _labelled(result, table)
    header, (_, _, delimiter, decimal) = next(rows), table._source
    measured = [name in table.columns for name in header]

    def as_string(value: Any) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, re.sub(_NOT_IN_XML, " ", str(value)))
        cell.data_type = "s"  # Never a formula.
        return cell

    def stored(value: Any, numeric: bool) -> Any:
        if isinstance(value, str):
            if numeric and (number := readings(value)[decimal == ","]) is not None:
                value = number
            elif delimiter:
                value = _typed(value, decimal)
        if value is None or (isinstance(value, str) and not value):
            return None
        return value if _fits_a_cell(value) else as_string(value)

    sheet.append(list(map(as_string, header)))
    for row in rows:
        sheet.append(list(map(stored, row, measured)))
    book.save(file)


def write_labels(result: Selection, x: Any, path: str | os.PathLike[str]) -> None:
    """Write the rows of x with three more columns: `label`, its `probability`, and `group`.

    A frame, or a `Table` from `read_table`, keeps all its columns and rows. A path ending in
    .xlsx gives a workbook, .tsv tabs, and any other CSV. The file is written atomically.
    """
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_workbook(result, x, file)
        else:
            file.write(delimited_bytes(result, x, suffix))
