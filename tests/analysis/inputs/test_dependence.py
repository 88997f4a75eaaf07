"""Rows that are not independent get a warning, and sorted rows get none."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from tests.analysis.inputs.tables import EITHER, as_frame, case, said


@pytest.mark.parametrize(("d", "digits"), [(1, 9), (1, 1), (2, 9), (2, 1), (5, 0)])
def test_copies_of_a_sample(d, digits):
    rng = np.random.default_rng(0)
    x = rng.normal(20, 2, (150, d)).round(digits)
    assert said(x) == ""
    assert "are copies of other rows" in said(rng.permutation(np.tile(x, (3, 1))))


def test_some_rows_copied_or_resampled():
    rng = np.random.default_rng(1)
    x = rng.normal(20, 2, (200, 3)).round(1)
    assert "60 of the 260 rows are copies" in said(np.r_[x, x[:60]])
    assert "copies" in said(rng.choice(x, 200))
    assert said(as_table(x, counts=np.full(200, 3))) == ""


def test_ties_are_no_copies():
    rng = np.random.default_rng(2)
    x = rng.multivariate_normal([120, 80], [[200, 90], [90, 90]], 2000)
    heaped = np.where(rng.random((2000, 1)) < 0.5, (x / 10).round() * 10, x.round())
    zeros = np.where(rng.random((2000, 1)) < 0.4, 0, x)
    two_units = np.c_[x[:, 0].round(), np.log(x[:, 0].round())]
    for values in (x.round(), heaped, zeros, two_units, fb.datasets.faithful()):
        assert said(values) == ""


@EITHER
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("repeated_readings", "identifier 'patient_id' repeats, in about 16 rows"),
        ("long_trajectories", "identifier 'subject_id' repeats, in about 5 rows"),
        ("rolling_features", "Neighbouring rows are dependent: 'mean_60d'"),
    ],
)
def test_the_cause_is_named(make, name, cause):
    frame = case(name)
    assert cause in said(make(frame))
    assert cause in said(make(frame, columns=list(frame.columns[1:3])))


@EITHER
def test_subjects_under_any_name_and_in_any_order(make):
    frame = case("repeated_readings").sample(frac=1, random_state=0)
    ids = frame.pop("patient_id")
    for name, cells in (
        ("Tier", ids),
        ("hasta", ids.map("H{:02}".format)),
        ("Nimi", ids.map(lambda i: chr(64 + i) + "son").astype("category")),
    ):
        assert f"identifier {name!r} repeats" in said(make(frame.assign(**{name: cells})))
    assert said(make(frame.groupby(ids).mean())) == ""
    # An identifier that says nothing of the values leaves the rows independent.
    assert said(make(frame.assign(patient_id=np.arange(400) % 25))) == ""


@pytest.mark.parametrize(("window", "d"), [(5, 1), (20, 2), (60, 6)])
def test_overlapping_windows(window, d):
    noise = pd.DataFrame(np.random.default_rng(window).normal(size=(600, d)))
    x = noise.rolling(window).mean().dropna().to_numpy()
    assert "Neighbouring rows" in said(pl.DataFrame(x))
    assert said(x[::window]) == ""


def test_sorted_rows_are_independent():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n, d, k = rng.choice([60, 300]), rng.integers(1, 5), rng.integers(1, 11)
        z = rng.integers(k, size=n)
        x = (rng.normal(size=(n, d)) + rng.normal(50, 6, (k, d))[z]).round(rng.integers(0, 4))
        frame = pd.DataFrame(x).add_prefix("m").assign(kind=np.array(list("ABCDEFGHIJ"))[z])
        for by in ("kind", "m0", ["kind", "m0"], list(frame)):
            table = as_frame(frame.sort_values(by))
            assert (said(table), table._n_totals) == ("", 0), (seed, by)
