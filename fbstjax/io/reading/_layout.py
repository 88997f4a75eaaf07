"""Finds the table among a file's rows: titles above it, its header, and totals or notes below."""

from collections import Counter
from collections.abc import Collection
from itertools import dropwhile, islice
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.io.reading._footer import Unseen, footer_start
from fbstjax.io.reading._header import (
    Shape,
    first_data_row,
    first_row_is_header,
    is_rule,
    names_in,
    names_quantities,
    patterns_of,
    pick_header,
)
from fbstjax.io.reading._numbers import Cell, is_number
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row, as_name, leading


class Layout(NamedTuple):
    """The names, if there are any, and the data rows, all of one width."""

    header: list[str] | None
    rows: list[Row]
    headings: list[Row]  # the rows that gave the names


def padded(cells: list[Cell], width: int) -> list[Cell]:
    return cells if len(cells) == width else [*cells, *[""] * width][:width]


def _shape(rows: list[Row], spaced: bool) -> Shape:
    early = list(islice(dropwhile(lambda row: row.is_comment, rows), SAMPLE_ROWS))
    sample = [row for row in leading(early, SAMPLE_ROWS) if any(map(is_number, row.cells))]
    counts = Counter(j for row in sample for j, cell in enumerate(row.cells) if is_number(cell))
    numeric = sorted(j for j, count in counts.items() if count > len(sample) / 2)
    width = Counter(len(row.cells) for row in sample or rows).most_common(1)[0][0]
    # What only one row shows may be a title's, or a header's.
    seen = Counter(pattern for row in sample for pattern in patterns_of(row, numeric))
    return Shape(width, numeric, {pattern for pattern, n in seen.items() if n > 1}, spaced)


def _note_skipped(rows: list[Row], what: str, notes: list[str]) -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:8]) + " and more" * (len(rows) > 8)
        first = " ".join(filter(None, map(as_name, rows[0].cells)))
        notes.append(f"Skipped {what} on line{'s' * (len(rows) > 1)} {lines} ({first[:40]!r}).")


def _check_width(row: Row, width: int, spaced: bool) -> None:
    if row.width > width or (spaced and len(row.cells) < width):
        runs = row.width - row.cells[: row.width].count("") == width
        raise InputError(
            f"line {row.line} has {row.width} cells where the table has {width}. Correct it, or "
            "set delimiter= (--delimiter" + " space, for runs of tabs or spaces" * runs + ")"
        )


def find_table(
    rows: list[Row],
    header: bool | None,
    spaced: bool,
    wanted: Collection[str],
    notes: list[str],
    unseen: Unseen = lambda _: np.empty(0),
) -> Layout:
    """Lay out the table. Every row that is left out, unless blank, gets a note."""
    rows = [row for row in rows if row.width]
    if not rows:
        raise InputError("the file holds no rows")
    shape = _shape(rows, spaced)

    start = first_data_row(rows, shape) if shape.numeric else 1
    headings, names = pick_header(rows[:start], shape, wanted)
    commented = bool(headings) and headings[0].is_comment and start < len(rows)
    if commented and names_quantities(rows[start:], shape.numeric):
        headings, names = [], None  # The comment only has a header's shape.
    if header is False:
        start = next((i for i, row in enumerate(rows) if not row.is_comment), len(rows))
        headings, names = [], None
    elif (
        names is None
        and start < len(rows)
        and (header or (shape.numeric and first_row_is_header(rows[start:], shape.numeric, notes)))
    ):
        headings, start = [rows[start]], start + 1
        names = names_in(headings[0], shape) or [as_name(cell) for cell in headings[0].cells]
        if names_quantities(rows[start - 1 :], shape.numeric):
            while start < len(rows) and is_rule(rows[start], shape.numeric):
                start += 1
    _note_skipped(
        [row for row in rows[:start] if row not in headings], "text above the data", notes
    )

    body, repeats = rows[start:], [heading.cells for heading in headings]
    if all(map(is_number, filter(None, names or ()))) and body:
        # Names such as 0 and 1 may recur as data, unless the data has fractions.
        repeats = repeats if any("." in as_name(cell) for cell in body[0].cells) else []
    if strays := [row for row in body if row.cells in repeats or row.is_comment]:
        _note_skipped(strays, "comments or repeated headers", notes)
        lines = {row.line for row in strays}
        body = [row for row in body if row.line not in lines]
    end = footer_start(body, shape.numeric, unseen)
    _note_skipped(body[end:], "totals or notes", notes)

    width, body = max(shape.width, len(names or ())), body[:end]
    for index, row in enumerate(body):
        if len(row.cells) != width:
            _check_width(row, width, spaced)
            body[index] = Row(row.line, padded(row.cells, width))
    return Layout(names and [*names, *[""] * width][:width], body, headings)
