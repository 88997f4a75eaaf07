"""The middle of a long file, through NumPy's compiled parser.

A block of lines is taken only if it is plainly rows of data. Any other is split into cells like the
file's ends, so that the same rules judge it and an error names its line.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._missing import Missing
from fbstjax.io.reading._layout import Layout
from fbstjax.io.reading._numbers import Cell, is_missing, is_number, is_text, marks_shown, readings
from fbstjax.io.reading._rows import Row
from fbstjax.io.reading._text import WHITESPACE, Cursor

BLOCK_CHARACTERS = 2**17
TAIL_LINES = 100

_SWAP_MARKS = str.maketrans(".,", ",.")


class Bulk(NamedTuple):
    """Rows that were not split into cells. A column is floats or, if they are not plain, text."""

    lines: np.ndarray
    columns: Sequence[np.ndarray]


NO_BULK = Bulk(np.empty(0, int), ())


def _is_plain(cells: Sequence[Cell], mark: str) -> bool:
    """Whether a column holds nothing but missing cells and bare numbers with this decimal mark."""
    bare = re.compile(rf"\s*[-+]?\d*\{mark}?\d*([eE][-+]?\d+)?\s*")
    shown = marks_shown([readings(cell) for cell in cells])
    return shown <= {mark} and all(
        (bare.fullmatch(str(cell)) and is_number(cell)) or is_missing(cell) for cell in cells
    )


class _BlockParser:
    """Parses blocks of lines that look like the first rows of the table."""

    def __init__(self, head: Layout, delimiter: str, marks: set[str], missing: Missing) -> None:
        self.delimiter, self.marks, self.missing = delimiter[0], marks, missing
        self.swap = _SWAP_MARKS if marks == {","} else {}
        columns = list(zip(*(row.cells for row in head.rows), strict=True))
        self.plain = [_is_plain(cells, "," if self.swap else ".") for cells in columns]
        self.dtype = np.dtype([("", float if plain else object) for plain in self.plain])
        numeric = [j for j, plain in enumerate(self.plain) if plain]
        # Python is called for each cell of a column that may have gaps, so the fewer the better.
        self.attempts = [[j for j in numeric if any(map(is_missing, columns[j]))], numeric]
        # A repeated header fails to parse, unless its names could be numbers.
        self.headings = [
            re.compile(
                "^" + r"[^\w\n.-]+".join(re.escape(str(cell)) for cell in row.cells) + "$", re.M
            )
            for row in head.headings
            if not any(map(is_text, row.at(numeric)))
        ]

    def _number(self, cell: str) -> float:
        if not cell or cell == "NA":
            return np.nan
        try:
            return float(cell.replace("_", "?"))
        except ValueError:
            cell = cell.translate(self.swap)
            if is_missing(cell) or self.missing.has_word(cell):
                return np.nan
            raise

    def _needs_care(self, block: str, lines: list[str]) -> bool:
        """What NumPy would parse without complaint, but wrongly."""
        return bool(
            lines[-1].count('"') % 2
            or ("#" in block and re.search(r'^[ "]*#(\W|$)', block, re.MULTILINE))
            or any(heading.search(block) for heading in self.headings)
            or (len(self.marks) != 1 and re.search("[.,]", block.replace(self.delimiter, "")))
        )

    def parse(self, block: str) -> list[np.ndarray] | None:
        """The columns of a block, or None if it is not plainly one row of data on each line."""
        lines = (block.translate(self.swap) if self.swap else block).split("\n")
        if self._needs_care(block, lines):
            return None
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter.translate(self.swap)
        for gapped in self.attempts:
            with suppress(ValueError, UserWarning), warnings.catch_warnings():
                warnings.simplefilter("error")  # It warns of a block of blank lines.
                table = np.loadtxt(
                    lines, self.dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1,
                    converters=dict.fromkeys(gapped, self._number) or None,
                )  # fmt: skip
                return self._columns(table, lines) if len(table) == len(lines) else None
        return None

    def _columns(self, table: np.ndarray, lines: list[str]) -> list[np.ndarray] | None:
        columns = [table[name] for name in self.dtype.names or ()]
        numbers = [column for column, plain in zip(columns, self.plain, strict=True) if plain]
        unfilled = np.isnan(numbers).all(axis=0) if numbers else np.ones(len(table), bool)
        if any(not re.search(r"\w", lines[i]) for i in np.flatnonzero(unfilled).tolist()):
            return None  # A row of empty cells is no row.
        for j, plain in enumerate(self.plain):
            if not plain:
                cells = columns[j].tolist()
                cells = [cell.translate(self.swap) for cell in cells] if self.swap else cells
                # Equal cells share one object, which saves most of a category's memory.
                columns[j] = np.array(list(map({}.setdefault, cells, cells)), object)
        return columns


def split_rest(
    cursor: Cursor, head: Layout, marks: set[str], missing: Missing
) -> tuple[list[Row], Bulk]:
    """All that follows the cursor: the rows that need care, with the last ones, and the others."""
    text, tail = cursor.text, len(cursor.text)
    while tail and text[tail - 1] in f" \t\n{cursor.delimiter}":
        tail -= 1
    for _ in range(TAIL_LINES):
        tail = max(text.rfind("\n", 0, tail), 0)

    parser = _BlockParser(head, cursor.delimiter, marks, missing)
    capacity = text.count("\n", cursor.position, tail + 1)
    lines = np.empty(capacity, int)
    columns = [np.empty(capacity, float if plain else object) for plain in parser.plain]
    rows, filled = list[Row](), 0
    while cursor.position < tail:
        end = text.find("\n", min(cursor.position + BLOCK_CHARACTERS, tail))
        parsed = parser.parse(text[cursor.position : end])
        if parsed is None:
            rows += cursor.rows(until=end)
            continue
        count = len(parsed[0])
        lines[filled : filled + count] = np.arange(cursor.line, cursor.line + count)
        for column, part in zip(columns, parsed, strict=True):
            column[filled : filled + count] = part
        filled += count
        cursor.position, cursor.line = end + 1, cursor.line + count
    return [*rows, *cursor.rows()], Bulk(lines[:filled], [column[:filled] for column in columns])
