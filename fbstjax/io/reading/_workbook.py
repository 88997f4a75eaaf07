"""xlsx workbooks: from bytes to rows of cells."""

import io
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, pairwise
from typing import Any

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._table import quoted
from fbstjax.io.reading._libraries import quietly
from fbstjax.io.reading._limits import CHUNK_BYTES, check_filled
from fbstjax.io.reading._numbers import Cell, is_number
from fbstjax.io.reading._rows import SAMPLE_ROWS

MAX_UNPACKED_BYTES = 2 * 10**9

MAX_BLANK_COLUMNS = 100
"""A longer run of empty columns is read as one, since a stray cell may lie 16,000 columns away."""

_STRICT = re.compile(rb"""(=\s*["'])http://purl\.oclc\.org/ooxml/(\w+)/""")

Sheet = dict[int, dict[int, Any]]
"""The filled cells, by the numbers of their row and their column, from 1."""


def as_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _unescaped(value: Any) -> Any:
    """Excel stores a control character, such as the return in a wrapped name, as _x000D_."""
    if not isinstance(value, str):
        return value
    return re.sub(r"_x(00[01][0-9A-F]|005F)_", lambda code: chr(int(code[1], 16)), value)


def _stored_cells(sheet: Any) -> Iterator[dict[str, Any]]:
    """openpyxl's own rows have a cell for every column up to the last that is stored or styled."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        parser = WorkSheetParser(
            source, sheet._shared_strings, book.data_only, book.epoch, book._date_formats,
            book._timedelta_formats,
        )  # fmt: skip
        for _, cells in parser.parse():
            yield from cells


def _read_sheet(load: Callable[..., Any], sheet: Any) -> Sheet:
    rows, valueless = Sheet(), set()
    for cell in _stored_cells(sheet):
        if cell["value"] not in (None, ""):
            rows.setdefault(cell["row"], {})[cell["column"]] = _unescaped(cell["value"])
        elif cell["data_type"] == "n":
            # Either styled or a formula; one that gave empty text has another type.
            valueless.add((cell["row"], cell["column"]))
    for cell in _stored_cells(load(data_only=False)[sheet.title]) if valueless else ():
        if cell["value"] is not None and (cell["row"], cell["column"]) in valueless:
            formula = getattr(cell["value"], "text", cell["value"])
            rows.setdefault(cell["row"], {})[cell["column"]] = formula
    return dict(sorted(rows.items()))


def _as_lists(sheet: Sheet, notes: list[str]) -> dict[int, list[Any]]:
    """Each row up to its last value."""
    from openpyxl.utils import get_column_letter

    places, far = {0: -1}, []
    for left, column in pairwise(sorted({0}.union(*sheet.values()))):
        if apart := column - left - 1 > MAX_BLANK_COLUMNS:
            far.append(get_column_letter(column))
        places[column] = places[left] + (2 if apart else column - left)
    if far:
        notes.append(f"Read the empty columns before column {quoted(far)} as one.")
    check_filled(sum(map(len, sheet.values())), len(sheet), max(places.values()) + 1)
    rows = {}
    for line, cells in sheet.items():
        rows[line] = row = [None] * (places[max(cells)] + 1)
        for column, value in cells.items():
            row[places[column]] = value
    return rows


def _has_numbers(sheet: Sheet) -> bool:
    early = islice(sheet.values(), SAMPLE_ROWS)
    return sum(any(is_number(as_cell(value)) for value in row.values()) for row in early) > 2


def _choose(load: Callable[..., Any], wanted: str | None, notes: list[str]) -> Sheet:
    sheets = {sheet.title: sheet for sheet in load(data_only=True).worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"there is no sheet {wanted!r}; the sheets are {quoted(list(sheets))}")
        return _read_sheet(load, sheets[wanted])
    read = {
        name: _read_sheet(load, sheet)
        for name, sheet in sheets.items()
        if sheet.sheet_state == "visible"
    }
    if not read:
        raise InputError("the workbook has no visible sheet of cells")
    tables = [name for name, sheet in read.items() if _has_numbers(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"sheets {quoted(tables)} all hold numbers; choose one with sheet= (--sheet)"
        )
    name = (tables or list(read))[0]
    if len(sheets) > 1:
        notes.append(f"Read the sheet {name!r}.")
    return read[name]


def _transitional(raw: bytes) -> bytes:
    """A Strict Open XML workbook under the usual namespaces, which alone openpyxl knows."""
    with zipfile.ZipFile(io.BytesIO(raw)) as old:
        links = (name for name in old.namelist() if name.endswith(".rels"))
        if not any(_STRICT.search(old.open(name).read(CHUNK_BYTES)) for name in links):
            return raw
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, True, 1) as new:
            for name in filter(re.compile(r"\.(xml|rels)$").search, old.namelist()):
                with old.open(name) as part, new.open(name, "w") as copy:
                    head = part.read(CHUNK_BYTES)  # A part declares its namespaces at the top.
                    copy.write(_STRICT.sub(rb"\1http://schemas.openxmlformats.org/\2/2006/", head))
                    shutil.copyfileobj(part, copy)
    return packed.getvalue()


def read_workbook(raw: bytes, sheet: str | None, notes: list[str]) -> dict[int, list[Any]]:
    """The rows of the named sheet, or of the only one with numbers, by their numbers.

    A formula with no stored value is its text.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise InputError("the workbook is damaged or incomplete") from error
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(
            "the file is a zip archive but not an xlsx workbook; save it as xlsx or CSV"
        )
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError("the workbook unpacks to over 2 GB; save the columns you need as CSV")

    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx")
    try:
        with quietly():  # It warns of styles and extensions, which are not read.
            load = partial(openpyxl.load_workbook, io.BytesIO(_transitional(raw)), read_only=True)
            return _as_lists(_choose(load, sheet, notes), notes)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any layer, from zip to XML.
        raise InputError(f"the workbook cannot be read: {error}") from error
