"""Cells as numbers, in the spellings that spreadsheets and people use."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._columns import CENSORED, FORMULA, KEPT_WORDS, Parsed

Cell = str | float
"""Text as it was written, or a number that a workbook stored as one."""

_MISSING = re.compile(
    r"|na|n/a|n\.a\.|-?nan(\(\w*\))?|null|none|<na>|\\n|missing|--?|—|\?|\*+"
    r"|\.[a-z_]?"  # Stata's and SAS's, with their lettered kinds
    r"|#[^\s#]+[!?]|#(n/?[adv]|н/д)|err:\d{3}",  # a spreadsheet's errors, in any language
    re.IGNORECASE,
)
# Codes such as S-104, dates and times: neither numbers nor missing, and often all distinct.
_CODE = re.compile(r"[A-Za-z][^:(]*\d|\d+[-:/]\d")
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u200b": "", "\u200e": "", "\u200f": "", "\ufeff": ""}
)
_SYMBOLS = "%$€£¥₹₩₽₺₪"
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
# The commonest kind of cell, which no other reading fits.
_POINTED = re.compile(r"-?\d+\.(\d\d?|\d{4,})", re.ASCII)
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
    return isinstance(cell, str) and bool(_MISSING.fullmatch(tidy(cell)))


def readings(cell: Cell) -> Readings:
    if not isinstance(cell, str):
        return Readings(cell, cell)
    return _read(cell) if len(cell) < 400 else Readings(None, None)


@lru_cache(2**14)  # Finding the layout looks at the same cells many times.
def _read(cell: str) -> Readings:
    if _POINTED.fullmatch(cell):
        return Readings(float(cell), None)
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


def is_text(cell: Cell) -> bool:
    return not (is_number(cell) or is_missing(cell))


def is_near_number(cell: Cell) -> bool:
    """Whether a cell that is not a number stands for one: mistyped, censored or not computed."""
    text = tidy(str(cell))[:400]
    mistyped = re.fullmatch(r"[-+(<>~ ]*\d[\d.,\s]*+\D{0,2}[\d.,]*|[^\w\s]?[.,]\d+", text)
    return bool(mistyped or CENSORED.fullmatch(text) or FORMULA.match(text))


def marks_shown(cells: Iterable[Readings]) -> set[str]:
    """The commoner decimal mark among the cells that can be read in one way only, if any."""
    readable = Counter((point is not None, comma is not None) for point, comma in cells)
    points, commas = readable[True, False], readable[False, True]
    return set() if points == commas == 0 else {"." if points >= commas else ","}


def _plain(cells: Sequence[Cell]) -> np.ndarray | None:
    """The quick way, for a column of ordinary numbers."""
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return None if any("_" in cell for cell in cells if isinstance(cell, str)) else values


def _among(cells: Sequence[Cell], chosen: set[Cell]) -> np.ndarray:
    if not chosen:
        return np.zeros(len(cells), bool)
    return np.fromiter(map(chosen.__contains__, cells), bool, len(cells))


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
        return Parsed(values)
    distinct = [cell for cell in set(cells) if not (isinstance(cell, str) and _CODE.match(cell))]
    known = {cell: pair for cell in distinct if (pair := readings(cell)) != (None, None)}
    pairs = [known.get(cell, Readings(None, None)) for cell in cells] if known else []
    marks = {decimal} if decimal else marks_shown(pairs) or usual
    side = int(marks == {","})
    values = (
        np.array([p[side] for p in pairs], float) if known else np.broadcast_to(np.nan, len(cells))
    )
    twofold = {
        cell for cell, pair in known.items() if None not in pair and pair.point != pair.comma
    }

    if twofold and not decimal:
        doubtful = _among(cells, twofold)
        others = np.abs(values[~doubtful & np.isfinite(values)])
        limit = 10 * float(others.max()) if others.size else np.inf
        for row in np.flatnonzero(doubtful).tolist():
            chosen, other = values[row], known[cells[row]][1 - side]
            # Read as thousands, a mistyped decimal mark would pass for a wild value.
            typo = abs(chosen) > limit >= abs(other or 0)
            if len(marks) != 1 or typo:
                raise InputError(
                    f"{where(row)}: {cells[row]!r} could be {chosen:g} or {other:g}. Correct "
                    "it, or give the decimal mark with decimal= (--decimal . or --decimal ,)"
                )
    blank = {cell for cell in distinct if cell not in known and is_missing(cell)}
    bad = np.flatnonzero(np.isnan(values) & ~_among(cells, blank))
    return Parsed(values, bad, [cells[row] for row in bad[:KEPT_WORDS]])


def has_units(words: Sequence[object]) -> bool:
    """Whether cells that are not numbers are numbers with a unit, as in "3.6 min" or "R$ 3,60"."""
    after = r"[+-]?(\d+[.,]\d+ ?|\d+ )[^\d\s/:.,-][^\d\s]{0,9}"
    before = r"([^\x00-\x7f]{1,3} ?|[A-Z]{1,2}\$ ?|(USD|EUR|GBP|CHF) )-?\d+([.,]\d+)*"
    sample = [tidy(str(cell)) for cell in words]
    # Without fractions, a sign before a number more often makes a code, such as №12.
    fractions = sum(bool(re.search(r"\d[.,]\d", cell)) for cell in sample) > len(sample) / 2
    pattern = re.compile(f"{after}|{before}" if fractions else after)
    matches = sum(bool(pattern.fullmatch(cell)) for cell in sample)
    return len(sample) > 1 and matches > 0.9 * len(sample)
