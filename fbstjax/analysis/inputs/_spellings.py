"""Cells as numbers, in the spellings that spreadsheets and people use."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._parsed import KEPT_WORDS, CellError, Parsed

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
# Accountants write a loss as ($5), $(5), (5)% or 5-, and nothing as $ -.
_LOSS = re.compile(rf"[{_SYMBOLS}]? ?\((?!\W*0\d)([^-+()]+)\) ?[{_SYMBOLS}]?|([^-+()]*[.,]\d+)-")
_NIL = re.compile(rf"[{_SYMBOLS[1:]}] *-|- +[{_SYMBOLS[1:]}]")
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
# The commonest kind of cell, which no other reading fits.
_POINTED = re.compile(r"-?\d+\.(\d\d?|\d{4,})", re.ASCII)
_MARKS = re.compile(f"[({_SYMBOLS}]")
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
    if loss := _LOSS.fullmatch(text):
        text = "-" + (loss[1] or loss[2]).strip()
    elif _NIL.fullmatch(text):
        text = "0"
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


def _about_signs(cells: Sequence[Cell], values: np.ndarray, numbers: Iterable[Cell]) -> str | None:
    """Refuse a column in two units. What is left to say of its signs is the note."""
    signs, notes = dict[str, set[Cell]](), []
    for cell in numbers:
        for sign in _MARKS.findall(cell) if isinstance(cell, str) else ():
            signs.setdefault(sign, set()).add(cell)
    if signs.pop("(", None):
        notes.append("has numbers in brackets, which are read as negative")
    sized = np.isfinite(values) & (values != 0)
    if not signs or np.isnan(values).mean() > 0.8:
        return ", and ".join(notes) or None
    units = [rows for sign in sorted(signs) if (rows := _among(cells, signs[sign]) & sized).any()]
    if list(signs) == ["%"] and units and (bare := sized & ~units[0]).any():
        # A sign may be left off, but a fraction is a hundred times smaller.
        if np.median(np.abs(values[bare])) < np.median(np.abs(values[units[0]])) / 10:
            units.append(bare)
        else:
            notes.append("has % on only some cells, and all are read as percentages")
    if len(units) > 1:
        first, second = sorted(int(rows.argmax()) for rows in units)[:2]
        raise CellError(
            second,
            f" has mixed units: {str(cells[second])!r} beside {str(cells[first])!r}. "
            "Write them all in one unit, or leave the column out with exclude= (--exclude)",
        )
    return ", and ".join(notes) or None


def parse_column(cells: Sequence[Cell], decimal: str | None, usual: set[str]) -> Parsed:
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
                raise CellError(
                    row,
                    f": {cells[row]!r} could be {chosen:g} or {other:g}. Correct "
                    "it, or give the decimal mark with decimal= (--decimal . or --decimal ,)",
                )
    blank = {cell for cell in distinct if cell not in known and is_missing(cell)}
    bad = np.flatnonzero(np.isnan(values) & ~_among(cells, blank))
    note = _about_signs(cells, values, known)
    return Parsed(values, bad, [cells[row] for row in bad[:KEPT_WORDS]], note=note)


def parse_amounts(cells: np.ndarray, values: np.ndarray, bad: Sequence[int]) -> Parsed | None:
    """A frame's column read as a file's, if the cells that are `bad` are money or shares."""
    first = [cells[row] for row in bad[:200]]
    read = [cell for cell in first if isinstance(cell, str) and readings(cell) != (None, None)]
    if len(read) <= len(first) / 2 or not any(map(_MARKS.search, read)):
        return None
    texts: list[Cell] = values.astype(str).tolist()
    for row in bad:
        texts[row] = str(cells[row])
    return parse_column(texts, None, {"."})
