"""Finds the table among a file's rows: titles above it, its header, and totals or notes below."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.io._numbers import Cell, is_missing, is_near_number, is_number, marks_shown, readings

SAMPLE_ROWS = 200
FOOTER_ROWS = 12

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|somme|mean|average|avg|median|std?\.? ?dev|sd"
    r"|count|min(imum)?|max(imum)?|mittelwert|moyenne|m[eé]dia|итого|合計|合计)\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|[kcmµμn]?[gmlsVAJWN]|min|minutes|h|%|°.|[-=_:+| ]+|")


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Layout(NamedTuple):
    """The header, if there is one, and the data rows, all of one width."""

    header: list[str] | None
    rows: list[Row]


def _blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _width(cells: Sequence[Cell]) -> int:
    width = len(cells)
    while width and _blank(cells[width - 1]):
        width -= 1
    return width


def _is_text(cell: Cell) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _at(row: Row, columns: Sequence[int]) -> list[Cell]:
    return [row.cells[j] if j < len(row.cells) else "" for j in columns]


def _values(rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
    """These columns as floats, near enough to judge the layout by."""
    cells = [[readings(cell) for cell in _at(row, columns)] for row in rows]
    side = int(marks_shown([cell for row in cells for cell in row]) == {","})
    return np.array([[cell[side] for cell in row] for row in cells], float)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return (
        isinstance(first, str)
        and bool(re.match(r"\s*#(\s|#|$)", first))
        and not (first.strip() == "#" and any(map(is_number, row.cells[1:2])))
    )


def _numeric_columns(rows: list[Row]) -> list[int]:
    sample = [row for row in rows[:SAMPLE_ROWS] if any(map(is_number, row.cells))]
    counts = Counter(j for row in sample for j, cell in enumerate(row.cells) if is_number(cell))
    return sorted(j for j, count in counts.items() if count > len(sample) / 2)


def _is_heading(row: Row, numeric: list[int]) -> bool:
    """Words, and no numbers, where the numbers belong."""
    cells = _at(row, numeric)
    worded = any(_is_text(cell) and not is_near_number(cell) for cell in cells)
    return worded and not any(map(is_number, cells))


def _is_preamble(row: Row, numeric: list[int], width: int, first: bool) -> bool:
    """A title, or a row of units or dashes, with nothing like a number where numbers belong."""
    worded = any(map(_is_text, row.cells))
    if first and worded and len(row.cells) > width:
        return True
    if any(is_number(cell) or is_near_number(cell) for cell in _at(row, numeric)):
        return False
    units = width > 1 and all(_UNIT.fullmatch(str(cell).strip()) for cell in row.cells)
    return units or (worded and _width(row.cells) < width)


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    """Past titles and headings. A title may hold a number, if a full heading follows it."""
    start = 0
    for index, row in enumerate(rows[:SAMPLE_ROWS]):
        cells = _at(row, numeric)
        if _is_comment(row) or _is_heading(row, numeric):
            full = sum(map(_is_text, cells)) >= max(len(numeric) - 1, 1)
            start = index + 1 if start == index or full else start
        elif all(map(is_number, cells)) and _width(row.cells) <= width + 1:
            break
        elif start == index and _is_preamble(row, numeric, width, first=index == 0):
            start = index + 1
    return start


def _check_first_row(rows: list[Row], numeric: list[int]) -> None:
    """With no heading above it, the first row could be one made of numbers, such as years."""
    first = _at(rows[0], numeric)
    values = _values(rows[:SAMPLE_ROWS], numeric)
    top, rest = values[0], np.ma.masked_invalid(values[1:])
    whole = len(rest) >= 3 and bool((top == np.round(top)).all())
    counting = (
        whole
        and len(top) > 1
        and bool((np.diff(top) == 1).all())
        and (top[0] in (0, 1) or top[0] > 1800)
    )
    apart = whole and bool((np.abs(top - rest.mean(0)) > 2 * np.ma.ptp(rest, 0)).all())
    if counting or apart or any(map(_is_text, first)):
        shown = ", ".join(
            f"{cell:g}" if isinstance(cell, float) else cell for cell in rows[0].cells[:6]
        )
        raise InputError(
            f"line {rows[0].line} ({shown}) could be a header or data. Say which with "
            "header=True or False (--header, --no-header), or skip it with skip_rows= (--skip-rows)"
        )


def _name(cell: Cell) -> str:
    return (
        f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.replace("\ufeff", "").split())
    )


def _names(row: Row, width: int, spaced: bool) -> list[str] | None:
    """A row as column names, or None if its shape says that it is only a title."""
    names = [_name(cell) for cell in row.cells]
    if _is_comment(row) and (names[0] != "#" or len(names) > width):
        names[0] = names[0].lstrip("# ")
        names = names if names[0] else names[1:]
    # R writes no name, and no delimiter, over its row names.
    if len(names) == width - 1 and width > 2:
        return ["", *names]
    if (spaced and len(names) > width) or sum(map(bool, names)) < min(width, 2) - (not names[0]):
        return None
    return names


def _pick_header(above: list[Row], width: int, spaced: bool) -> tuple[Row | None, list[str] | None]:
    """The last row above the data that has a header's shape, passing over a row of units."""
    shaped = [(row, names) for row in above if (names := _names(row, width, spaced))]
    worded = [
        (row, names) for row, names in shaped if not all(_UNIT.fullmatch(name) for name in names)
    ]
    return (worded or shaped)[-1] if shaped else (None, None)


