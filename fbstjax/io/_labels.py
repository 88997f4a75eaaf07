"""The user's rows, with a label and its probability added, as delimited text or a workbook."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from fbstjax._errors import InputError, import_extra
from fbstjax._files import atomic_write
from fbstjax.analysis import _predict
from fbstjax.analysis._inputs import as_table
from fbstjax.analysis._selection import Selection
from fbstjax.analysis._table import Table, default_names
from fbstjax.io._numbers import Cell, is_number, readings

WORKBOOK_ROWS = 2**20


def _labelled(result: Selection, table: Table) -> Iterator[list[Cell]]:
    """A header, then every data row. Rows dropped for missing values get empty cells."""
    x = result._conform(table)
    labels, probabilities = (
        _predict.labels(result.mixture, x),
        _predict.confidence(result.mixture, x),
    )
    added = zip(
        table.rows.tolist(), labels.tolist(), np.round(probabilities, 6).tolist(), strict=True
    )
    if table._source is None:
        header, rows = list(table.columns), _with_gaps(table)
    else:
        header, source = table._source.layout
        header, rows = (
            header or list(default_names(len(source[0].cells))),
            (r.cells for r in source),
        )
    extra = ["label", "probability"]
    while set(extra) & set(header):
        extra = [f"fbst_{name}" for name in extra]
    yield [*header, *extra]
    upcoming = next(added, None)
    for position, cells in enumerate(rows):
        if upcoming and upcoming[0] == position:
            yield [*cells, float(upcoming[1]), upcoming[2]]
            upcoming = next(added, None)
        else:
            yield [*cells, "", ""]


def _with_gaps(table: Table) -> Iterator[list[Cell]]:
    """An array's rows, with an empty one in place of each that was dropped."""
    kept = dict(zip(table.rows.tolist(), table.values, strict=True))
    for position in range(len(table) + table.n_dropped):
        yield (
            kept[position].astype(float).tolist() if position in kept else [""] * len(table.columns)
        )


def _as_text(cell: Cell, decimal: str) -> str:
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    # A leading apostrophe stops a spreadsheet from running the cell as a formula.
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and (cell.lstrip()[:1] == "=" or not is_number(cell)) else cell


def write_delimited(result: Selection, table: Table, file: IO[str], suffix: str = "") -> None:
    """In the dialect of the user's file, so that it opens in the same spreadsheet."""
    decimal = table._source.decimal if table._source else "."
    delimiter = table._source.delimiter if table._source else None
    if suffix == ".tsv":
        delimiter = "\t"
    elif delimiter not in (",", ";") or len(table._source.layout.rows[0].cells) == 1:
        delimiter = ";" if decimal == "," else ","
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerows([_as_text(cell, decimal) for cell in row] for row in _labelled(result, table))


def _write_workbook(result: Selection, table: Table, file: IO[bytes]) -> None:
    openpyxl = import_extra("openpyxl", "excel", "Writing xlsx")
    if len(table) + table.n_dropped >= WORKBOOK_ROWS:
        raise InputError(f"a sheet holds at most {WORKBOOK_ROWS:,} rows; write the labels as CSV")
    book = openpyxl.Workbook(write_only=True)
    sheet, rows = book.create_sheet("labels"), _labelled(result, table)
    header = next(rows)
    measured = [name in table.columns for name in header]
    comma = bool(table._source and table._source.decimal == ",")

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

    A `Table` from `read_table` keeps all its file's columns and rows. A path ending in .xlsx gives
    a workbook, .tsv tabs, and any other CSV. The file is written atomically.
    """
    table, suffix = as_table(x), Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_workbook(result, table, file)
            return
        text = io.StringIO()
        write_delimited(result, table, text, suffix)
        content = text.getvalue()
        # Excel takes a file without a byte-order mark for a legacy code page.
        file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
