"""Money and percentages, and columns that are left out by name."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.cli._input import read_input
from fbstjax.cli._parser import build_parser
from tests.analysis.inputs.tables import CASES, EITHER, case


@EITHER
def test_accounting_negatives(make):
    table = make(case("accounting_negatives"))
    assert (table.columns, table.values[0].tolist()) == (("revenue", "net"), [8980.39, -1276.55])
    assert "'net' has numbers in brackets, which are read as negative" in table.notes[-1]


@EITHER
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$(1,200.50)", " $ -   ", "$3.25", "(7)"], [-1200.5, 0, 3.25, -7]),
        (["(1.200,50 €)", "3,25 €", "12,50-"], [-1200.5, 3.25, -12.5]),
        (["(2.5%)", "(0.5)%", "3%", "4"], [-2.5, -0.5, 3, 4]),
    ],
)
def test_other_spellings_of_a_loss(make, cells, values):
    assert make({"name": "a", "net": cells}).values[:, 0].tolist() == values


def test_numbered_columns_are_no_losses():
    table = fb.read_table(io.StringIO("a,b\n(1),(2)\n1.5,7.5\n2.5,3.5\n4.5,1.5\n"))
    assert (table.columns, len(table)) == (("a", "b"), 3)


@EITHER
def test_mixed_units_are_refused_by_name(make):
    frame = case("percent_and_fraction").assign(size=np.random.default_rng(0).normal(size=240))
    with pytest.raises(fb.InputError, match=r"'margin' has mixed units: '38.4%' beside '0.315'"):
        make(frame)
    assert make(frame, exclude="margin").columns == ("size",)
    with pytest.raises(fb.InputError, match=r"'price' has mixed units: '€4.10' beside"):
        make({"price": ["$3.50", "$2.75", "€4.10"]})


def test_a_late_percent_sign_in_a_long_file():
    lines = [f"0.{i % 89 + 10}" for i in range(150_000)]
    lines[100_000] = "34.0%"
    with pytest.raises(fb.InputError, match="line 100002, column 'margin' has mixed units"):
        fb.read_table(io.StringIO("\n".join(["margin", *lines])))


FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=list("abc")).assign(
    id=range(30)
)


@EITHER
def test_exclude_leaves_the_rest_to_the_usual_rules(make):
    assert make(FRAME, exclude="b").columns == ("a", "c")
    assert make(FRAME, exclude=[0, "c"]).columns == ("b",)
    assert make(FRAME, exclude=[]).columns == ("a", "b", "c")
    assert make(FRAME, columns=["id", "a"], exclude="a").columns == ("id",)
    assert as_table(make(FRAME), exclude="a").columns == ("b", "c")
    with pytest.raises(fb.InputError, match="no column 'd'"):
        make(FRAME, exclude="d")
    with pytest.raises(fb.InputError, match="exclude leaves no column"):
        make(FRAME, exclude=list(FRAME))


def test_a_plot_takes_exclude():
    mixture = fb.Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None])
    ax = fb.plot.fit(mixture, FRAME, exclude="a", ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "c")


def test_exclude_in_other_formats(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    FRAME.to_stata(tmp_path / "t.dta", write_index=False)
    np.save(tmp_path / "t.npy", FRAME[["a", "b", "c"]].to_numpy())
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(fb.read_table(path, exclude=1).values, FRAME[["a", "c"]])


@pytest.mark.parametrize(
    ("name", "out", "kept"),
    [("faithful", "waiting", "eruptions"), (CASES / "accounting_negatives.csv", "revenue", "net")],
)
def test_the_command_takes_exclude(name, out, kept):
    arguments = build_parser().parse_args(["select", str(name), "--exclude", out])
    assert read_input(arguments).columns == (kept,)


@pytest.mark.parametrize(
    "name", ["select", "decide", "compare", "sensitivity", "decide_covariance", "compare_families"]
)
def test_every_analysis_takes_exclude(name):
    with pytest.raises(fb.InputError, match="exclude leaves no column"):
        getattr(fb, name)(0, FRAME, *[2] * name.startswith("decide"), exclude=list(FRAME))
