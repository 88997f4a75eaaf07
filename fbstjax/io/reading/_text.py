"""Delimited text: its delimiter, and its rows of cells."""

import csv
import re
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from fbstjax._errors import InputError
from fbstjax.io.reading._limits import check_comments, check_width
from fbstjax.io.reading._numbers import is_number
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row

WHITESPACE = " "
TABS = "\t\t"
"""Runs of tabs, as people type them to align columns."""

_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
_SAMPLE_CHARACTERS = 2**23
_FIELD_LIMIT = threading.Lock()


@dataclass
class Cursor:
    """A place in a text, at the start of a row."""

    text: str
    delimiter: str
    position: int = 0
    line: int = 1
    comments: int = 0  # how many it has passed

    def _pass_blank_lines(self, blank: re.Pattern[str]) -> None:
        """In one step, since there may be millions."""
        run = blank.match(self.text, self.position)
        if run and (end := self.text.rfind("\n", self.position, run.end()) + 1):
            self.line += self.text.count("\n", self.position, end)
            self.position = end

    def lines(self) -> Iterator[str]:
        while self.position < len(self.text):
            start = self.position
            self.position = self.text.find("\n", start) + 1 or len(self.text)
            self.line += 1
            line = self.text[start : self.position]
            if self.delimiter == WHITESPACE:
                line = line.replace("\t", " ").strip(" \n") + "\n"
            elif self.delimiter == TABS:
                line = re.sub("\t+", "\t", line.strip("\t\n")) + "\n"
            yield line

    def rows(self, until: int | None = None) -> Iterator[Row]:
        """The rows that start before a position, less blank lines. The cursor moves past each."""
        reader = csv.reader(self.lines(), delimiter=self.delimiter[0], skipinitialspace=True)
        blank = re.compile(rf"[\s{re.escape(self.delimiter[0])}]+")
        while True:
            self._pass_blank_lines(blank)
            if self.position >= len(self.text) or (until is not None and self.position > until):
                return
            # The limit on a cell's length belongs to the whole process, so it is put back.
            with _FIELD_LIMIT:
                line, limit = self.line, csv.field_size_limit(2**31 - 1)
                try:
                    cells = next(reader)
                except csv.Error as error:
                    raise InputError(f"line {line} cannot be split into cells: {error}") from error
                finally:
                    csv.field_size_limit(limit)
            check_width(len(cells), line)
            if self.line > line + 1 and any(_swallowed(c, self.delimiter[0]) for c in cells):
                raise InputError(
                    f"a quote opened on line {line} swallows the rows after it; close it"
                )
            row = Row(line, list(cells))
            if cells and "#" in cells[0] and row.is_comment:
                self.comments += 1
                check_comments(self.comments)
            yield row


def _swallowed(cell: str, delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    lines = cell.split("\n", SAMPLE_ROWS + 1)[1 : SAMPLE_ROWS + 1]
    data = sum(delimiter in line and any(map(is_number, line.split(delimiter))) for line in lines)
    return data > len(lines) / 2 > 0


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """The early rows that hold a digit, as this delimiter splits them."""
    rows = []
    with suppress(InputError):  # The rows before an open quote still show the delimiter.
        for row in Cursor(text, delimiter).rows():
            if re.search(r"\d", "".join(cells := list(map(str, row.cells)))):
                rows.append(cells)
    return rows


def _splits(rows: list[list[str]]) -> bool:
    """Whether most rows fall into several cells, with a number among them."""
    return sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows) > len(rows) / 2


def _commas_are_decimal(text: str, decimal: str | None) -> bool:
    """Whether lines such as 3,6 are one number each. They could as well be two."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    numeric = [line for line in lines if re.fullmatch(r"[+-]?[\d.]+(,\d+)?", line)]
    if len(numeric) <= len(lines) / 2 or not all(map(is_number, numeric)):
        return False
    if decimal:
        return decimal == ","
    above = lines[: lines.index(numeric[0])]
    if above and "," in above[-1]:
        return False
    uneven = any("," not in line for line in numeric)
    if above and uneven:
        return True
    if above or uneven or any(re.search(r",0\d", line) for line in numeric):
        raise InputError(
            f"a line such as {next(line for line in numeric if ',' in line)!r} could be one number "
            "or two. Give decimal= (--decimal ,) or delimiter= (--delimiter ,)"
        )
    return False


def _tabs_align(rows: list[list[str]]) -> bool:
    """Whether rows of unequal length become equal without their empty cells."""
    rows = [cells for cells in rows if sum(map(is_number, cells)) > 1]
    lengths, filled = {len(cells) for cells in rows}, {sum(map(bool, cells)) for cells in rows}
    # Tabs at the ends of rows align nothing.
    ends = {len("\t".join(cells).rstrip("\t").split("\t")) for cells in rows}
    return len(filled) == 1 and len(lengths) > 1 and len(ends) > 1


def _first_lines(start: Cursor) -> str:
    """Some lines from the first that is neither blank nor a comment."""
    first = re.compile(r"(?m)^(?!#\s|##|[^\S\n]*$)").search(start.text, start.position)
    text = ""
    for line in (
        islice(replace(start, position=first.start()).lines(), SAMPLE_ROWS) if first else ()
    ):
        if len(text := text + line) > _SAMPLE_CHARACTERS:
            break
    return text


def _guess_delimiter(start: Cursor, decimal: str | None) -> str:
    text = _first_lines(start)
    # These never occur in a number, so they come first.
    for delimiter in "\t;|":
        if _splits(rows := _sample(text, delimiter)):
            return TABS if delimiter == "\t" and _tabs_align(rows) else delimiter
    by_comma, by_space = _sample(text, ","), _sample(text, WHITESPACE)
    straddling = sum(
        any(re.fullmatch(r"\d+\s+\S.*|.*\S\s+[+-]?\d+", c) for c in cells) for cells in by_comma
    )
    whole = sum(all(is_number(c) for c in cells if "," in c) for cells in by_space)
    if _splits(by_space) and straddling > len(by_comma) / 2 and whole > 0.9 * len(by_space):
        return WHITESPACE
    if _splits(by_comma):
        return ";" if _commas_are_decimal(text, decimal) else ","
    if _splits(by_space) and not any(len(cells) > 1 for cells in by_comma[-3:]):
        return WHITESPACE
    # One column, or none of numbers: the delimiter that the last line uses, if any.
    last = text.rstrip().rpartition("\n")[2]
    return next((d for d in "\t;|," if d in last and not is_number(last)), ";")


def open_text(text: str, delimiter: str | None, decimal: str | None, skip_rows: int) -> Cursor:
    """A cursor at the first row, with the delimiter that is given, declared or found."""
    cursor = Cursor(text, ",")
    for _ in islice(cursor.lines(), skip_rows):
        pass
    if hint := re.compile(r'"?sep=(.)"?[^\S\n]*\n').match(text, cursor.position):
        cursor.position, cursor.line, delimiter = hint.end(), cursor.line + 1, delimiter or hint[1]
    if not delimiter:
        return replace(cursor, delimiter=_guess_delimiter(cursor, decimal))
    delimiter = _NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return replace(cursor, delimiter=delimiter)
