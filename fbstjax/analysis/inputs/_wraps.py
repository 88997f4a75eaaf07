"""Columns that go round, such as a bearing or a clock time, with a peak cut in two at the ends."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._identifiers import is_whole, words_of

MOST_ROWS = 20_000


class _Cycle(NamedTuple):
    period: float
    what: str
    name: str = ""  # a pattern for the column's name, where scores have the same range
    whole_only: bool = False  # whether only whole numbers up to the period itself need that name


_CYCLES = (
    _Cycle(360, "an angle in degrees"),
    _Cycle(2 * math.pi, "an angle in radians"),
    _Cycle(24, "an hour of the day", r"hours?|hr|h|time|clock|tod|x\d+", whole_only=True),
    _Cycle(1440, "a minute of the day"),
    _Cycle(86_400, "a second of the day"),
    _Cycle(365, "a day of the year"),
    _Cycle(366, "a day of the year"),
    _Cycle(180, "an axis in degrees", r"angle|axis|orientation|strike|azimuth|deg(rees?)?"),
    _Cycle(60, "a minute or a second", r"min(ute)?s?|sec(ond)?s?"),
    _Cycle(52, "a week of the year", r"week|wk"),
    _Cycle(53, "a week of the year", r"week|wk"),
    _Cycle(12, "a month or an hour", r"month|hour|clock"),
    _Cycle(1, "a phase", r"phase"),
)


def _spans(values: np.ndarray, period: float, step: float) -> bool:
    """Whether sorted values fill one turn, from zero or about it."""
    low, high, slack = values[0], values[-1], period / 1000
    within = any(
        -slack <= low - start and high - start <= period + slack for start in (0, -period / 2)
    )
    return within and high - low + step >= 0.95 * period


def _cut(values: np.ndarray, period: float, step: float) -> float | None:
    """Where the circle is emptiest, if its two ends are parts of one peak."""
    low, high = values[0], values[-1]

    def at_ends(width: float) -> tuple[int, int]:
        return int((values < low + width).sum()), int((values > high - width).sum())

    # Whole numbers need windows that all hold equally many of them.
    widths = [max(step * round(period / k), step) or period / k for k in (24, 12, 8)]
    narrow, wide = at_ends(widths[0]), at_ends(widths[-1])
    level = min(narrow) >= 2 and max(narrow) <= 4 * min(narrow) + 4
    # Two groups that merely reach the ends thin out there.
    sheer = sum(narrow) / widths[0] >= 0.6 * sum(wide) / widths[-1]
    # A floor and a ceiling pile rows on the last values themselves.
    piled = sum(at_ends(step or period / 1000)) > (3 if step else 12) * max(
        sum(narrow) * (step or period / 1000) / widths[0], 2
    )
    if not level or not sheer or piled:
        return None
    for width in widths[::-1]:
        starts = np.arange(low, high + step - 2 * width, step or period / 120)
        counts = np.searchsorted(values, starts + 2 * width) - np.searchsorted(values, starts)
        peak, trough = sum(at_ends(width)), counts.min()
        if peak >= 3 * trough and peak - trough >= 4 * math.sqrt(peak + trough):
            emptiest = starts[counts == trough]
            return float(emptiest[len(emptiest) // 2] + width)
    return None


def wrap_warnings(x: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    """A sentence for each such column, which says how to shift it."""
    if len(x) > MOST_ROWS:
        x = x[np.random.default_rng(0).choice(len(x), MOST_ROWS, replace=False)]
    for name, column in zip(names, x.T, strict=True):
        values = np.sort(column[~np.isnan(column)]).astype(float)
        step = float(is_whole(values))
        if np.count_nonzero(np.diff(values)) < 7:
            continue
        for period, what, pattern, whole_only in _CYCLES:
            named = not pattern or bool(re.search(rf"\b({pattern})\b", words_of(name)))
            named = named or (whole_only and not (step and values[-1] == period))
            countable = not step or (period >= 12 and period % 1 == 0)
            if not (named and countable and _spans(values, period, step)):
                continue
            if (cut := _cut(values, period, step)) is not None:
                turn = f"{period:.6g}"
                yield (
                    f"Column {name!r} seems to wrap around at {turn}, like {what}: one peak is "
                    "cut in two at its ends, and may be counted twice. If so, shift it by adding "
                    f"{turn} to the values below {float(f'{cut:.2g}'):g}, where rows are fewest."
                )
                break
