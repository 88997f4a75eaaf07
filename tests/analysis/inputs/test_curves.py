"""Frequency tables, curves and tables on their side are refused with advice that works."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs import _curves
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.cli._input import read_input
from fbstjax.cli._parser import build_parser
from tests.analysis.inputs.tables import EITHER, as_file, as_frame, case, planned, said

HAULS = case("lengths_by_haul")
POOLED = HAULS.iloc[:, 1:].sum(axis=1)


def following_advice(frame, path, corrected=None):
    """The table that the command reads with the options that its refusal names."""
    with pytest.raises(fb.InputError, match="frequency table") as refusal:
        as_file(frame)
    flags = shlex.split(" ".join(re.findall(r"\((--\w+ [^)]+)\)", str(refusal.value))))
    (frame if corrected is None else corrected).to_csv(path, index=False)
    return read_input(build_parser().parse_args(["select", str(path), *flags]))


@pytest.mark.parametrize(
    "frame",
    [
        HAULS,
        HAULS.set_axis(["Länge", "Hol 1", "Hol 2, Nord", "Hol 3"], axis=1),
        HAULS.iloc[::-1, ::-1],
        HAULS.assign(alle=POOLED),
        HAULS.assign(upper=HAULS.length + 1, percent=POOLED / POOLED.sum() * 100),
        HAULS.melt("length", var_name="haul", value_name="fish"),
    ],
    ids=["plain", "names", "reversed", "total", "percent", "long"],
)
def test_the_advice_counts_every_sample_once(frame, tmp_path):
    table = following_advice(frame, tmp_path / "t.csv")
    assert sorted(planned(table).table.values[:, 0]) == list(HAULS.length.repeat(POOLED))
    assert len(table.columns) == 1


@EITHER
def test_several_columns_of_counts(make):
    hauls = list(HAULS.columns[1:])
    whole = make(HAULS, columns=list(HAULS))
    for table in (make(HAULS, counts=hauls), as_table(whole, counts=hauls)):
        assert (table.columns, table.counts.tolist()) == (("length",), POOLED.tolist())
    with pytest.raises(fb.InputError, match="--counts haul_2,haul_3,haul_1"):
        make(HAULS, counts="haul_1")
    with pytest.raises(fb.InputError, match="negative"):
        make(HAULS.assign(haul_1=-1, haul_2=2), counts=hauls)
    with pytest.raises(fb.InputError, match="'k' is empty"):
        make(HAULS.assign(k=np.nan), counts="k")
    with pytest.raises(fb.InputError, match="with 0 in the empty cells"):
        make(HAULS.replace(0, np.nan))


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_need_their_numbers(whole, tmp_path):
    frame = case("length_percent").set_axis(["taille", "part"], axis=1)
    counts = frame.assign(part=(frame.part * 30).round())
    table = following_advice(frame.assign(part=frame.part * whole / 100), tmp_path / "t", counts)
    assert (table.columns, table.counts.sum()) == (("taille",), 3000)


@EITHER
def test_curves(make):
    frame = case("spectrum")
    x, y = frame.wavelength_nm, frame.absorbance
    for curve in (
        frame,
        {"Wellenzahl": (1e7 / x).round(1), "T": 1 - y},
        {"nm": x, "a": y, "b": y[::-1].to_numpy() * 3},
        pd.concat([frame.assign(sample="a"), frame.assign(sample="b")]),
    ):
        with pytest.raises(fb.InputError, match="looks like a curve of"):
            make(curve)
    assert "may be a curve" in said(make({"time": x / 60, "signal": y}))
    assert "may be a curve" in said(make({"nm": x, "a": y + x / 300}))
    assert make(frame, columns=list(frame)).values.shape == (300, 2)


def test_numbered_rows_sorted_by_class_are_no_curve():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level = np.repeat([3, 40, 5], 50)
        for y in (rng.normal(level), rng.poisson(level)):
            assert said(as_frame({"bird": np.arange(101, 251), "mass": y})) == "", seed


@EITHER
def test_a_table_on_its_side(make):
    frame = case("transposed")
    with pytest.raises(fb.InputError, match=r"on its side.*swap its rows and columns"):
        make(frame)
    turned = make(frame.set_index("analyte").T)
    assert (turned.values.shape, said(turned)) == ((60, 3), "")
    assert "on its side" in said(turned.values.T)
    assert said(make(np.random.default_rng(0).normal(size=(20, 60)))) == ""


def test_a_very_wide_table_is_not_compared_column_by_column(monkeypatch):
    calls = []
    monkeypatch.setattr(_curves, "_is_axis", calls.append)
    table = as_file(np.random.default_rng(0).normal(size=(20, 300)))
    assert len(calls) == 4
    with pytest.raises(fb.InputError, match=r"300 columns; the limits.*on its side"):
        planned(table)
