"""Cells as numbers, in the spellings that spreadsheets and people use."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._columns import Parsed

Cell = str | float
"""Text as it was written, or a number that a workbook stored as one."""

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "–", "—", ".", "?"}
    | {"#n/a", "<na>", "\\n", "missing"}
)
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u200b": "", "\u200e": "", "\u200f": "", "\ufeff": ""}
)
_SYMBOLS = "%$€£¥₹"
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    plain = rf"(?:\d+\{mark}?\d*|\{mark}\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:\{other}\d{{2}})*(?:[ '\{other}]\d{{3}})+(?:\{mark}\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", " ',"), ",": str.maketrans(",", ".", " '.")}


class Readings(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma; None where it has none."""

    point: float | None
    comma: float | None


def tidy(cell: str) -> str:
    """Without padding, typographic variants, and the quotes that force text in a spreadsheet."""
    if not cell.isascii():
        # Superscripts are footnote marks or powers, never digits.
        keep = any(unicodedata.category(c) == "No" for c in cell)
        cell = (cell if keep else unicodedata.normalize("NFKC", cell)).translate(_SIGNS)
    cell = cell.strip()
    wrapped = _WRAPPED.fullmatch(cell)
    return (wrapped[1] or wrapped[2] or "").strip() if wrapped else cell


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and tidy(cell).lower() in MISSING


def readings(cell: Cell) -> Readings:
    if not isinstance(cell, str):
        return Readings(cell, cell)
    text = tidy(cell)
    sign, rest = (text[0], text[1:]) if text[:1] in ("-", "+") else ("", text)
    text = sign + rest.strip(_SYMBOLS).strip()
    if _INFINITY.fullmatch(text):
        return Readings(float(text), float(text))
    return Readings(
        *(
            float(text.translate(_TO_PLAIN[mark])) if grammar.fullmatch(text) else None
            for mark, grammar in _GRAMMARS.items()
        )
    )


def is_number(cell: Cell) -> bool:
    return readings(cell) != (None, None)


def is_near_number(cell: Cell) -> bool:
    """Whether a cell that is not a number looks like a mistyped one."""
    return bool(
        re.fullmatch(r"[-+(<>~ ]*\d[\d.,\s]*\D{0,2}[\d.,]*|\D?[.,]\d+|[Oolx]\d+", tidy(str(cell)))
    )


def marks_shown(cells: Sequence[Readings]) -> set[str]:
    """The commoner decimal mark among the cells that can be read in one way only, if any."""
    points = sum(point is not None and comma is None for point, comma in cells)
    commas = sum(comma is not None and point is None for point, comma in cells)
    return set() if points == commas == 0 else {"." if points >= commas else ","}


def _plain(cells: Sequence[Cell]) -> np.ndarray | None:
    """The quick way, for a column of ordinary numbers."""
    try:
        values = np.array(cells, float)
    except ValueError:
        return None
    return None if any("_" in cell for cell in cells if isinstance(cell, str)) else values


def parse_column(
    cells: Sequence[Cell], decimal: str | None, usual: set[str], where: Callable[[int], str]
) -> Parsed:
    """A column as floats.

    The decimal mark is `decimal` if given, else the one that the column shows, else the file's
    `usual` one. Where that leaves 1,234 with two meanings, the column is refused.
    """
    if (decimal == "." or (not decimal and usual == {"."})) and (
        values := _plain(cells)
    ) is not None:
        return Parsed(values, {})
    known = {cell: readings(cell) for cell in set(cells)}
    marks = {decimal} if decimal else marks_shown([known[cell] for cell in cells]) or usual
    side = int(marks == {","})
    values = np.array([known[cell][side] for cell in cells], float)
    twofold = {
        cell for cell, pair in known.items() if None not in pair and pair.point != pair.comma
    }

    if twofold and not decimal:
        doubtful = np.array([cell in twofold for cell in cells])
        others = values[~doubtful & np.isfinite(values)]
        for row in np.flatnonzero(doubtful).tolist():
            chosen, other = values[row], known[cells[row]][1 - side]
            # Read as thousands, a mistyped decimal mark would pass for a wild value.
            typo = others.size and abs(chosen) > 10 * np.abs(others).max() >= abs(other or 0)
            if len(marks) != 1 or typo:
                raise InputError(
                    f"{where(row)}: {cells[row]!r} could be {chosen:g} or {other:g}. Correct "
                    "it, or give the decimal mark with decimal= (--decimal . or --decimal ,)"
                )
    blank = {cell for cell in known if is_missing(cell)}
    unread = np.flatnonzero(np.isnan(values)).tolist()
    return Parsed(values, {row: cells[row] for row in unread if cells[row] not in blank})


def has_units(bad: Sequence[object]) -> bool:
    """Whether cells that are not numbers are numbers followed by a unit, such as "3.6 min"."""
    pattern = re.compile(r"[+-]?(\d+[.,]\d+ ?|\d+ )[^\d\s/:.,-][^\d\s]{0,9}")
    sample = [tidy(str(cell)) for cell in islice(bad, 200)]
    matches = sum(bool(pattern.fullmatch(cell)) for cell in sample)
    return len(sample) > 1 and matches > 0.9 * len(sample)
