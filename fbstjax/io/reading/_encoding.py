"""From bytes to text."""

import codecs
import re
from contextlib import suppress
from itertools import islice

from fbstjax._errors import InputError
from fbstjax.io.reading._numbers import is_number

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5",
]  # fmt: skip
_BREAK = re.compile(rb'[\r\n,;\t"]')


def _declared_encoding(raw: bytes) -> str | None:
    for mark, name in _BOMS:
        if raw.startswith(mark):
            return name
    head = raw[:4000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _accented_cells(raw: bytes) -> list[bytes]:
    """The first distinct cells that are not ASCII, wherever in the file they are."""
    cells = (
        _BREAK.split(raw[max(found.start() - 40, 0) : found.start()])[-1] + found[0]
        for found in islice(re.finditer(rb'[\x80-\xff][^\r\n,;\t"]*', raw), 2000)
    )
    return list(dict.fromkeys(cells))


def _by_letters(words: bytes) -> str:
    from charset_normalizer import from_bytes

    if sum(byte > 127 for byte in words) < 0.5 * len(words) or len(words) < 4:
        # Inside a word, these are letters in Central Europe, and signs or nothing in the West.
        if re.search(rb"[\x8d\x8f\x9d]|[a-z][\xb3\xb9\xbe\xbf][a-z]|\xa3[a-z\xf3]{2}", words):
            return "cp1250"
        if not re.search(rb"[\x81\x90]", words):
            return "cp1252"
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _by_code_page(raw: bytes) -> tuple[str, str]:
    """The text and the guess: a page that makes numbers of amounts such as €3.6, then of words."""
    cells = _accented_cells(raw)
    # Without a fraction, only a euro sign is evidence: £1 in one page is the code Ł1 in another.
    amounts = [cell for cell in cells if re.search(rb"\d\.\d|[\x80\x88] ?\d|\d ?[\x80\x88]", cell)]

    def numbers(page: str) -> int:
        return sum(is_number(cell.decode(page, "replace")) for cell in amounts[:200])

    words = b" ".join(cell for cell in cells if cell not in amounts)
    for page in sorted([_by_letters(words), *_CODE_PAGES], key=numbers, reverse=True):
        with suppress(UnicodeDecodeError):
            return raw.decode(page), page
    return raw.decode("latin-1"), "latin-1"


def _guessed(name: str) -> str:
    return f"Read as {name}; if names look wrong, set encoding= (--encoding)."


def guess_encoding(raw: bytes, notes: list[str]) -> str:
    """UTF-8 if the bytes are that, and otherwise a code page, with a note."""
    with suppress(UnicodeError):
        raw.decode()
        return "utf-8"
    notes.append(_guessed(name := _by_code_page(raw)[1]))
    return name


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, by the given encoding, else by its byte-order mark, else UTF-8 or a code page."""
    name = encoding or _declared_encoding(raw)
    try:
        # A mark left in the text would double the memory of every character.
        text = raw.decode("utf-8-sig" if name in (None, "utf-8") else str(name))
    except LookupError as error:
        raise InputError(f"unknown text encoding {encoding!r}") from error
    except UnicodeError as error:
        if name:
            raise InputError(f"the file is not valid {name}; set encoding= (--encoding)") from error
        text, name = _by_code_page(raw)
        notes.append(_guessed(name))
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(
            "the file is binary; fbstjax reads delimited text, xlsx, npy, Parquet, SPSS and Stata"
        )
    return text
