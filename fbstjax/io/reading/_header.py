"""The top of a table: where its data starts, and which row above holds the names."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._parsed import CENSORED
from fbstjax.io.reading._numbers import is_near_number, is_number, is_text, tidy
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row, as_name, rough_values

_SYMBOL = (
    r"(?:[kMGcdmµμunpf]?(?:[gmlLsVAJWNKMUS]|mol|Eq|IU|Pa|Hz|eV|pc|Jy|as|bar|cal|yr|rad|mag)"
    r"|deg ?[CF]?|°.?|%|‰|pp[mbt]|psu|mmHg|bpm|arc(?:sec|min)|min|sec|h|hrs?|d|y|in|ft|lbs?|oz"
    r"|(?:second|minute|hour|day|week|month|year|degree|gram|meter|metre|unit|cell)s|percent"
    r"|x?10[\^*eE]?\d+)(?:\^?-?\d|[²³])?"
)
# What exports put under a name: a unit, a rule, a type, or anything in brackets.
_ANNOTATION = re.compile(
    rf"(?:1?/)?{_SYMBOL}(?:[/ .·*](?:{_SYMBOL}|day|year))*|[(\[{{<].*[)\]}}>]|[-=_:+| ]*"
    r"|(?:float|int)\d*|double|integer|numeric|string|continuous|discrete"
)
_MARKER = re.compile(r"(?:#+|//+|[%!;]+(?=\s|-|=|\(|\[)) *")
_RULE = re.compile(r"[-=_:+|~*.^–—─━═ ]*")
# A dose, a time or a band that names a column: 25mg, 24 h, 1st, 5%, 18-65, 65+.
_QUANTITY = re.compile(
    r"[-+<>≤≥]? ?\d[\d.,]* ?(?P<unit>[^\W\d]\S*|°.?|[+'″′\"]|[-–] ?\d+\D*)|\d+ ?%"
)


class Shape(NamedTuple):
    """What the rows of data look like."""

    width: int
    numeric: list[int]  # the columns that mostly hold numbers
    patterns: set[tuple[int, str]]  # the other columns' cells, with their digits masked
    spaced: bool  # whether white space delimits, so that no cell can be empty


def patterns_of(row: Row, numeric: list[int]) -> set[tuple[int, str]]:
    return {
        (j, re.sub(r"\d+", "0", as_name(row.cells[j])))
        for j in set(range(len(row.cells))).difference(numeric)
        if is_text(row.cells[j])
    }


def _unmarked(row: Row) -> Row:
    """Without the sign that comments a row out, with or without a space after it."""
    names = map(as_name, row.cells)
    return Row(
        row.line, [name[m.end() :] if (m := _MARKER.match(name)) else name for name in names]
    )


def _is_commented(row: Row, names: list[str]) -> bool:
    """Over a column of its own, or as in "# of eggs", the sign is a name or part of one."""
    first = as_name(row.cells[0])
    return bool(_MARKER.match(first)) and names[0] != "#" and not re.match(r"# ?of\b", first)


def is_rule(row: Row, numeric: list[int]) -> bool:
    """Whether a row is only a line, at least where the numbers belong."""
    bare = _unmarked(row)
    cells = bare.at(numeric) if numeric and all(bare.at(numeric)) else bare.cells
    return all(_RULE.fullmatch(str(cell)) for cell in cells)


def _annotations(row: Row, columns: Sequence[int]) -> list[bool]:
    return [bool(_ANNOTATION.fullmatch(as_name(cell))) for cell in row.at(columns)]


def _numbers_columns(row: Row, shape: Shape) -> bool:
    """Whether a row is (1), (2), (3) or (2020), (2021), which are no negative amounts."""
    found = [re.fullmatch(r"\((\d{1,4})\)", as_name(cell)) for cell in row.at(shape.numeric)]
    steps = set(np.diff([int(match[1]) for match in found if match]))
    return all(found) and steps in ({0}, {1})


def _is_heading(row: Row, shape: Shape, first: bool) -> bool:
    """Words and no numbers where the numbers belong, in a row that is otherwise unlike data."""
    cells = row.at(shape.numeric)
    words = [str(cell) for cell in cells if is_text(cell) and not is_near_number(cell)]
    # Alone and below another row, O5 is more likely a mistyped number than a name.
    if len(cells) == 1 and not first and words and re.fullmatch(r"[Ool][\d.,]+", words[0]):
        return False
    if words and words[0] == row.cells[0] and _MARKER.match(words[0]):
        return not any(map(is_number, cells))
    patterns = patterns_of(row, shape.numeric)
    like_data = len(patterns & shape.patterns) > len(patterns) / 2
    if first:  # A file more often begins with names, so it takes more to say otherwise.
        like_data = like_data and len(set(words)) == 1 and not re.search(r"\d", words[0])
    return bool(words) and not any(map(is_number, cells)) and not like_data


def _is_preamble(row: Row, shape: Shape, first: bool) -> bool:
    """A title, or a row of units or dashes, with nothing like a number where numbers belong."""
    worded, cells = any(map(is_text, row.cells)), row.at(shape.numeric)
    if first and worded and len(row.cells) > shape.width:
        return True
    if any(map(is_number, cells)) or patterns_of(row, shape.numeric) & shape.patterns:
        return False
    if shape.width > 1 and all(_annotations(row, range(len(row.cells)))):
        return True
    return worded and row.width < shape.width and not any(map(is_near_number, cells))


def first_data_row(rows: list[Row], shape: Shape) -> int:
    """Past titles and headings. A title may hold a number, if a full heading follows it."""
    start = 0
    for index, row in enumerate(rows):
        cells = row.at(shape.numeric)
        if row.is_comment or _is_heading(row, shape, first=index == 0):
            full = sum(map(is_text, cells)) >= max(len(shape.numeric) - 1, 1)
            start = index + 1 if start == index or full else start
        elif start == index and _numbers_columns(row, shape):
            start = index + 1
        elif all(map(is_number, cells)) and row.width <= shape.width + 1:
            break
        elif start == index and _is_preamble(row, shape, first=index == 0):
            start = index + 1
        elif index > start + SAMPLE_ROWS:
            break
    return start


def names_quantities(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row has units, as in 25mg, 50mg, and the rows below it have none."""
    top, *rest = ([tidy(as_name(cell)) for cell in row.at(numeric)] for row in rows[:SAMPLE_ROWS])
    found = [match for cell in top if (match := _QUANTITY.fullmatch(cell))]
    found = [m for m in found if is_text(m[0]) or not m["unit"]]  # 1e3 has no unit.
    if not found or not rest or any("%" in cell for row in rest for cell in row):
        return False
    if any(_QUANTITY.fullmatch(cell) and is_text(cell) for row in rest for cell in row):
        return False
    # A control has no unit, and the outer bands are written as <18 and >65.
    others = [cell for cell in top if cell in ("", "0") or CENSORED.fullmatch(cell)]
    # Alone, 3.6x is more likely a slip of the finger.
    sure = len(found) > 1 or bool(re.fullmatch(rf"{_SYMBOL}|[-–].*", found[0]["unit"] or ""))
    return sure and len(others) + len([m for m in found if m[0] not in others]) == len(top)


