"""Sheets with cells far from the table, and workbooks in the Strict namespaces."""

import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pytest

import fbstjax as fb

ROWS = [[k * k % 89 / 8, k**3 % 97 / 4] for k in range(1, 81)]
XFD = 16_384


def book():
    workbook = openpyxl.Workbook(iso_dates=True)
    for row in (["a", "b"], *ROWS):
        workbook.active.append(row)
    return workbook, workbook.active


def saved(workbook):
    workbook.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("value", [None, "checked", "=1+1"])
def test_cells_in_the_last_column_cost_no_more_than_others(value):
    workbook, sheet = book()
    for line in range(2, 82):
        sheet.cell(line, XFD, value).style = "Good"
    file = saved(workbook)
    fb.read_table(saved(book()[0]))  # Imports take memory too.
    tracemalloc.start()
    try:
        table, peak = fb.read_table(file), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (table.columns, table.values.tolist()) == (("a", "b"), ROWS)
    assert peak < 80 * XFD * 4  # Half of what pointers to the empty cells would take.
    if value:
        assert "'XFD'" in table.notes[0]
        assert table._source.rows()[0] == [*ROWS[0], None, value]


def test_a_few_empty_columns_keep_their_positions():
    workbook, sheet = book()
    sheet.insert_cols(2, 30)
    table = fb.read_table(saved(workbook), columns=[0, 31])
    assert (table.values.tolist(), table.notes) == (ROWS, ())


def test_a_vast_and_nearly_empty_sheet_is_refused():
    workbook, sheet = book()
    for k in range(100, 1000):
        sheet.cell(k, k, "x")
    with pytest.raises(fb.InputError, match="under 1% of those cells are filled"):
        fb.read_table(saved(workbook))


def repacked(workbook, *changes):
    with (
        zipfile.ZipFile(saved(workbook)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode()
            for change in changes:
                text = text.replace(*change)
            new.writestr(name, text)
    return io.BytesIO(file.getvalue())


def test_a_strict_workbook_is_read():
    workbook, sheet = book()
    beside = ["http://purl.oclc.org/ooxml/spreadsheetml/main", datetime.date(2024, 6, 3)]
    sheet["C1"], sheet["D1"], (sheet["C2"], sheet["D2"]) = "source", "day", beside
    changes = [
        (f"schemas.openxmlformats.org/{part}/2006/", f"purl.oclc.org/ooxml/{part}/")
        for part in ("spreadsheetml", "officeDocument", "drawingml")
    ]
    strict = repacked(workbook, *changes, ("<workbook ", '<workbook conformance="strict" '))
    table = fb.read_table(strict)
    assert (table.columns, table.values.tolist()) == (("a", "b"), ROWS)
    assert table._source.rows()[0][2:] == beside


def test_a_workbook_with_no_visible_sheet_says_so():
    with pytest.raises(fb.InputError, match="no visible sheet"):
        fb.read_table(repacked(book()[0], ('state="visible"', 'state="hidden"')))
