"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from fbstjax._errors import InputError
from fbstjax.io._layout import Row
from fbstjax.io._numbers import is_number

WHITESPACE = " "
SAMPLE_LINES = 200

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}


def _declared_encoding(raw: bytes) -> str | None:
    for mark, name in _BOMS:
        if raw.startswith(mark):
            return name
    head = raw[:4000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _code_page(raw: bytes) -> str:
    """A guess that can affect names and labels only: digits are the same in all of these."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[^\r\n,;\t\"]*[\x80-\xff][^\r\n,;\t\"]*", raw[:200_000])
    text = b" ".join(dict.fromkeys(words))
    western = sum(byte > 127 for byte in text) < 0.5 * len(text) or len(text) < 4
    if western and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    best = from_bytes(text, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, by the given encoding, else by its byte-order mark, else UTF-8 or a code page."""
    name = encoding or _declared_encoding(raw)
    try:
        try:
            text = raw.decode(name or "utf-8")
        except UnicodeDecodeError:
            if name:
                raise
            name = _code_page(raw)
            text = raw.decode(name)
            notes.append(f"Read as {name}; if names look wrong, set encoding= (--encoding).")
    except LookupError as error:
        raise InputError(f"unknown text encoding {encoding!r}") from error
    except UnicodeError as error:
        raise InputError(f"the file is not valid {name}; set encoding= (--encoding)") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("the file is binary; fbstjax reads delimited text, xlsx and npy")
    return text


def _split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    lines = io.StringIO(text)
    source = (
        (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        if delimiter == WHITESPACE
        else lines
    )
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, list(cells))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"line {line} cannot be split into cells; is a quote left open?"
        ) from error


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """The early rows that hold a digit, as this delimiter splits them."""
    rows = (row.cells for row in islice(_split(text[:200_000], delimiter), SAMPLE_LINES))
    try:
        return [
            list(map(str, cells)) for cells in rows if re.search(r"\d", "".join(map(str, cells)))
        ]
    except InputError:
        return []


def _splits(rows: list[list[str]]) -> bool:
    """Whether most rows fall into several cells, with a number among them."""
    return sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows) > len(rows) / 2


def _commas_are_decimal(text: str, decimal: str | None) -> bool:
    """Whether lines such as 3,6 are one number each. They could as well be two."""
    lines = [line.strip() for line in text[:200_000].splitlines()[:SAMPLE_LINES] if line.strip()]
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


def _guess_delimiter(text: str, decimal: str | None) -> str:
    # These never occur in a number, so they come first.
    for delimiter in "\t;|":
        if _splits(_sample(text, delimiter)):
            return delimiter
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


def split_text(
    text: str, delimiter: str | None, decimal: str | None, skip_rows: int
) -> tuple[list[Row], str]:
    """The rows, and the delimiter used."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text, first_line = "".join(text.split("\n", skip_rows)[skip_rows:]), 1 + skip_rows
    if hint := re.match(r'"?sep=(.)"?[^\S\n]*\n', text):
        text, delimiter, first_line = text[hint.end() :], delimiter or hint[1], first_line + 1
    delimiter = _NAMES.get(delimiter, delimiter) if delimiter else _guess_delimiter(text, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    rows = list(_split(text, delimiter, first_line))
    for row, following in pairwise([*rows, Row(first_line + text.count("\n") + 1, [])]):
        if following.line > row.line + 1 and any(_swallowed(cell, delimiter) for cell in row.cells):
            raise InputError(
                f"a quote opened on line {row.line} swallows the rows after it; close it"
            )
    return rows, delimiter


def _swallowed(cell: object, delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    lines = str(cell).split("\n")[1:]
    return (
        sum(delimiter in line and any(map(is_number, line.split(delimiter))) for line in lines)
        > len(lines) / 2
        > 0
    )
