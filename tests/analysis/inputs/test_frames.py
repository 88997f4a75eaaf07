"""Frames, series and labelled arrays, with every type of column."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from tests.helpers import run_python

A = [1.5, 2.25, 7.0, 4.5]
DAY = datetime.date(2024, 6, 3)
NO_MEASUREMENTS = {
    "booleans with a blank": pd.Series([True, None, False, True]),
    "booleans with a NaN": pd.Series([True, np.nan, False, True]),
    "nullable booleans": pd.Series([True, None, False, True], dtype="boolean"),
    "categories": pd.Series([1, 2, 1, 2], dtype="category"),
    "times": pd.Series([DAY] * 4, dtype="datetime64[ns]"),
    "durations": pd.Series(pd.to_timedelta(A, "s")),
    "periods": pd.Series(pd.period_range("2024", periods=4, freq="M")),
    "intervals": pd.Series(pd.cut(A, 2)).astype("interval"),
    "complex": pd.Series(A) * 1j,
    "structs": pl.Series([{"u": value} for value in A]),
    "arrays": pl.Series([[value] for value in A], dtype=pl.Array(pl.Float64, 1)),
    "lists": pl.Series([[value, 1.0] for value in A]),
    "dates": pl.Series([DAY] * 4),
    "nulls": pl.Series([None] * 4),
}
MEASUREMENTS = {
    "nullable integers": pd.Series([3, None, 8, 3], dtype="Int64"),
    "arrow": pd.Series([3, None, 8, 3], dtype="double[pyarrow]"),
    "sparse": pd.Series([3, np.nan, 8, 3], dtype="Sparse[float]"),
    "half": pd.Series([3, np.nan, 8, 3], dtype="float16"),
    "objects": pd.Series([3, pd.NA, "8", Decimal(3)]),
    "text": pd.Series(["3", None, "8", "3"]),
    "int128": pl.Series([3, None, 8, 3], dtype=pl.Int128),
    "decimals": pl.Series([Decimal(3), None, Decimal(8), Decimal(3)]),
}


def beside(series):
    return (pd if isinstance(series, pd.Series) else pl).DataFrame({"a": A, "other": series})


@pytest.mark.parametrize("name", NO_MEASUREMENTS)
def test_columns_that_are_skipped_with_a_note(name):
    table = as_table(beside(NO_MEASUREMENTS[name]))
    assert table.values.T.tolist() == [A]
    assert "'other'" in table.notes[0]


@pytest.mark.parametrize("name", ["structs", "arrays", "lists", "times", "complex"])
def test_such_a_column_is_refused_when_asked_for(name):
    with pytest.raises(fb.InputError, match=r"column 'other'.*is not a number"):
        as_table(beside(NO_MEASUREMENTS[name]), ["a", "other"])


@pytest.mark.parametrize("name", ["booleans with a blank", "nullable booleans"])
def test_booleans_that_are_asked_for_are_numbers(name):
    assert as_table(beside(NO_MEASUREMENTS[name]), "other", True).values.T.tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_columns_and_series_that_are_numbers(name):
    series = MEASUREMENTS[name]
    for x in (beside(series), series):
        assert as_table(x, drop_missing=True).values[:, -1].tolist() == [3, 8, 3]


def test_other_containers(faithful):
    arrow = pa.table({"a": faithful[:, 0], "b": faithful[:, 1]})
    twice = pd.DataFrame(faithful, columns=["a", "a"])
    for x, names in [
        (arrow, ("a", "b")),
        (twice, ("a.0", "a.1")),
        (pd.DataFrame(faithful), ("0", "1")),
        (xr.DataArray(faithful, dims=("rows", "columns")), ("x0", "x1")),
    ]:
        assert as_table(x).columns == names
        np.testing.assert_array_equal(as_table(x), faithful)
    assert as_table(pl.DataFrame(faithful.astype("float32"))).values.dtype == np.float32


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (pl.LazyFrame({"a": A}), "collect it first"),
        (xr.Dataset({"a": ("row", A)}), "not a Dataset"),
        (pa.table([A, A], names=["a", "a"]), "same name"),
    ],
    ids=["lazy", "dataset", "repeated names"],
)
def test_containers_that_are_refused(x, cause):
    with pytest.raises(fb.InputError, match=cause):
        as_table(x)


def test_arrays_and_text_files_load_no_frame_library():
    script = """
import io, sys, fbstjax.cli, fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
as_table([[1.5, 2], [3, 4]]), fb.read_table(io.StringIO("a\\n1.5\\n2.5\\n"))
print(sorted({"narwhals", "pandas", "pyarrow", "pyreadstat", "openpyxl"} & set(sys.modules)))
"""
    run = run_python("-c", script)
    assert run.stdout.strip() == "[]", run.stderr


SPANS = pd.Series(pd.to_timedelta([1500, None, 4000], "ms"))
DURATIONS = {
    **{unit: pd.DataFrame({"t": SPANS.dt.as_unit(unit)}) for unit in ("ns", "us", "ms")},
    "arrow in pandas": pd.DataFrame({"t": SPANS.astype("duration[ns][pyarrow]")}),
    "objects": pd.DataFrame({"t": SPANS.astype(object)}),
    "polars": pl.DataFrame({"t": pl.Series([1500, None, 4000], dtype=pl.Duration("ms"))}),
    "arrow": pa.table({"t": SPANS}),
    "series": SPANS,
    "array": SPANS.to_numpy(),
}


@pytest.mark.parametrize("name", DURATIONS)
def test_durations_that_are_asked_for_are_nanoseconds(name):
    table = as_table(DURATIONS[name], [0], True)
    assert table.values.T.tolist() == [[1.5e9, 4e9]]
    assert "nanoseconds" in table.notes[0]