def first_row_is_header(rows: list[Row], numeric: list[int], notes: list[str]) -> bool:
    """With no heading above it, the first row could be one made of numbers, such as years."""
    first = rows[0]
    # pandas leaves the cell over its index empty.
    indexed = len(numeric) > 1 and first.at(numeric)[0] == "" and as_name(first.cells[-1]).isdigit()
    values = rough_values(rows[:SAMPLE_ROWS], numeric[indexed:])
    top, rest = values[0], np.ma.masked_invalid(values[1:])
    whole = len(rest) >= 3 and bool((top == np.round(top)).all())
    counting = whole and bool((np.diff(top) == 1).all()) and (top[0] in (0, 1) or top[0] > 1800)
    digits = whole and all(as_name(cell).isdigit() for cell in first.at(numeric[indexed:]))
    unlike = digits and bool(((rest != np.round(rest)).mean(0) > 0.8).all())
    line = f"{first.line} ({', '.join(map(as_name, first.cells[:6]))})"

    numbered = counting and ((len(top) > 1 and unlike) or (indexed and top[0] == 0))
    if numbered or names_quantities(rows, numeric):
        notes.append(f"Took line {line} for names; if it is data, set header=False (--no-header).")
        return True
    apart = whole and bool((np.abs(top - rest.mean(0)) > 2 * np.ma.ptp(rest, 0)).all())
    if (counting and len(top) > 1) or apart or any(map(is_text, first.at(numeric))):
        raise InputError(
            f"line {line} could be a header or data. Say which with header=True or False "
            "(--header, --no-header), or skip it with skip_rows= (--skip-rows)"
        )
    if counting and unlike:
        notes.append(f"Took line {line} for data; if it is a name, set header=True (--header).")
    return False


