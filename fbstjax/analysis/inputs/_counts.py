"""Frequency tables: checking the counts that are given, and noticing those that are not."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import is_whole, names_time, words_of
from fbstjax.analysis.inputs._table import MAX_ROWS, locate

_COUNT = (
    r"(.* )?(counts?|freq|frequency|frequencies|tally)|(count|freq|n|no|num|number) .*"
    r"|n|nobs|num|number|cnt|f|anzahl|häufigkeit|effectifs?|fréquence|frecuencia|frequência"
)
_INTERVAL = r"[\[(]? ?-?[\d.]+ ?(-|–|to|,|;) ?-?[\d.]+ ?[\])]?"


def is_column(counts: Any) -> bool:
    """Whether counts names a column, and does not give the numbers."""
    return isinstance(counts, str | int) and not isinstance(counts, bool)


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
            "is not a whole number. Survey weights are not repeated rows, so the test's size "
            "would be wrong",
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


def _grid_size(values: np.ndarray) -> float:
    """The number of points on the even grid that holds these values, or infinity."""
    steps = np.diff(np.unique(values))
    if not len(steps):
        return 1
    multiples = steps / steps.min()
    return multiples.sum() + 1 if np.allclose(multiples, multiples.round(), atol=0.05) else np.inf


def _is_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _is_hill(counts: np.ndarray) -> bool:
    """Low at both ends, with each count near the last, as independent measurements are not."""
    if len(counts) < 8 or max(counts[0], counts[-1]) >= counts.max() / 4:
        return False
    return bool(np.mean(np.diff(counts) ** 2) < 0.7 * counts.var())


def _evidence(name: str, counts: np.ndarray, others: dict[str, np.ndarray]) -> int:
    """Whether a column counts the rows of the others: 0 for no, 1 for perhaps, 2 for yes."""
    named, keys = bool(re.fullmatch(_COUNT, words_of(name))), list(others.values())
    if not is_whole(counts) or counts.min() < 0 or not (named or _is_sorted(keys[0])):
        return 0
    if not any(map(_is_sorted, (*keys, counts))) or names_time(next(iter(others))):
        return 0
    n, first = len(counts), keys[0]
    one_key = len(np.unique(first)) == n
    if one_key and n >= _grid_size(first) / 2 and _is_hill(counts[first.argsort()]):
        return 2
    if not named or len(keys) > 3 or len(np.unique(np.stack(keys, 1), axis=0)) < n:
        return 0
    if n >= 8 and np.array_equal(first, np.arange(1, n + 1)):
        return int(len(keys) == 1)  # As likely row numbers, beside something that was counted.
    return 2 if n >= np.prod([_grid_size(key) for key in keys]) / 2 else 1


def check_not_frequencies(columns: dict[str, np.ndarray], texts: Sequence[Any]) -> list[Doubt]:
    """Refuse what is plainly a frequency table, and give a warning for what may be one.

    `columns` are the numeric ones, and `texts` hold the first cells of each of the others.
    """
    if len(columns) == 1 and re.fullmatch(_COUNT, words_of(name := next(iter(columns)))):
        for cells in texts:
            if sum(bool(re.fullmatch(_INTERVAL, str(cell))) for cell in cells) > len(cells) / 2:
                raise InputError(
                    f"this looks like a frequency table of intervals such as {cells[0]!r}. Write "
                    f"their midpoints and give counts={name!r} (--counts) or, to fit {name!r} as "
                    "points, name it in columns= (--columns)"
                )
    if len(columns) < 2:
        return []
    complete = np.logical_and.reduce([np.isfinite(values) for values in columns.values()])
    if complete.sum() < 3:
        return []
    if not complete.all():
        columns = {name: values[complete] for name, values in columns.items()}
    warnings = []
    # A column that is named like counts is the better one to propose.
    for name in sorted(columns, key=lambda name: not re.fullmatch(_COUNT, words_of(name))):
        others = {other: values for other, values in columns.items() if other != name}
        with np.errstate(all="ignore"):
            evidence = _evidence(name, columns[name], others)
        option = f"counts={name!r} (--counts {name if name.isidentifier() else repr(name)})"
        if evidence == 2:
            raise InputError(
                f"this looks like a frequency table, in which {name!r} counts the rows at each "
                f"{next(iter(others))!r}. Give {option} or, to fit the rows as points, name the "
                "columns in columns= (--columns)"
            )
        if evidence:
            text = (
                f"Column {name!r} was fitted as a measurement. If this is a frequency table, "
                f"give {option}."
            )
            warnings.append(Doubt("counts", name, text))
    return warnings
