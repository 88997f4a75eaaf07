"""What a cell of a file is: a number, text, or something between."""

import re
from collections.abc import Sequence

from fbstjax.analysis.inputs._parsed import CENSORED, FORMULA
from fbstjax.analysis.inputs._spellings import Cell, is_missing, marks_shown, readings, tidy

__all__ = ["Cell", "is_missing", "marks_shown", "readings", "tidy"]

_BARE = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?")


def is_number(cell: Cell) -> bool:
    return bool(_BARE.fullmatch(str(cell))) or readings(cell) != (None, None)


def is_text(cell: Cell) -> bool:
    return not (is_number(cell) or is_missing(cell))


def is_near_number(cell: Cell) -> bool:
    """Whether a cell that is not a number stands for one: mistyped, censored or not computed."""
    text = tidy(str(cell))[:400]
    mistyped = re.fullmatch(r"[-+(<>~ ]*\d[\d.,\s]*+\D{0,2}[\d.,]*|[^\w\s]?[.,]\d+", text)
    return bool(mistyped or CENSORED.fullmatch(text) or FORMULA.match(text))


def has_units(words: Sequence[object]) -> bool:
    """Whether cells that are not numbers are numbers with a unit, as in "3.6 min" or "R$ 3,60"."""
    after = r"[+-]?(\d+[.,]\d+ ?|\d+ )[^\d\s/:.,-][^\d\s]{0,9}"
    before = r"([^\x00-\x7f]{1,3} ?|[A-Z]{1,2}\$ ?|(USD|EUR|GBP|CHF) )-?\d+([.,]\d+)*"
    sample = [tidy(str(cell)) for cell in words[:200]]
    # Without fractions, a sign before a number more often makes a code, such as №12.
    fractions = sum(bool(re.search(r"\d[.,]\d", cell)) for cell in sample) > len(sample) / 2
    pattern = re.compile(f"{after}|{before}" if fractions else after)
    matches = sum(bool(pattern.fullmatch(cell)) for cell in sample)
    return len(sample) > 1 and matches > 0.9 * len(sample)
