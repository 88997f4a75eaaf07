"""Rows of cells, as delimited text and workbooks both give them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbstjax.io.reading._numbers import Cell, is_number, marks_shown, readings

SAMPLE_ROWS, SAMPLE_CELLS = 200, 200_000


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, columns: Sequence[int]) -> list[Cell]:
        return [self.cells[j] if j < len(self.cells) else "" for j in columns]

    @property
    def width(self) -> int:
        """Up to the last filled cell."""
        width = len(self.cells)
        while width and is_blank(self.cells[width - 1]):
            width -= 1
        return width

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return (
            isinstance(first, str)
            and bool(re.match(r"\s*#(\s|#|$)", first))
            and not (first.strip() == "#" and any(map(is_number, self.cells[1:2])))
        )


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def as_name(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace("\ufeff", "").split())
    return f"{cell:.15g}"


def rough_values(rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
    """These columns as floats, near enough to judge the layout by."""
    cells = [[readings(cell) for cell in row.at(columns)] for row in rows]
    side = int(marks_shown([cell for row in cells for cell in row]) == {","})
    return np.array([[cell[side] for cell in row] for row in cells], float)


def leading(rows: list[Row], most: int) -> list[Row]:
    """The first rows, and fewer of a very wide table, since each cell is judged by itself."""
    numbers = (i for i, row in enumerate(rows[:most]) if any(map(is_number, row.cells)))
    start, width = next(numbers, 0), max((len(row.cells) for row in rows[:most]), default=0)
    return rows[: min(most, start + max(20, SAMPLE_CELLS // max(width, 1)))]
