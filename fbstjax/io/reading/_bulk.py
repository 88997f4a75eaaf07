"""The middle of a long file, through NumPy's compiled parser.

A block of lines is taken only if it is plainly rows of data. Any other is split into cells like the
file's ends, so that the same rules judge it and an error names its line.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._missing import Missing
from fbstjax.analysis.inputs._table import MAX_ROWS
from fbstjax.io.reading._layout import Layout
from fbstjax.io.reading._numbers import Cell, is_missing, is_number, is_text
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row
from fbstjax.io.reading._text import WHITESPACE, Cursor

BLOCK_CHARACTERS = 2**17
TAIL_LINES = 100

_SWAP_MARKS = str.maketrans(".,", ",.")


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


def _gaps_filled(block: str, delimiter: str) -> str:
    """With "nan" in each empty cell, which NumPy would otherwise refuse."""
    block = f"\n{block}\n"
    inner = delimiter, delimiter
    # Twice, since neighbouring gaps share a delimiter.
    for left, right in (inner, inner, ("\n", delimiter), (delimiter, "\n")):
        block = block.replace(left + right, f"{left}nan{right}")
    return block[1:-1]


class _BlockParser:
    """Parses blocks of lines that look like the first rows of the table."""

    def __init__(self, head: Layout, delimiter: str, marks: set[str], missing: Missing) -> None:
        self.delimiter, self.marks, self.missing = delimiter[0], marks, missing
        self.swap = _SWAP_MARKS if marks == {","} else {}
        columns = list(zip(*(row.cells for row in head.rows[:SAMPLE_ROWS]), strict=True))
        self.plain = [_is_plain(cells, "," if self.swap else ".") for cells in columns]
        self.dtype = np.dtype([("", float if plain else object) for plain in self.plain])
        self.numeric = [j for j, plain in enumerate(self.plain) if plain]
        # A repeated header fails to parse, unless its names could be numbers.
        self.headings = [
            re.compile(
                "^" + r"[^\w\n.-]+".join(re.escape(str(cell)) for cell in row.cells) + "$", re.M
            )
            for row in head.headings
            if not any(map(is_text, row.at(self.numeric)))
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

    def _load(self, lines: list[str], converters: Any = None) -> np.ndarray | None:
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter.translate(self.swap)
        with suppress(ValueError, UserWarning), warnings.catch_warnings():
            warnings.simplefilter("error")  # It warns of a block of blank lines.
            return np.loadtxt(
                lines, self.dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1,
                converters=converters,
            )  # fmt: skip
        return None

    def parse(self, block: str) -> list[np.ndarray] | None:
        """The columns of a block, or None if it is not plainly one row of data on each line."""
        pointed = block.translate(self.swap) if self.swap else block
        lines = pointed.split("\n")
        if self._needs_care(block, lines):
            return None
        # Each attempt allows more kinds of missing cell than the last, and is slower.
        table = self._load(lines)
        if table is None and self.delimiter != WHITESPACE:
            table = self._load(
                _gaps_filled(pointed, self.delimiter.translate(self.swap)).split("\n")
            )
        if table is None:
            table = self._load(lines, dict.fromkeys(self.numeric, self._number))
        return None if table is None or len(table) != len(lines) else self._columns(table, lines)

    def _columns(self, table: np.ndarray, lines: list[str]) -> list[np.ndarray] | None:
        columns = [table[name] for name in self.dtype.names or ()]
        unfilled = np.ones(len(table), bool)
        for j in self.numeric:
            unfilled &= np.isnan(columns[j])
        if any(not re.search(r"\w", lines[i]) for i in np.flatnonzero(unfilled).tolist()):
            return None  # A row of empty cells is no row.
        for j, plain in enumerate(self.plain):
            if not plain:
                cells = columns[j].tolist()
                cells = [cell.translate(self.swap) for cell in cells] if self.swap else cells
                # Equal cells share one object, which saves most of a category's memory.
                columns[j] = np.fromiter(map(dict[str, str]().setdefault, cells, cells), object)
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
    size = cursor.line + text.count("\n", cursor.position) + 1
    if size > 2 * MAX_ROWS:
        raise InputError(f"the file has more rows than the limit of {MAX_ROWS:,}")
    columns = {
        j: np.empty(size, float if plain else object) for j, plain in enumerate(parser.plain)
    }
    rows, taken = list[Row](), np.zeros(size, bool)
    while cursor.position < tail:
        end = text.find("\n", min(cursor.position + BLOCK_CHARACTERS, tail))
        parsed = parser.parse(text[cursor.position : end])
        if parsed is None:
            rows += cursor.rows(until=end)
            continue
        lines = slice(cursor.line, cursor.line + len(parsed[0]))
        taken[lines] = True
        for j, part in enumerate(parsed):
            columns[j][lines] = part
        cursor.position, cursor.line = end + 1, lines.stop
    return [*rows, *cursor.rows()], Bulk(taken, columns) if taken.any() else NO_BULK
