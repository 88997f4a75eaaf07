"""A user's file as a `Table`."""

import io
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError, check_sizes
from fbstjax.analysis.inputs._columns import Parsed, measurements
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import MAX_ROWS, Columns, Table, default_names
from fbstjax.io._layout import SAMPLE_ROWS, Layout, find_table
from fbstjax.io._numbers import has_units, marks_shown, parse_column, readings
from fbstjax.io._text import WHITESPACE, decode, split_text
from fbstjax.io._workbook import read_workbook

MAX_BYTES = 10**9

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "Parquet; read it with pandas or Polars and pass the frame",
    b"%PDF": "a PDF; save the table as xlsx or CSV",
}


class Source(NamedTuple):
    """A file's cells and dialect, kept so that labels can be written beside the user's rows."""

    layout: Layout
    delimiter: str | None
    decimal: str


def _bytes(source: str | os.PathLike[str] | IO[Any]) -> bytes:
    too_large = InputError(
        f"the file is larger than the limit of {MAX_BYTES / 1e9:g} GB; pass an array"
    )
    if isinstance(source, str | os.PathLike) and source != "-":
        try:
            if Path(source).stat().st_size > MAX_BYTES:
                raise too_large
            with open(source, "rb") as opened:
                return _bytes(opened)
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror}") from error
    file = sys.stdin.buffer if isinstance(source, str) else source
    if not hasattr(file, "read"):
        raise InputError(
            f"source must be a path, '-' or an open file, not a {type(source).__name__}"
        )
    chunks, size = [], 0
    while chunk := file.read(2**24):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        if (size := size + len(chunk)) > MAX_BYTES:
            raise too_large
    return b"".join(chunks)


def refuse_unused(kind: str, **options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{' and '.join(given)} cannot be applied to {kind}")


def _usual_marks(layout: Layout, delimiter: str | None) -> set[str]:
    """The decimal marks that the file shows, or that its delimiter implies."""
    columns = zip(*(row.cells for row in layout.rows[: 5 * SAMPLE_ROWS]), strict=True)
    shown = set().union(*(marks_shown([readings(cell) for cell in column]) for column in columns))
    if shown or delimiter == ",":
        return shown or {"."}
    has_commas = any(
        "," in str(cell)
        for row in layout.rows[:SAMPLE_ROWS]
        for cell in row.cells
        if readings(cell).point
    )
    # Beside semicolons, 1.234 may well be a thousand and more.
    semicolons = delimiter == ";" and len(layout.rows[0].cells) > 1
    return set() if has_commas or semicolons else {"."}


def _to_table(
    source: Source, decimal: str | None, columns: Columns, drop_missing: bool, notes: list[str]
) -> Table:
    header, rows = source.layout
    if not rows:
        raise InputError("the file has no rows of data")
    names = header or list(default_names(len(rows[0].cells)))
    lines, usual = (
        np.array([row.line for row in rows]),
        _usual_marks(source.layout, source.delimiter),
    )

    def parse(j: int) -> Parsed:
        def where(row: int) -> str:
            return f"line {lines[row]}, column {names[j]!r}"

        column = parse_column([row.cells[j] for row in rows], decimal, usual, where)
        if len(column.bad) > len(rows) / 2 and has_units(list(column.bad.values())):
            row, cell = next(iter(column.bad.items()))
            raise InputError(
                f"{where(row)}: {cell!r} has a unit after the number. Remove the units, or choose "
                "other columns with columns= (--columns)"
            )
        return column

    table = measurements(names, parse, columns, drop_missing, notes, lines, named=bool(header))
    return replace(
        table, _source=source._replace(decimal=decimal or ("," if usual == {","} else "."))
    )


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    columns: Columns = None,
    drop_missing: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    sheet: str | None = None,
) -> Table:
    """Read delimited text, xlsx or npy. The format is told from the content, not the name.

    Whatever is left as None is detected. Where a file could be read in two ways, the error names
    the option that settles it. Whatever is skipped is listed in the table's `notes`.

    Args:
        source: A path, "-" for standard input, or an open file.
        columns: Names, or positions from 0. By default, all but text and row numbers.
        drop_missing: Leave out rows with an empty cell, and count them, instead of refusing.
        delimiter: One character, "tab" or "space" (any run of white space).
        decimal: "." or ",".
        encoding: Any name that Python knows.
        header: Whether the table has a row of names.
        skip_rows: Lines to ignore at the top.
        sheet: The name of a workbook's sheet.
    """
    return read_file(
        source, columns, drop_missing, delimiter, decimal, encoding, header, skip_rows, sheet
    )


def read_file(
    source: str | os.PathLike[str] | IO[Any],
    columns: Columns,
    drop_missing: bool,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    header: bool | None,
    skip_rows: int,
    sheet: str | None,
    fitted: Sequence[str] | None = None,
) -> Table:
    """`read_table`, with `fitted` as the default columns of a file that has a header."""
    check_sizes(skip_rows=(skip_rows, 0))
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    raw, notes = _bytes(source), list[str]()
    for magic, what in _UNSUPPORTED.items():
        if raw.startswith(magic):
            raise InputError(f"the file is {what}")

    if raw.startswith(b"\x93NUMPY"):
        options = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "sheet": sheet}
        refuse_unused("an npy file", header=header, skip_rows=skip_rows or None, **options)
        try:
            array = np.load(io.BytesIO(raw), allow_pickle=False)
        except Exception as error:  # NumPy's header parser raises many kinds.
            raise InputError(
                f"the npy file is damaged, or holds pickled objects: {error}"
            ) from error
        return as_table(array, columns, drop_missing)

    if raw.startswith(b"PK\x03\x04"):
        refuse_unused("a workbook", delimiter=delimiter, encoding=encoding)
        rows = [row for row in read_workbook(raw, sheet, notes) if row.line > skip_rows]
    else:
        refuse_unused("a text file", sheet=sheet)
        text = decode(raw, encoding, notes)
        if text.count("\n") > 2 * MAX_ROWS:
            raise InputError(f"the file has more rows than the limit of {MAX_ROWS:,}")
        rows, delimiter = split_text(text, delimiter, decimal, skip_rows)
    layout = find_table(rows, header, delimiter == WHITESPACE, notes)
    if columns is None and layout.header:
        columns = fitted
    return _to_table(Source(layout, delimiter, "."), decimal, columns, drop_missing, notes)
