"""The middle of a long file, through a compiled parser.

A block of lines is taken only if it is plainly rows of data. Any other is split into cells like the
file's ends, so that the same rules judge it and an error names its line.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._missing import Missing
from fbstjax.io.reading._compiled import Format, by_arrow, by_numpy
from fbstjax.io.reading._layout import Layout
from fbstjax.io.reading._numbers import Cell, is_missing, is_number, is_text
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row
from fbstjax.io.reading._text import Cursor

BLOCK_CHARACTERS = 2**18
TAIL_LINES = 100


class Bulk(NamedTuple):
    """Rows that were not split into cells, in arrays with a place for each line of the file."""

    taken: np.ndarray  # whether a line is such a row
    columns: dict[int, np.ndarray]  # floats or, where the numbers are not plain, text


NO_BULK = Bulk(np.empty(0, bool), {})


def _is_plain(cells: Sequence[Cell], mark: str) -> bool:
    """Whether a column holds nothing but missing cells and bare numbers with this decimal mark."""
    bare = re.compile(rf"\s*[-+]?\d*\{mark}?\d*([eE][-+]?\d+)?\s*")
    return all(
        (bare.fullmatch(str(cell)) and is_number(cell)) or is_missing(cell) for cell in cells
    )


def _count_lines(text: str, end: int) -> int:
    """Up to a position. Several times as fast as `str.count`."""
    pieces = (text[start : min(start + 2**19, end)].encode() for start in range(0, end, 2**19))
    return 1 + sum(int(np.count_nonzero(np.frombuffer(p, np.uint8) == ord("\n"))) for p in pieces)


def _traps(head: Layout, form: Format, marks: set[str]) -> list[str]:
    """Patterns that a compiled parser would take for data, though the rules do not."""
    numeric = [j for j, plain in enumerate(form.plain) if plain]
    # A repeated header fails to parse, unless its names could be numbers.
    traps = [
        r"(?m)^\W*" + r"[^\w\n.-]+".join(re.escape(str(cell)) for cell in row.cells) + r"\W*$"
        for row in head.headings
        if not any(map(is_text, row.at(numeric)))
    ]
    # Until the file shows a decimal mark, either could mark thousands.
    return traps if marks else [*traps, "[.,]"]


def _parse(block: str, form: Format, traps: Sequence[str]) -> list[np.ndarray] | None:
    """The columns of a block, or None if it is not plainly one row of data on each line."""
    open_quote = block.count('"', block.rfind("\n") + 1) % 2
    comment = "#" in block and re.search(r'(?m)^[ "]*#(\W|$)', block)
    if open_quote or comment or any(re.search(trap, block) for trap in traps):
        return None
    columns = by_arrow(block, form) or by_numpy(block, form)
    if columns is None or len(columns[0]) != _count_lines(block, len(block)):
        return None
    gaps = [np.isnan(column) for column, plain in zip(columns, form.plain, strict=True) if plain]
    # A line of empty cells is no row.
    return None if np.all(gaps, axis=0).any() and re.search(r"(?m)^[^\w\n]*$", block) else columns


def _filled_end(text: str, blanks: str) -> int:
    """The length of `text.rstrip(blanks)`, without copying the text."""
    for start in reversed(range(0, len(text), 2**16)):
        if filled := text[start : start + 2**16].rstrip(blanks):
            return start + len(filled)
    return 0


def split_rest(
    cursor: Cursor, head: Layout, marks: set[str], missing: Missing, as_text: Collection[int] = ()
) -> tuple[list[Row], Bulk]:
    """All that follows the cursor: the rows that need care, with the last ones, and the others."""
    text = cursor.text
    tail = filled = _filled_end(text, f" \t\n{cursor.delimiter}")
    for _ in range(TAIL_LINES):
        tail = max(text.rfind("\n", 0, tail), 0)

    mark = "," if marks == {","} else "."
    sample = zip(*(row.cells for row in head.rows[:SAMPLE_ROWS]), strict=True)
    # With both marks in use, each column's is judged from all its cells.
    plain = [
        len(marks) < 2 and j not in as_text and _is_plain(c, mark) for j, c in enumerate(sample)
    ]
    form = Format(cursor.delimiter[0], mark, plain, missing)
    traps = _traps(head, form, marks)

    size = _count_lines(text, filled) + 1
    columns = {j: np.empty(size, float if plain[j] else object) for j in range(len(plain))}
    rows, taken = list[Row](), np.zeros(size, bool)
    while cursor.position < tail:
        end = text.find("\n", min(cursor.position + BLOCK_CHARACTERS, tail))
        parsed = _parse(text[cursor.position : end], form, traps)
        if parsed is None:
            rows += (row for row in cursor.rows(until=end) if row.width)
            continue
        lines = slice(cursor.line, cursor.line + len(parsed[0]))
        taken[lines] = True
        for j, part in enumerate(parsed):
            columns[j][lines] = part
        cursor.position, cursor.line = end + 1, lines.stop
    return [*rows, *cursor.rows()], Bulk(taken, columns) if taken.any() else NO_BULK
