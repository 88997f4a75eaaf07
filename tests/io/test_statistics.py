"""SPSS and Stata files are read by what they declare, and labelled without a change."""

import datetime
import io
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fbstjax as fb
from fbstjax.io.reading import _readstat
from tests.io.test_labels import labelled_rows, labelled_sheet
from tests.io.test_read import read

FITTED = {"eruptions": [4.3, 2.5, 1.8, 4.1], "waiting": [80.0, 54.0, 51.0, 77.0]}
SPSS_DAY = (datetime.date(2020, 4, 1) - datetime.date(1582, 10, 14)).days * 86_400.0
STATA_DAY = (datetime.date(2020, 4, 1) - datetime.date(1960, 1, 1)).days


def written(kind, tmp_path, other, **options):
    frame = pd.DataFrame(FITTED | {"other": other})
    getattr(pyreadstat, f"write_{kind}")(frame, path := tmp_path / f"x.{kind}", **options)
    return path


def stata(columns, **options):
    pd.DataFrame(columns).to_stata(file := io.BytesIO(), write_index=False, **options)
    return file.getvalue()


@pytest.mark.parametrize("code", [-99.9, 99999999])
def test_a_code_matches_in_single_precision(code):
    values = np.float32([1.1, code, 2.2])
    table = read(stata({"a": values, "b": [1.5, 2, 4]}), missing=code, drop_missing=True)
    assert table.values.tolist() == [[values[0], 1.5], [values[2], 4]]


def test_such_a_code_is_warned_of_and_matches_after_widening():
    values = np.float32([*np.linspace(1, 2, 20) ** 2, -99.9]).astype(float)
    assert "--missing -99.9)" in read(stata({"a": values}))._warnings[0]
    assert read(stata({"a": values}), missing=-99.9, drop_missing=True).n_dropped == 1


@pytest.mark.parametrize(
    ("kind", "display", "stored", "shown"),
    [
        ("dta", "%tm", 723, "2020m4"),
        ("dta", "%tmCCYY-NN", -1, "1959m12"),
        ("dta", "%tq", 241, "2020q2"),
        ("dta", "%th", 120, "2020h1"),
        ("dta", "%tw", 3133, "2020w14"),
        ("dta", "%ty", 2020, "2020"),
        ("dta", "%tdDD/NN/CCYY", STATA_DAY, "2020-04-01"),
        ("dta", "%-td", STATA_DAY, "2020-04-01"),
        ("dta", "%td", 9_999_999, "9999999"),
        ("dta", "%tc", STATA_DAY * 86_400_000 + 1000, "2020-04-01 00:00:01"),
        ("dta", "%tC", STATA_DAY * 86_400_000 + 28_000, "2020-04-01 00:00:01"),
        ("dta", "%tcHH:MM:SS", 108_000_000, "30:00:00"),
        ("sav", "MOYR8", SPSS_DAY, "2020-04-01"),
        ("sav", "QYR8", SPSS_DAY, "2020-04-01"),
        ("sav", "WKYR10", SPSS_DAY, "2020-04-01"),
        ("sav", "EDATE10", SPSS_DAY + 60, "2020-04-01 00:01:00"),
        ("sav", "DATETIME23.2", SPSS_DAY + 0.25, "2020-04-01 00:00:00.250000"),
        ("sav", "WKDAY9", 3, "3"),
        ("sav", "MONTH9", 3, "3"),
        ("sav", "TIME8", 21_600, "06:00:00"),
        ("sav", "TIME8", 108_000, "30:00:00"),
        ("sav", "TIME11.2", -90.5, "-0:01:30.5"),
        ("sav", "DTIME11", 108_000, "30:00:00"),
        ("sav", "MTIME8", 90, "00:01:30"),
    ],
)
def test_dates_and_times(kind, display, stored, shown, tmp_path):
    path = written(kind, tmp_path, [float(stored)] * 4, variable_format={"other": display})
    table = fb.read_table(path)
    assert table.columns == tuple(FITTED)
    assert "'other'" in table.notes[0]
    assert labelled_rows(table, tmp_path)[1][2] == shown
    assert fb.read_table(path, columns="other").values[0, 0] == stored


def test_a_workbook_keeps_a_long_duration(tmp_path):
    path = written("sav", tmp_path, [108_000.0] * 4, variable_format={"other": "TIME8"})
    assert labelled_sheet(fb.read_table(path), tmp_path)[1][2] == datetime.timedelta(hours=30)