def _is_summary(row: Row, j: int, before: list[Row], numeric: list[int]) -> bool:
    """Whether cell j labels a summary. "average" may also be a rating, and "Max" a name."""
    label = str(row.cells[j]).strip()
    if not _SUMMARY.fullmatch(label) or any(_at(other, [j]) == [row.cells[j]] for other in before):
        return False
    if label.lower() not in ("min", "max") or j in numeric or not before:
        return True
    values = _values([*before, row], numeric)
    beside_another = _SUMMARY.fullmatch(str(_at(before[-1], [j])[0]).strip())
    extremes = (np.fmin if label.lower() == "min" else np.fmax).reduce(values[:-1])
    return bool(beside_another or (extremes == values[-1]).all())


def _is_footer(row: Row, before: list[Row], numeric: list[int]) -> bool:
    """A note, or a summary of the rows before it."""
    cells = _at(row, numeric)
    if any(_is_summary(row, j, before, numeric) for j in range(len(row.cells))):
        return True
    filled = [cell for cell in row.cells if not _blank(cell)]
    if not any(is_number(cell) or is_near_number(cell) for cell in cells) and len(filled) == 1:
        words = str(filled[0]).split()
        return _is_text(filled[0]) and (len(words) > 1 or (len(numeric) > 1 and 0 in numeric))
    return len(before) >= 5 and _is_sum(row, before, numeric)


def _is_sum(row: Row, before: list[Row], numeric: list[int]) -> bool:
    filled = [j for j, cell in zip(numeric, _at(row, numeric), strict=True) if is_number(cell)]
    early = np.abs(_values([*before[:SAMPLE_ROWS], row], filled))
    # Only a row that stands out is worth a pass over the whole file.
    if not (early[-1] / 2 > np.fmax.reduce(early[:-1])).any():
        return False
    values = _values([*before, row], filled)
    with np.errstate(all="ignore"):
        return bool(np.allclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-4, atol=0))


def _note_skipped(rows: list[Row], what: str, notes: list[str]) -> None:
    if rows:
        lines = ", ".join(str(row.line) for row in rows[:8]) + (
            " and more" if len(rows) > 8 else ""
        )
        first = " ".join(filter(None, map(_name, rows[0].cells)))
        notes.append(f"Skipped {what} on line{'s' * (len(rows) > 1)} {lines} ({first[:40]!r}).")


def find_table(rows: list[Row], header: bool | None, spaced: bool, notes: list[str]) -> Layout:
    """Lay out the table. Every row that is left out, unless blank, gets a note."""
    rows = [row for row in rows if _width(row.cells)]
    numeric = _numeric_columns(rows)
    if not rows:
        raise InputError("the file holds no rows")
    sample = [row for row in rows[:SAMPLE_ROWS] if any(map(is_number, row.cells))] or rows
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]

    start = _first_data_row(rows, numeric, width) if numeric else 1
    heading, names = _pick_header(rows[:start], width, spaced)
    if header is False:
        start = next((i for i, row in enumerate(rows) if not _is_comment(row)), len(rows))
        heading = names = None
    elif header and names is None and start < len(rows):
        heading, start = rows[start], start + 1
        names = _names(heading, width, spaced) or [_name(cell) for cell in heading.cells]
    elif header is None and names is None and numeric and start < len(rows):
        _check_first_row(rows[start:], numeric)
    _note_skipped([row for row in rows[:start] if row is not heading], "text above the data", notes)

    body = rows[start:]
    strays = [row for row in body if (heading and row.cells == heading.cells) or _is_comment(row)]
    if strays:
        _note_skipped(strays, "comments or repeated headers", notes)
        lines = {row.line for row in strays}
        body = [row for row in body if row.line not in lines]
    footer: list[Row] = []
    while (
        numeric and body and len(footer) < FOOTER_ROWS and _is_footer(body[-1], body[:-1], numeric)
    ):
        footer.insert(0, body.pop())
    _note_skipped(footer, "totals or notes", notes)

    width = max(width, len(names or ()))
    for row in body:
        if len(row.cells) != width:
            if _width(row.cells) > width or (spaced and len(row.cells) < width):
                raise InputError(
                    f"line {row.line} has {_width(row.cells)} cells where the table has {width}. "
                    "Correct it, or set delimiter= (--delimiter)"
                )
            row.cells[:] = [*row.cells, *[""] * width][:width]
    return Layout(names and [*names, *[""] * width][:width], body)
