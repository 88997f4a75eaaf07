"""Compressed files, and the formats whose columns have types."""

import bz2
import datetime
import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fbstjax as fb
from tests.helpers import ROOT
from tests.io.test_read import SAMPLES, assert_clean, read, text

CSV = text(SAMPLES["faithful"]).encode()


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module, monkeypatch):
    packed = module.compress(CSV)
    assert_clean(read(packed), "faithful")
    with pytest.raises(fb.InputError, match="damaged or incomplete"):
        read(packed[:-20])
    monkeypatch.setattr("fbstjax.io.reading._bytes.MAX_BYTES", len(CSV) - 1)
    with pytest.raises(fb.InputError, match="larger than the limit"):
        read(packed)


def write(kind, frame, path):
    if kind == "parquet":
        frame.to_parquet(path)
    else:
        (pyreadstat.write_sav if kind == "spss" else pyreadstat.write_dta)(frame, path)
    return path


@pytest.mark.parametrize("kind", ["parquet", "spss", "stata"])
def test_typed_files(kind, faithful, tmp_path, monkeypatch):
    frame = pd.DataFrame(faithful, columns=["eruptions", "waiting"])
    frame["seen"] = [datetime.date(1985, 8, 1 + i % 15) for i in range(272)]
    frame["who"] = "a ranger"
    path = write(kind, frame, tmp_path / "data")
    table = fb.read_table(path)
    assert_clean(table, "faithful")
    assert "'seen' (not numbers), 'who'" in table.notes[0]
    assert list(next(iter(table._source.rows()))) == frame.iloc[0].tolist()
    assert fb.read_table(path, missing=79, drop_missing=True).n_dropped == sum(frame.waiting == 79)
    assert fb.read_table(path, counts="waiting").counts.sum() == frame.waiting.sum()

    with pytest.raises(fb.InputError, match="delimiter cannot be applied"):
        fb.read_table(path, delimiter=",")
    with pytest.raises(fb.InputError, match="damaged"):
        read(path.read_bytes()[:300])
    for name in ("pyreadstat", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(fb.MissingExtraError, match=rf"\.\[{kind}\]"):
        fb.read_table(path)


def test_the_missing_values_that_a_file_declares(tmp_path):
    frame = pd.DataFrame({"a": [1.5, -99, 2.5, 4, 5.5], "b": [3.0, 4, 98, 9, 2]})
    ranges = {"a": [-99], "b": [{"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(frame, tmp_path / "x.sav", missing_ranges=ranges, compress=True)
    frame.to_stata(file := io.BytesIO(), write_index=False)
    content = file.getvalue()
    for code, letter in ((-99, 1), (98, 26)):  # Stata's .a and .z are these doubles.
        lettered = np.uint64(0x7FE0 << 48 | letter << 40)
        content = content.replace(np.float64(code).tobytes(), lettered.tobytes())
    (tmp_path / "x.dta").write_bytes(content)
    for name in ("x.sav", "x.dta"):
        table = fb.read_table(tmp_path / name, drop_missing=True)
        assert table.values.tolist() == [[1.5, 3], [4, 9], [5.5, 2]]


def test_an_older_stata_file():
    path = ROOT / "tests" / "io" / "cases" / "stata_file.dta"
    np.testing.assert_array_equal(fb.read_table(path), pd.read_stata(path).drop(columns="index"))


def test_a_stored_pandas_index_is_no_measurement(faithful):
    frame = pd.DataFrame(faithful, columns=["a", "b"]).sample(40, random_state=0)
    assert read(frame.to_parquet()).columns == ("a", "b")


def test_a_declared_code_matches_in_float32():
    np.save(file := io.BytesIO(), np.float32([1.5, -99.9, 2.5]))
    assert read(file.getvalue(), missing=-99.9, drop_missing=True).rows.tolist() == [0, 2]
