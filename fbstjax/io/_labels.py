"""The user's rows, with a label and its probability added, as delimited text or a workbook."""

import csv
import io
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from fbstjax._errors import InputError, import_extra
from fbstjax._files import atomic_write
from fbstjax.analysis.inputs._convert import is_frame
from fbstjax.analysis.inputs._table import Table, default_names
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._selection import Selection
from fbstjax.io._layout import Layout, Row
from fbstjax.io._numbers import Cell, is_number, readings
from fbstjax.io._read import Source

WORKBOOK_ROWS = 2**20


def _with_source(result: Selection, x: Any) -> Table:
    """x as a table that also holds every cell of the input."""
    table = x if isinstance(x, Table) else result._conform(x)
    if table._source is not None:
        return table
    if is_frame(x):
        header = [str(name) for name in x.columns]
        rows = [
            [_cell(value) for value in row]
            for row in (x.itertuples(index=False) if hasattr(x, "iloc") else x.iter_rows())
        ]
    else:
        header = list(table.columns)
        rows = [[""] * len(header)] * (len(table) + table.n_dropped)
        for position, values in zip(table.rows, table.values.tolist(), strict=True):
            rows[position] = values
    layout = Layout(header, [Row(line, cells) for line, cells in enumerate(rows)])
    return replace(table, _source=Source(layout, None, "."))


def _cell(value: Any) -> Cell:
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return ""
    return float(value) if isinstance(value, float) else str(value)


def _labelled(result: Selection, table: Table) -> Iterator[list[Cell]]:
    """A header, then every data row. Rows dropped for missing values get empty cells."""
    x, (header, rows) = result._conform(table).values, table._source.layout
    added = np.full((len(rows), 2), np.nan)
    added[table.rows] = np.transpose(_predict.labels_and_confidence(result.mixture, x)).round(6)
    header, extra = header or default_names(len(rows[0].cells)), ["label", "probability"]
    while set(extra) & set(header):
        extra = [f"fbst_{name}" for name in extra]
    yield [*header, *extra]
    for row, pair in zip(rows, added.tolist(), strict=True):
        yield [*row.cells, *map(_cell, pair)]


def _as_text(cell: Cell, decimal: str) -> str:
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    # A leading apostrophe stops a spreadsheet from running the cell as a formula.
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and (cell.lstrip()[:1] == "=" or not is_number(cell)) else cell


def write_delimited(result: Selection, x: Any, file: IO[str], suffix: str = "") -> None:
    """In the dialect of the user's file, so that it opens in the same spreadsheet."""
    table = _with_source(result, x)
    layout, delimiter, decimal = table._source
    if suffix == ".tsv":
        delimiter = "\t"
    elif delimiter not in (",", ";") or len(layout.rows[0].cells) == 1:
        delimiter = ";" if decimal == "," else ","
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_as_text(cell, decimal) for cell in row] for row in _labelled(result, table))


def _write_workbook(result: Selection, x: Any, file: IO[bytes]) -> None:
    openpyxl = import_extra("openpyxl", "excel", "Writing xlsx")
    table = _with_source(result, x)
    if len(table) + table.n_dropped >= WORKBOOK_ROWS:
        raise InputError(f"a sheet holds at most {WORKBOOK_ROWS:,} rows; write the labels as CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet, rows = book.create_sheet("labels"), _labelled(result, table)
    header = next(rows)
    measured = [name in table.columns for name in header]
    comma = table._source.decimal == ","

    def stored(cell: Cell, numeric: bool) -> Any:
        if not isinstance(cell, str) or not cell:
            return None if cell == "" else cell
        if numeric and (number := readings(cell)[comma]) is not None and np.isfinite(number):
            return number
        text = openpyxl.cell.WriteOnlyCell(
            sheet, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", cell)
        )
        text.data_type = "s"
        return text

    sheet.append([stored(name, False) for name in header])
    for row in rows:
        sheet.append(list(map(stored, row, measured)))
    book.save(file)


def write_labels(result: Selection, x: Any, path: str | os.PathLike[str]) -> None:
    """Write the rows of x with two more columns, `label` and its `probability`.

    A frame, or a `Table` from `read_table`, keeps all its columns and rows. A path ending in
    .xlsx gives a workbook, .tsv tabs, and any other CSV. The file is written atomically.
    """
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_workbook(result, x, file)
            return
        text = io.StringIO()
        write_delimited(result, x, text, suffix)
        content = text.getvalue()
        # Excel takes a file without a byte-order mark for a legacy code page.
        file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
