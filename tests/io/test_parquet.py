"""Parquet files, and the Arrow tables that come from them."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._skipping import WORDS
from tests.io.test_cases import CASES, case
from tests.io.test_labels import labelled_rows, labelled_sheet
from tests.io.test_read import read

FITTED = {"eruptions": [4.3, 2.5, 1.8], "waiting": [80.0, 54.0, 51.0]}
LONG = [2**62 + 1, 2**62 + 2, None]


def parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def test_a_stored_index_is_skipped_with_a_note():
    table = case("pandas_index.parquet")
    assert table.columns == ("x",)
    assert "'__index_level_0__' (a stored index)" in table.notes[0]
    assert as_table(pl.read_parquet(CASES / "pandas_index.parquet")).columns == ("x",)


@pytest.mark.parametrize("index", [["depth"], ["depth", "site"]])
def test_an_index_of_any_name_is_fitted_only_when_asked_for(index):
    frame = pd.DataFrame(FITTED | {"depth": [0.5, 7.25, 0.5], "site": [3, 3, 9]})
    content = frame[[*FITTED, *index]].set_index(index).to_parquet()
    assert read(content).columns == tuple(FITTED)
    assert as_table(pq.read_table(io.BytesIO(content))).columns == tuple(FITTED)
    assert read(content, columns="depth").values[:, 0].tolist() == [0.5, 7.25, 0.5]


@pytest.mark.parametrize("codes", [[1, 2, 1], [0.5, 2.5, 0.5]])
def test_categories_that_are_numbers(codes):
    by_pandas = pd.DataFrame(FITTED | {"arm": pd.Categorical(codes)}).to_parquet()
    by_arrow = parquet(pa.table(FITTED | {"arm": pa.array(codes).dictionary_encode()}))
    for content in (by_pandas, by_arrow):
        assert read(content).notes == (f"Columns not used: 'arm' (categories). {WORDS}",)
        assert read(content, columns="arm").values[:, 0].tolist() == codes


def test_metadata_of_another_form_is_passed_over():
    table = pa.table(FITTED).replace_schema_metadata({"pandas": '{"columns": 3}'})
    assert read(parquet(table)).columns == tuple(FITTED)


def test_names_with_dots_beside_a_struct():
    table = pa.table({"a": [{"b": 1}, {"b": 2}], "a.b": [1.5, 2.5], "c.d": [3.5, 1.0]})
    assert read(parquet(table)).values.tolist() == [[1.5, 3.5], [2.5, 1]]


def test_long_identifiers_are_skipped():
    table = case("long_ids.parquet")
    assert table.columns == ("a", "b")
    assert "'user_id' (identifiers" in table.notes[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda table, **options: read(parquet(table), **options),
        lambda table, **options: as_table(table, **options),
        lambda table, **options: as_table(table.to_pandas(types_mapper=pd.ArrowDtype), **options),
    ],
    ids=["file", "arrow", "pandas"],
)
@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64()], ids=str)
def test_long_integers_of_any_name(make, kind):
    table = pa.table(FITTED | {"star": pa.array(LONG, kind)})
    assert make(table).columns == tuple(FITTED)
    assert make(table, columns="star", drop_missing=True).values.tolist() == [[2.0**62]] * 2


def test_a_series_of_long_integers():
    series = pd.Series(LONG, dtype="int64[pyarrow]")
    assert as_table(series, drop_missing=True).values.tolist() == [[2.0**62]] * 2


def test_labels_keep_every_digit(tmp_path):
    single = pa.array([0.1, 0.2, None], pa.float32())
    table = read(parquet(pa.table(FITTED | {"star": LONG, "dose": single})), columns=list(FITTED))
    assert [row[2:4] for row in labelled_rows(table, tmp_path)[1:]] == [
        [str(LONG[0]), "0.1"],
        [str(LONG[1]), "0.2"],
        ["", ""],
    ]
    assert labelled_sheet(table, tmp_path)[1][2:4] == (str(LONG[0]), 0.1)


DAYS = [(datetime.date(9999, 12, 31) - datetime.date(1970, 1, 1)).days + 1, 0, None]
FAR = {
    "date": (pa.array(DAYS, pa.date32()), "10000-01-01"),
    "time": (pa.array([DAYS[0] * 86_400_000, 0, None], pa.timestamp("ms")), "10000-01-01 00:00"),
    "infinity": (pa.array([2**31 - 1, 0, None], pa.date32()), "2147483647"),
    "list": (pa.array([[day] for day in DAYS], pa.list_(pa.date32())), "10000-01-01"),
}


@pytest.mark.parametrize("kind", FAR)
def test_a_date_that_python_cannot_hold(kind, tmp_path):
    cells, spelled = FAR[kind]
    frame = pa.table(FITTED | {"until": cells})
    others = [frame.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(frame)]
    for x in (read(parquet(frame)), frame, *others):
        np.testing.assert_array_equal(as_table(x).values.T, list(FITTED.values()))
        if kind != "list" or x is not others[1]:
            assert spelled in labelled_rows(x, tmp_path)[1][2]
    with pytest.raises(fb.InputError, match=r"column 'until'.*not a number"):
        read(parquet(frame), columns="until")


def test_a_page_that_fails_its_checksum_is_refused(faithful):
    plain = {"compression": None, "use_dictionary": False}
    frame = pd.DataFrame({"a": faithful[:, 0]})
    raw = bytearray(frame.to_parquet(write_page_checksum=True, **plain))
    assert len(read(bytes(raw))) == 272
    raw[500] ^= 1
    with pytest.raises(fb.InputError, match=r"damaged.*checksum"):
        read(bytes(raw))
