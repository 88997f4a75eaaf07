"""The bottom of a table: totals and notes."""

import re
from collections.abc import Callable

import numpy as np

from fbstjax.analysis.inputs._parsed import FORMULA
from fbstjax.analysis.inputs._totals import AVERAGE, TOTAL
from fbstjax.io.reading._numbers import is_near_number, is_number, is_text
from fbstjax.io.reading._rows import Row, is_blank, rough_values

FOOTER_ROWS = 12

Unseen = Callable[[int], np.ndarray]
"""A column's values in the rows that were never split into cells."""

_SUMMARY = re.compile(
    rf"((grand )?({TOTAL})|{AVERAGE}|median|std?\.? ?dev|sd|count|min(imum)?|max(imum)?)\W*",
    re.IGNORECASE,
)


def _is_summary(row: Row, j: int, before: list[Row], numeric: list[int], unseen: Unseen) -> bool:
    """Whether cell j labels a summary. "average" may also be a rating, and "Max" a name."""
    label = str(row.cells[j]).strip()
    if not _SUMMARY.fullmatch(label) or any(other.at([j]) == [row.cells[j]] for other in before):
        return False
    if label.lower() not in ("min", "max") or j in numeric or not before:
        return True
    if _SUMMARY.fullmatch(str(before[-1].at([j])[0]).strip()):
        return True
    extreme = np.fmin if label.lower() == "min" else np.fmax
    values = rough_values([*before, row], numeric)
    above = [extreme.reduce(np.r_[values[:-1, k], unseen(j)]) for k, j in enumerate(numeric)]
    return np.array_equal(above, values[-1])


def _is_footer(row: Row, before: list[Row], numeric: list[int], unseen: Unseen) -> bool:
    """A note, or a summary of the rows before it."""
    if any(_is_summary(row, j, before, numeric, unseen) for j in range(len(row.cells))):
        return True
    filled = [cell for cell in row.cells if not is_blank(cell)]
    if all(FORMULA.match(str(cell)) and ":" in str(cell) for cell in filled):
        return True  # Formulas over ranges, with no stored value to check.
    if len(filled) == 1 < len(numeric) and re.fullmatch(r"([^\w\s])\1\1+", str(row.cells[0])):
        return True  # A rule, such as *****.
    cells = row.at(numeric)
    if not any(is_number(cell) or is_near_number(cell) for cell in cells) and len(filled) == 1:
        words = str(filled[0]).split()
        return is_text(filled[0]) and (len(words) > 1 or (len(numeric) > 1 and 0 in numeric))
    return False


def footer_start(body: list[Row], numeric: list[int], unseen: Unseen) -> int:
    end, least = len(body), max(len(body) - FOOTER_ROWS, 0)
    while numeric and end > least and _is_footer(body[end - 1], body[: end - 1], numeric, unseen):
        end -= 1
    return end