@pytest.mark.parametrize(
    ("kind", "measure", "labels", "note"),
    [
        ("sav", "nominal", (1, 2, 9), "'other' (categories)"),
        ("sav", "nominal", (1, 2), "'other' (categories)"),
        ("sav", "unknown", (1, 2, 9), "'other' (categories)"),
        ("dta", None, (1, 2, 9), "'other' (categories)"),
        ("sav", "ordinal", (1, 2, 9), "9 for 'level 9', but is fitted"),
        ("sav", "nominal", (9,), "9 for 'level 9', but is fitted"),
        ("dta", None, (9,), "9 for 'level 9', but is fitted"),
        ("sav", "nominal", (99,), ""),
    ],
)
def test_value_labels(kind, measure, labels, note, tmp_path):
    options = {"variable_value_labels": {"other": {code: f"level {code}" for code in labels}}}
    options |= {"variable_measure": {"other": measure}} if measure else {}
    table = fb.read_table(path := written(kind, tmp_path, [1, 2, 1, 9], **options))
    assert ("other" in table.columns) == ("categories" not in note)
    assert note in table.notes[0] if note else not table.notes
    assert fb.read_table(path, columns="other").values[:, 0].tolist() == [1, 2, 1, 9]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize("encoding", ["cp1250", "windows_1250", None])
def test_an_old_stata_file_in_a_code_page(version, encoding, tmp_path):
    content = stata(FITTED | {"mesto": ["Stastny", "b", "c", "d"]}, version=version)
    for plain, accented in (("mesto", "město"), ("Stastny", "Šťastný")):
        content = content.replace(plain.encode(), accented.encode("cp1250"))
    table = read(content, encoding=encoding)
    assert [row[2] for row in labelled_rows(table, tmp_path)[:2]] == ["město", "Šťastný"]
    assert ("Read as cp1250" in table.notes[0]) == (encoding is None)
    with pytest.raises(fb.InputError, match="not valid utf-8; set encoding="):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(("version", "encoding"), [(117, None), (117, "cp1250"), (118, "cp1250")])
@pytest.mark.parametrize("order", ["<", ">"])
def test_long_strings_in_a_code_page(version, encoding, order, tmp_path):
    others = {"note": ["Stastny", "b", "", "d"], "arm": pd.Categorical(list("xyxy"))}
    content = stata(FITTED | others, version=version, convert_strl=["note"], byteorder=order)
    table = read(content.replace(b"Stastny", "Šťastný".encode("cp1250")), encoding=encoding)
    assert [row[2] for row in labelled_rows(table, tmp_path)[1:]] == ["Šťastný", "b", "", "d"]
    assert "'arm' (categories)" in table.notes[-1]


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_a_file_that_declares_the_wrong_encoding(kind, tmp_path):
    content = written(kind, tmp_path, ["Stastny", "b", "c", "d"]).read_bytes()
    content = content.replace(b"Stastny", "Šťastný".encode("cp1250"))
    with pytest.raises(fb.InputError, match="--encoding"):
        read(content)
    assert labelled_rows(read(content, encoding="cp1250"), tmp_path)[1][2] == "Šťastný"
    with pytest.raises(fb.InputError, match="unknown text encoding"):
        read(content, encoding="klingon")


@pytest.mark.parametrize(
    ("kind", "cells", "options", "shown"),
    [
        ("sav", [-99.0, 98, 5, np.nan], {"missing_ranges": {"other": [-99, 98]}}, "-99 98 5 "),
        ("sav", ["NA", "x", "y", "z"], {"missing_ranges": {"other": ["NA"]}}, "NA x y z"),
        (
            "sav",
            [-9.0, SPSS_DAY, np.nan, np.nan],
            {"missing_ranges": {"other": [-9]}, "variable_format": {"other": "DATE11"}},
            "-9 2020-04-01  ",
        ),
        (
            "dta",
            ["a", 1.5, "z", None],
            {"missing_user_values": {"other": ["a", "z"]}},
            ".a 1.5 .z ",
        ),
    ],
)
def test_labels_keep_declared_missing_codes(kind, cells, options, shown, tmp_path):
    table = fb.read_table(written(kind, tmp_path, cells, **options), columns=list(FITTED))
    assert " ".join(row[2] for row in labelled_rows(table, tmp_path)[1:]) == shown


def test_labels_keep_text_and_single_precision(tmp_path):
    others = {"version": ["1.10", "1.1", "2", "3"], "dose": np.float32([0.1, 1, 2, 4])}
    table = read(stata(FITTED | others))
    assert labelled_rows(table, tmp_path)[1][2:4] == ["1.10", "0.1"]
    assert labelled_sheet(table, tmp_path)[1][2:4] == ("1.10", 0.1)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("dta", {}), ("sav", {}), ("sav", {"compress": True}), ("sav", {"row_compress": True})],
)
def test_a_file_is_read_in_pieces(kind, options, tmp_path, monkeypatch):
    monkeypatch.setattr(_readstat, "CELLS_AT_ONCE", 7)
    table = fb.read_table(written(kind, tmp_path, list("abcd"), **options))
    assert table.values.T.tolist() == list(FITTED.values())
    assert [row[2] for row in labelled_rows(table, tmp_path)[1:]] == list("abcd")


def test_an_spss_file_that_does_not_count_its_rows(tmp_path):
    content = bytearray(written("sav", tmp_path, list("abcd")).read_bytes())
    content[80:84] = struct.pack("<i", -1)
    content = content.replace(struct.pack("<qq", 1, 4), struct.pack("<qq", 1, -1))
    assert read(bytes(content)).values.T.tolist() == list(FITTED.values())
