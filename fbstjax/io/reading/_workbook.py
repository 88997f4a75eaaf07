"""xlsx workbooks: from bytes to rows of cells."""

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._table import quoted
from fbstjax.io.reading._libraries import quietly
from fbstjax.io.reading._numbers import Cell, is_number
from fbstjax.io.reading._rows import SAMPLE_ROWS

MAX_UNPACKED_BYTES = 2 * 10**9

Sheet = dict[int, list[Any]]
"""The values in each row that has any, by its number."""


def as_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)


def _unescaped(value: Any) -> Any:
    """Excel stores a control character, such as the return in a wrapped name, as _x000D_."""
    if not isinstance(value, str):
        return value
    return re.sub(r"_x(00[01][0-9A-F]|005F)_", lambda code: chr(int(code[1], 16)), value)


def _read_sheet(load: Callable[..., Any], sheet: Any) -> Sheet:
    # Some writers record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows, valueless = {}, dict[int, list[int]]()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        rows[line] = [_unescaped(cell.value) for cell in cells]
        for j, cell in enumerate(cells):
            # Stored, so either styled or a formula; one that gave empty text has another type.
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                valueless.setdefault(line, []).append(j)
    if valueless:
        formulas = load(data_only=False)[sheet.title]
        formulas.reset_dimensions()
        for line, values in enumerate(formulas.iter_rows(values_only=True), 1):
            for j in valueless.get(line, ()):
                rows[line][j] = getattr(values[j], "text", values[j])
    for values in rows.values():
        while values and values[-1] in (None, ""):
            values.pop()
    return {line: values for line, values in rows.items() if values}


def _has_numbers(sheet: Sheet) -> bool:
    early = islice(sheet.values(), SAMPLE_ROWS)
    return sum(any(is_number(as_cell(value)) for value in row) for row in early) > 2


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
    tables = [name for name, sheet in read.items() if _has_numbers(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"sheets {quoted(tables)} all hold numbers; choose one with sheet= (--sheet)"
        )
    name = (tables or list(read))[0]
    if len(sheets) > 1:
        notes.append(f"Read the sheet {name!r}.")
    return read[name]


def read_workbook(raw: bytes, sheet: str | None, notes: list[str]) -> Sheet:
    """The named sheet, or the only one with numbers. A formula with no stored value is its text."""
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
            load = partial(openpyxl.load_workbook, io.BytesIO(raw), read_only=True)
            return _choose(load, sheet, notes)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any layer, from zip to XML.
        raise InputError(f"the workbook cannot be read: {error}") from error
