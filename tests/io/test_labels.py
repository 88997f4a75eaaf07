"""Labels keep the user's cells: their types in a workbook, and their letters on any console."""

import csv
import datetime
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import fbstjax as fb
from fbstjax.cli import main
from tests.analysis.results.built import built, model_of, rows_of
from tests.helpers import ROOT
from tests.io.test_read import read

SAVED = ROOT / "tests" / "fixtures" / "result-v1" / "Selection.json"
COLUMNS = {
    "eruptions": [4.3, 2.5],
    "waiting": [80, 54],
    "seen": [datetime.datetime(2024, 6, 3, 9, 30), datetime.datetime(2024, 6, 4, 10)],
    "steam": [True, False],
    "visitors": [12, 7],
    "code": ["007", "b"],
}


def saved_workbook():
    pd.DataFrame(COLUMNS).to_excel(file := io.BytesIO(), index=False, engine="openpyxl")
    return file.getvalue()


def labelled_sheet(x, tmp_path):
    fb.write_labels(fb.load(SAVED), x, tmp_path / "out.xlsx")
    return list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)


def labelled_rows(x, tmp_path):
    fb.write_labels(fb.load(SAVED), x, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


INPUTS = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "csv": lambda: read(pd.DataFrame(COLUMNS).to_csv(index=False), columns=[0, 1]),
    "xlsx": lambda: read(saved_workbook(), columns=[0, 1]),
    "parquet": lambda: read(pd.DataFrame(COLUMNS).to_parquet(), columns=[0, 1]),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_a_workbook_keeps_dates_booleans_and_integers(kind, tmp_path):
    header, *rows = labelled_sheet(INPUTS[kind](), tmp_path)
    for j, (name, expected) in enumerate(COLUMNS.items()):
        assert header[j] == name
        assert [(type(row[j]), row[j]) for row in rows] == [(type(v), v) for v in expected]


def test_what_a_workbook_cannot_hold_becomes_text(tmp_path):
    frame = pd.DataFrame(
        {
            "eruptions": [4.3],
            "waiting": [80],
            "note\ufffe": ["a\ufffeb\x01c"],
            "star": [5853498713190525696],
            "when": [pd.Timestamp("2024-06-03", tz="UTC")],
            "list": [[1, 2]],
        }
    )
    expected = ("a b c", "5853498713190525696", "2024-06-03 00:00:00+00:00", "[1, 2]")
    assert labelled_sheet(frame, tmp_path)[1][2:6] == expected


def test_redirected_labels_keep_their_letters_and_declared_codes(tmp_path, monkeypatch):
    (path := tmp_path / "new.csv").write_text(
        "who,eruptions,waiting\nŁukasz,2,55\nEva,ND,80\n", "utf-8"
    )
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", "")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), "cp1252"))
    assert main(["predict", str(SAVED), str(path), "--missing", "ND", "--drop-missing"]) == 0
    _, first, second = file.getvalue().decode("utf-8-sig").splitlines()
    assert first.startswith("Łukasz,2,55,0,")
    assert second.startswith("Eva,ND,80,,")


@pytest.mark.parametrize("note", ["ok\r=1+1", "ok\n=1+1", "ok\r\n", 'a "b", c', "ok;=1+1"])
def test_no_cell_splits_its_row(note, tmp_path):
    frame = pd.DataFrame({"eruptions": [4.3], "waiting": [80], note: [note]})
    header, row = labelled_rows(frame, tmp_path)
    assert header[2] == row[2] == note
    assert b',80,"' in (tmp_path / "out.csv").read_bytes()


@pytest.mark.parametrize("code", ["1.10", "007", "1.0", "0.12345678901234567", "9007199254740993"])
def test_a_column_that_numbers_would_respell_stays_text(code, tmp_path):
    table = read(f"eruptions,waiting,version,dose\n4.30,80,{code},0.5\n2.5,54,1.1,12\n")
    rows = labelled_sheet(table, tmp_path)[1:]
    assert [row[:4] for row in rows] == [(4.3, 80, code, 0.5), (2.5, 54, "1.1", 12)]


def test_a_cell_too_long_for_a_sheet_is_not_cut_short(tmp_path):
    frame = pd.DataFrame({"eruptions": [4.3], "waiting": [80], "note": ["x" * 40_000]})
    with pytest.raises(fb.InputError, match="write the labels as CSV"):
        labelled_sheet(frame, tmp_path)


@pytest.mark.parametrize(("name", "reader"), [("a.csv", pd.read_csv), ("a.xlsx", pd.read_excel)])
def test_the_groups_probabilities_follow_the_released_columns(name, reader, tmp_path):
    model = model_of([0, 1, 5])
    result, x = built(model, rows_of(model, 300)), [[0.5], [3.2], [90.0]]
    usual = ["x0", "label", "probability", "group", "group_probability"]
    fb.write_labels(result, x, tmp_path / name)
    assert reader(tmp_path / name).columns.tolist() == usual
    fb.write_labels(result, x, tmp_path / name, probabilities=True)
    written, expected = reader(tmp_path / name), result.predict_group_proba(x)
    assert written.columns.tolist() == [*usual, "group_0_probability", "group_1_probability"]
    np.testing.assert_allclose(written.iloc[:, -2:], expected, atol=1e-6)
    np.testing.assert_allclose(written.group_probability, [*expected.max(1)[:2], np.nan], atol=1e-6)
    assert written.probability[0] < 0.6 < 0.99 < written.group_probability[0]


@pytest.mark.parametrize("name", ["out.sav", "out.DTA", "out.parquet", "out.xls", "out.csv.gz"])
def test_a_name_that_promises_another_format_is_refused_before_the_work(name, tmp_path, capsys):
    with pytest.raises(fb.InputError, match=r"end the name in \.csv"):
        fb.write_labels(fb.load(SAVED), [[2, 55]], tmp_path / name)
    assert main(["select", "absent.csv", "--labels", str(tmp_path / name)]) == 2
    assert "end the name in .csv" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".xlsx"])
@pytest.mark.parametrize("name", ["=a", "-log p", "+a", "@a", "# eggs", "wing\nlength "])
def test_a_labels_file_can_be_predicted_from(name, suffix, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", "")
    model = model_of([[0, 9], [9, 0]])
    x = rows_of(model, 20)
    fb.save(fit := built(model, x, columns=(name, "b"), _named=True), tmp_path / "fit.json")
    fb.write_labels(fit, pd.DataFrame(x, columns=[name, "b"]), path := tmp_path / f"out{suffix}")
    assert main(["predict", str(tmp_path / "fit.json"), str(path)]) == 0
    again = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert again.fbst_label.tolist() == fit.labels.tolist()
    assert not again.columns[0].startswith(("=", "+", "-", "@"))
