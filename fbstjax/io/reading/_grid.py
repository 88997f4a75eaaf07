"""From rows of cells, in delimited text or a workbook, to a `Table`."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._cells import with_labels
from fbstjax.analysis.inputs._columns import measurements
from fbstjax.analysis.inputs._limit_cells import with_limits
from fbstjax.analysis.inputs._missing import Missing
from fbstjax.analysis.inputs._parsed import CellError, Parsed
from fbstjax.analysis.inputs._request import Request
from fbstjax.analysis.inputs._spellings import parse_column
from fbstjax.analysis.inputs._table import Table, default_names
from fbstjax.io._source import Source
from fbstjax.io.reading._bulk import NO_BULK, Bulk, split_rest
from fbstjax.io.reading._layout import Layout, find_table, padded
from fbstjax.io.reading._limits import check_cells, count_rows
from fbstjax.io.reading._marks import in_doubt, usual_marks
from fbstjax.io.reading._numbers import Cell, has_units, is_text
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row, rough_values
from fbstjax.io.reading._text import WHITESPACE, Cursor
from fbstjax.io.reading._workbook import as_cell

HEAD_ROWS = 1000
"""The layout and the decimal mark are judged by this many rows."""


class Options(NamedTuple):
    request: Request
    header: bool | None
    decimal: str | None
    fitted: Sequence[str] | None  # the default columns, if the file has a header

    def request_for(self, header: Sequence[str] | None) -> Request:
        by_default = self.request.columns is None and header
        return self.request._replace(columns=self.fitted) if by_default else self.request

    @property
    def wanted(self) -> list[str]:
        columns = self.fitted if self.request.columns is None else self.request.columns
        names = [columns] if isinstance(columns, str | int) else columns
        return [name for name in (() if names is None else names) if isinstance(name, str)]


def _blanked(cells: list[Cell], missing: Missing) -> list[Cell]:
    return ["NA" if missing.has_word(cell) else cell for cell in cells] if missing.words else cells


def _lay_out(
    rows: list[Row], bulk: Bulk, delimiter: str | None, options: Options, notes: list[str]
) -> Layout:
    def unseen(j: int) -> np.ndarray:
        if j not in bulk.columns:
            return np.empty(0)
        column = bulk.columns[j][bulk.taken]
        if column.dtype == object:
            return rough_values([Row(0, [cell]) for cell in column], [0])[:, 0]
        return column

    if options.request.missing.words:
        rows = [Row(line, _blanked(cells, options.request.missing)) for line, cells in rows]
    return find_table(rows, options.header, delimiter == WHITESPACE, options.wanted, notes, unseen)


def _to_table(
    layout: Layout, bulk: Bulk, delimiter: str | None, options: Options, notes: list[str]
) -> tuple[Table, Source]:
    """The table, and a source that lacks only its rows."""
    header, rows, _ = layout
    if not rows:
        raise InputError("the file has no rows of data")
    names = header or list(default_names(len(rows[0].cells)))
    usual, request = usual_marks(rows, HEAD_ROWS, bulk, delimiter), options.request
    split_lines = np.array([row.line for row in rows])
    is_data = bulk.taken.copy() if bulk.columns else np.zeros(rows[-1].line + 1, bool)
    is_data[split_lines] = True
    lines = np.flatnonzero(is_data)
    # A slice copies nothing.
    data = slice(lines[0], lines[-1] + 1) if lines[-1] - lines[0] < len(lines) else lines

    def parse_cells(cells: list[Cell]) -> Parsed:
        if request.coder:
            return with_labels(cells, partial(parse_column, decimal=options.decimal, usual=usual))
        numbers = partial(parse_column, decimal=options.decimal, usual=usual)
        column = with_limits(cells, numbers, numbers(cells))
        if len(column.bad) > len(cells) / 2 and has_units(column.words):
            raise CellError(
                column.bad[0],
                f": {column.words[0]!r} has a unit or a sign beside the number. Write all in one "
                "unit and remove it, set encoding= (--encoding) if it is garbled, or leave the "
                "column out with exclude= (--exclude) or columns= (--columns)",
            )
        return column

    def parse(j: int) -> Parsed:
        cells = [row.cells[j] for row in rows]
        if j not in bulk.columns:
            return parse_cells(cells)
        column = bulk.columns.pop(j)  # Each column is parsed once, so its memory can go.
        if request.coder and column.dtype != object and parse_cells(cells).labels is not None:
            column = np.where(np.isnan(column), "", column.astype(object))
        if column.dtype == object:
            column[split_lines] = cells
            return parse_cells(_blanked(column[data].tolist(), request.missing))
        rows_split = np.searchsorted(lines, split_lines)
        try:
            found = parse_cells(cells)
        except CellError as error:
            error.row = rows_split[error.row]
            raise

        def among_all(part: Parsed, values: np.ndarray) -> Parsed:
            values[split_lines], sides = part.values, None
            if part.sides is not None:
                (sides := np.zeros(len(lines), np.int8))[rows_split] = part.sides
            return part._replace(values=values[data], bad=rows_split[list(part.bad)], sides=sides)

        limited = found.limited and among_all(found.limited, column.copy())
        return among_all(found, column)._replace(limited=limited)

    table = measurements(
        names, parse, options.request_for(header), notes, lines, named=bool(header)
    )
    decimal = options.decimal or ("," if usual == {","} else ".")
    return table, Source(names, list, delimiter, decimal)


def _rows_on(cursor: Cursor, lines: np.ndarray, width: int) -> Iterator[list[Cell]]:
    """The rows of data again, since holding a long file's cells takes ten times its size."""
    is_data = np.zeros(lines[-1] + 1, bool)
    is_data[lines] = True
    for line, cells in copy(cursor).rows():
        if line < len(is_data) and is_data[line]:
            yield padded(cells, width)


