"""The counts of a frequency table, as the user gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._table import MAX_ROWS, locate, pick


def count_columns(names: Sequence[str], counts: Any) -> list[int]:
    """The positions of the columns that counts names. There are none if it gives the numbers."""
    if isinstance(counts, str | int) and not isinstance(counts, bool):
        return pick(names, [counts])
    listed = isinstance(counts, list | tuple) and all(isinstance(name, str) for name in counts)
    return pick(names, counts) if listed and set(counts) & set(names) else []


def added_up(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The counts of several samples as one. A negative one stays so, to be refused."""
    least = np.min(parts, axis=0)
    with np.errstate(all="ignore"):
        return np.where(least < 0, least, np.sum(parts, axis=0))


def count_array(counts: Any, *lengths: int) -> np.ndarray:
    """Counts that were passed as numbers, as floats with NaN for a missing one."""
    try:
        masked = np.ma.isMA(counts)
        array = counts.astype(float).filled(np.nan) if masked else np.asarray(counts, float)
    except (TypeError, ValueError) as error:
        raise InputError("counts must be a column's name, or whole numbers") from error
    if array.ndim != 1 or len(array) not in lengths:
        raise InputError(
            f"counts must be a column's name, or one number for each of the {lengths[0]:,} rows, "
            f"not shape {array.shape}"
        )
    return array


def checked_counts(counts: np.ndarray, rows: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """Finite counts as integers. `rows` are their positions in the input."""
    for wrong, why in (
        (counts < 0, "is negative"),
        (
            counts != np.round(counts),
            "is not a whole number. Survey weights are not repeated rows, and neither are "
            "percentages; give those as weights= (--weights)",
        ),
    ):
        if wrong.any():
            first = wrong.argmax()
            raise InputError(f"{locate(rows[first], lines)}: the count {counts[first]} {why}")
    with np.errstate(over="ignore"):
        total = counts.sum(dtype=float)
    if total > MAX_ROWS:
        raise InputError(f"the counts add up to {total:,.0f} rows; the limit is {MAX_ROWS:,}")
    if len(counts) and not total:
        raise InputError("the counts are all zero")
    return counts.astype(np.int64)
