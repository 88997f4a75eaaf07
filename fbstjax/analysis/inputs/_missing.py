"""Codes that stand for a missing value: those that the user declares, and those to warn of."""

import numbers
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._objects import widened

Codes = Sequence[str | float] | str | float | None

_CODE = r"-?(9+[5-8]?(\.9+)?|999\.25|66+|77+|88+)|-[1-8]|-32768|-?1e\+(2|3)\d"


class Missing(NamedTuple):
    """Declared codes. A number matches by value, and a word in any case."""

    words: frozenset[str] = frozenset()
    values: tuple[float, ...] = ()

    def has_word(self, cell: object) -> bool:
        return isinstance(cell, str) and cell.strip().casefold() in self.words

    def blanked(self, column: np.ndarray) -> np.ndarray:
        if not self.values:
            return column
        with np.errstate(over="ignore"):
            # A code such as -99.9 that was once in single precision keeps that rounding.
            singles = [np.float32(code) for code in self.values if widened(code) == code]
            codes = np.array([*self.values, *singles], column.dtype)
        return np.where(np.isin(column, codes), np.nan, column)


def declared(codes: Codes) -> Missing:
    words, values = set(), []
    for code in () if codes is None else np.ravel(np.array(codes, object)):
        if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
            raise InputError(f"missing must be a number, a text or a list of them, not {codes!r}")
        try:
            values.append(float(str(code).replace("−", "-").replace(",", ".")))
        except ValueError:
            words.add(str(code).strip().casefold())
    return Missing(frozenset(words), tuple(values))


def _spelled(value: np.floating) -> str:
    single = abs(value) < 1e6 and np.float32(value) == value
    return str(widened(value) if single else value).removesuffix(".0")


def _codes_at_end(levels: np.ndarray, repeats: np.ndarray) -> int:
    """How many of the first distinct values are spelled like codes and stand apart."""
    found, last = 0, levels[:-7:-1]
    # The other end may have codes of its own.
    end = next((v for v in last if abs(v) < 10 or not re.fullmatch(_CODE, _spelled(v))), last[0])
    for k in range(1, min(len(levels) - 1, 6)):
        if not re.fullmatch(_CODE, _spelled(levels[k - 1])):
            break
        gap, *steps = np.abs(np.diff(levels[k - 1 : k + 6]))
        rows, digit = repeats[:k].max(), abs(levels[0]) <= 9
        far = gap > abs(end - levels[k]) > 0 and rows > digit
        piled = rows >= 3 and len(steps) >= 3 and gap >= (2 if digit else 5) * max(steps)
        found = k if far or piled else found
    return found


def _extremes(values: np.ndarray) -> np.ndarray:
    """Each column's least and greatest value. NumPy is slow down the columns of narrow rows."""
    blocks = (values[start : start + 4096].T.copy() for start in range(0, len(values), 4096))
    ends = [(np.fmin.reduce(block, axis=1), np.fmax.reduce(block, axis=1)) for block in blocks]
    lows, highs = zip(*ends, strict=True)
    return np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)], axis=1)


def code_doubts(values: np.ndarray, names: Sequence[str]) -> Iterator[Doubt]:
    """A sentence for each column with values such as -99 far from its others."""
    if not values.size:
        return
    for name, column, ends in zip(names, values.T, _extremes(values), strict=True):
        if not any(re.fullmatch(_CODE, _spelled(end)) for end in ends):
            continue
        levels, repeats = np.unique(column, return_counts=True)
        if np.isnan(levels[-1]):
            levels, repeats = levels[:-1], repeats[:-1]
        with np.errstate(over="ignore"):
            low, high = _codes_at_end(levels, repeats), _codes_at_end(levels[::-1], repeats[::-1])
        if found := [*range(low), *range(len(levels) - high, len(levels))]:
            codes = [_spelled(level) for level in levels[found]]
            text = (
                f"Column {name!r} holds {' or '.join(codes)} in {repeats[found].sum():,} row(s), "
                "apart from its other values, which looks like a missing code. If so, replace it "
                f"with NaN, or read the file with missing= (--missing {' '.join(codes)})."
            )
            yield Doubt("code", name, text)