def _head(cursor: Cursor) -> list[Row]:
    """Enough rows to judge the layout by, however many comments and blank lines come first."""
    rows, wanted = [], HEAD_ROWS + SAMPLE_ROWS
    for row in filter(attrgetter("width"), cursor.rows()):
        rows.append(row)
        if not (wanted := wanted - (not row.is_comment)):
            break
    return rows


def _check_cells(cursor: Cursor, head: Layout, options: Options) -> None:
    names = head.header or default_names(len(head.rows[0].cells))

    def sample(j: int) -> Parsed:
        words = [row.cells[j] for row in head.rows[:SAMPLE_ROWS] if is_text(row.cells[j])]
        values = rough_values(head.rows[:SAMPLE_ROWS], [j])[:, 0]
        return Parsed(values, range(len(words)), words)

    n_rows = len(head.rows) + count_rows(cursor.text, cursor.position, len(names))
    check_cells(n_rows, names, sample, options.request_for(head.header))


def _split_middle(start: Cursor, head: Layout, options: Options) -> tuple[list[Row], Bulk, Cursor]:
    """The compiled parsers take the head's decimal mark, which later rows may put in doubt."""
    cursor, missing = copy(start), options.request.missing
    usual = usual_marks(head.rows, HEAD_ROWS, NO_BULK, cursor.delimiter)
    marks = {options.decimal} if options.decimal else usual
    rest, bulk = split_rest(cursor, head, marks, missing)
    if not options.decimal and (texts := in_doubt([*head.rows, *rest], HEAD_ROWS, bulk, marks)):
        del rest, bulk
        rest, bulk = split_rest(cursor := copy(start), head, marks, missing, texts)
    return rest, bulk, cursor


def from_text(start: Cursor, options: Options, notes: list[str]) -> Table:
    cursor, bulk = copy(start), NO_BULK
    rows = _head(cursor)
    if cursor.position < len(cursor.text):
        head = _lay_out(rows, bulk, cursor.delimiter, options, [])
        if head.rows:
            _check_cells(cursor, head, options)
            rest, bulk, cursor = _split_middle(cursor, head, options)
            rows += rest
    rows += cursor.rows()
    layout = _lay_out(rows, bulk, cursor.delimiter, options, notes)
    table, source = _to_table(layout, bulk, cursor.delimiter, options, notes)
    again = partial(_rows_on, start, np.asarray(table._lines), len(source.header))
    return replace(table, _source=source._replace(rows=again))


def from_sheet(sheet: dict[int, list[Any]], options: Options, notes: list[str]) -> Table:
    width = max(map(len, sheet.values()), default=0)
    rows = [Row(line, padded(list(map(as_cell, row)), width)) for line, row in sheet.items()]
    layout = _lay_out(rows, NO_BULK, None, options, notes)
    table, source = _to_table(layout, NO_BULK, None, options, notes)
    stored = [padded(sheet[line], len(source.header)) for line in np.asarray(table._lines)]
    return replace(table, _source=source._replace(rows=stored.copy))
