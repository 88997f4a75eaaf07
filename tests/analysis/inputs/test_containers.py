"""Whatever has names is matched by them, and whatever has a mask keeps it."""

import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._rounding import recording_step
from tests.analysis.results.built import built, model_of, rows_of

MODEL = model_of([[0, 9], [9, 0]])
FRAME = pd.DataFrame({"b": [9.5, 0.5, np.nan], "other": [1.0, 2.5, 7.0], "a": [0.5, 8.0, 9.0]})
NAMED = {
    "record batch": pa.record_batch,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "records": lambda frame: frame.to_records(index=False),
    "masked records": lambda frame: np.genfromtxt(
        io.StringIO(frame.to_csv(index=False)), delimiter=",", names=True, usemask=True
    ),
    "list of records": lambda frame: list(frame.to_records(index=False)),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "series as rows": lambda frame: [row for _, row in frame.iterrows()],
    "dicts": lambda frame: frame.to_dict("records"),
    "xarray": xr.DataArray,
    "structs": lambda frame: pl.from_pandas(frame).to_struct(),
}


@pytest.fixture(scope="module")
def fit():
    return built(MODEL, rows_of(MODEL, 100), columns=("a", "b"), _named=True)


@pytest.fixture
def estimator(fit, monkeypatch):
    """Its selection holds the table that it was asked to fit."""

    def select(seed, table, **options):
        return built(MODEL, table.values, columns=table.columns, _named=table._named)

    monkeypatch.setattr(fb.sklearn, "select", select)
    return fb.sklearn.FBSTMixture()


@pytest.mark.parametrize("kind", NAMED)
def test_columns_are_matched_by_name(kind, fit, tmp_path):
    for frame in (FRAME[["b", "a"]], FRAME):
        x = NAMED[kind](frame)
        assert fit.predict(x).tolist() == [0, 1, 1]
        filled = fit.impute(x)
        filled = as_table(filled, range(frame.shape[1]))
        np.testing.assert_allclose(filled, frame.fillna(0), atol=1e-9)
        fb.write_labels(fit, x, tmp_path / "out.csv")
        written = pd.read_csv(tmp_path / "out.csv")
        np.testing.assert_array_equal(written[[*frame, "label"]], frame.assign(label=[0, 1, 1]))
    with pytest.raises(fb.InputError, match="no column 'a'"):
        fit.predict(NAMED[kind](FRAME[["b", "other"]]))


@pytest.mark.parametrize("kind", sorted(NAMED.keys() - {"structs"}))
def test_the_estimator_learns_and_matches_names(kind, estimator):
    estimator.fit(NAMED[kind](pd.DataFrame(rows_of(MODEL, 50), columns=["a", "b"])))
    assert estimator.feature_names_in_.tolist() == ["a", "b"]
    assert estimator.predict(NAMED[kind](FRAME[["b", "a"]])).tolist() == [0, 1, 1]


def test_the_estimator_keeps_a_mask(estimator):
    x = rows_of(MODEL, 50)
    x[0] = 900, 9
    masked = np.ma.masked_equal(x, 900)
    for rows in (masked, list(masked), masked.astype(int)):
        assert np.isnan(estimator.fit(rows).selection_.data).sum() == 1
        assert estimator.predict(rows)[0] == 0


def test_a_series_is_matched_by_its_name():
    model = model_of([0, 9])
    fit = built(model, rows_of(model, 100), columns=("a",), _named=True)
    assert fit.predict(FRAME.a).tolist() == fit.predict(FRAME.a.rename(None)).tolist() == [0, 1, 1]
    with pytest.raises(fb.InputError, match="no column 'a'"):
        fit.predict(FRAME.b)


def test_labels_that_are_no_names_leave_the_positions(fit):
    x = FRAME[["a", "b"]].to_numpy()
    for rows in (np.rec.fromarrays(x.T), xr.DataArray(pd.DataFrame(x)), [*map(pd.Series, x)]):
        assert fit.predict(rows).tolist() == [0, 1, 1]


def test_masked_fields_of_every_type(fit, tmp_path):
    text = io.StringIO("who,b,a\nAda,9,0.5\n,,4.5\nEve,1,\n")
    x = np.genfromtxt(text, None, delimiter=",", names=True, usemask=True)
    np.testing.assert_array_equal(as_table(x), [[9, 0.5], [np.nan, 4.5], [1, np.nan]])
    assert fit.impute(x)["b"].tolist() == pytest.approx([9, 4.5, 1])
    fb.write_labels(fit, x, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert [line.rsplit(",", 4)[0] for line in lines[1:]] == ["Ada,9,0.5", ",,4.5", "Eve,1,"]


def test_a_field_of_several_numbers_is_skipped():
    x = np.array([(1.5, (1, 2)), (2.5, (3, 4)), (0.2, (5, 6))], [("a", float), ("pair", float, 2)])
    assert "'pair' (not numbers)" in as_table(x).notes[0]


@pytest.mark.parametrize("bits", [32, 64, 128, 256])
def test_arrow_decimals_are_the_nearest_floats(bits):
    cells = [None, *(Decimal(k * k % 997) / 100 for k in range(200))]
    table = pa.table({"a": pa.array(cells, getattr(pa, f"decimal{bits}")(7, 2))})
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    stored = fb.read_table(io.BytesIO(frame.to_parquet()))
    expected = [float(cell) for cell in cells[1:]]
    for x in (table, table["a"], frame, frame.a, stored):
        assert as_table(x, drop_missing=True).values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("centre", "step"), [(5000, 0.1), (1000, 0.01), (-80, 0.001), (900, 1 / 3), (64, 2**-10)]
)
def test_single_precision_keeps_the_recording_step(centre, step):
    x = centre + step * np.random.default_rng(0).normal(0, 300, 200).round()
    assert recording_step(x.astype(np.float32).astype(float)) == pytest.approx(step, rel=1e-3)


def test_single_precision_gives_continuous_values_no_step():
    x = np.random.default_rng(0).normal(50, 3, 200).astype(np.float32).astype(float)
    assert recording_step(np.r_[x, x[:3]]) < 1e-4
