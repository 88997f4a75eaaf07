"""xlsx workbooks: from bytes to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._table import quoted
from fbstjax.io._layout import Row
from fbstjax.io._numbers import Cell, is_number

MAX_UNPACKED_BYTES = 2 * 10**9


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _rows(sheet: Any) -> Iterator[Row]:
    # Some writers record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(line, cells)


def _choose(book: Any, wanted: str | None, notes: list[str]) -> list[Row]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"there is no sheet {wanted!r}; the sheets are {quoted(list(sheets))}")
        return list(_rows(sheets[wanted]))
    read = {
        name: list(_rows(sheet)) for name, sheet in sheets.items() if sheet.sheet_state == "visible"
    }
    tables = [
        name
        for name, rows in read.items()
        if sum(any(map(is_number, row.cells)) for row in rows[:200]) > 2
    ]
    if len(tables) > 1:
        raise InputError(
            f"sheets {quoted(tables)} all hold numbers; choose one with sheet= (--sheet)"
        )
    name = (tables or list(read))[0]
    if len(sheets) > 1:
        notes.append(f"Read the sheet {name!r}.")
    return read[name]


def read_workbook(raw: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of the named sheet, or of the only one with numbers, padded to one width."""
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            rows = _choose(book, sheet, notes)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any layer, from zip to XML.
        raise InputError(f"the workbook cannot be read: {error}") from error
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