def names_in(row: Row, shape: Shape) -> list[str] | None:
    """A row as column names, or None if its shape says that it is only a title."""
    names, width = [as_name(cell) for cell in row.cells], shape.width
    if row.is_comment and (names[0] != "#" or len(names) > width):
        names[0] = names[0].lstrip("# ")
        names = names if names[0] else names[1:]
    # R writes no name, and no delimiter, over its row names.
    if len(names) == width - 1 and width > 2:
        return ["", *names]
    if not names or (shape.spaced and len(names) > width):
        return None
    return names if sum(map(bool, names)) >= min(width, 2) - (not names[0]) else None


def _describes(
    lower: tuple[Row, list[str]], higher: tuple[Row, list[str]], numeric: list[int]
) -> bool:
    """Whether a row gives the units, the types or the questions of the names above it."""
    # As names, the cells are in their columns even after a comment's sign.
    row, upper = (_unmarked(Row(each.line, list(names))) for each, names in (lower, higher))
    commented = lower[0].is_comment or _is_commented(*lower)
    cells, above = ([as_name(cell) for cell in each.at(numeric)] for each in (row, upper))
    if all(_annotations(row, range(len(row.cells)))):
        return True
    if not all(above) or higher[0].is_comment > commented:
        return False
    if sum(_annotations(row, numeric)) > len(numeric) / 2:
        return True
    if len(set(above)) < len(above) or any(is_number(name) for name in above):
        return False
    if _is_commented(*lower) and not (higher[0].is_comment or _is_commented(*higher)):
        return True
    codes = all(" " not in name for name in above) and any(re.search(r"[\d_]", n) for n in above)
    prose = sum(cell.count(" ") >= 2 for cell in cells) > len(cells) / 2
    asks = sum(cell.endswith("?") for cell in cells) > sum(name.endswith("?") for name in above)
    return len(set(cells)) < len(cells) or asks or (prose and codes)


def _with_groups(names: list[str], upper: list[str]) -> list[str]:
    """Merged cells: a blank name is the one above it, and a repeated one gains its group's."""
    joined, group, repeats = [], "", Counter(names)
    for name, above in zip(names, [*upper, *[""] * len(names)], strict=False):
        group = above or group
        joined.append(f"{group} {name}".strip() if name and repeats[name] > 1 else name or above)
    return joined


def pick_header(
    above: list[Row], shape: Shape, wanted: Collection[str]
) -> tuple[list[Row], list[str] | None]:
    """The rows that give the names, and the names.

    That is the row with the `wanted` names, or else the lowest that has a header's shape and does
    not merely describe the row above it.
    """
    shaped = [
        (row, names)
        for row in above
        if not is_rule(row, shape.numeric) and (names := names_in(row, shape))
    ]
    if not shaped:
        return [], None
    k = len(shaped) - 1
    while k and _describes(shaped[k], shaped[k - 1], shape.numeric):
        k -= 1
    row, names = shaped[k]
    rows = [row]
    if k and (upper := shaped[k - 1])[0].line == row.line - 1 and not upper[0].is_comment:
        joined = _with_groups(names, upper[1])
        # A cell that spans columns leaves blanks beside it, and is no number.
        if joined != names and "" in upper[1] and not any(map(is_number, upper[1][1:2])):
            rows, names = [row, upper[0]], joined
    if not set(wanted) <= set(names):
        for other, others in reversed(shaped):
            if set(wanted) <= set(others):
                return [other], others
    return rows, names
