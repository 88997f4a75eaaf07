"""Columns computed from others are found, and measured ones are left alone."""

import io

import numpy as np
import pandas as pd
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._derived import derived_columns, derived_warnings
from tests.helpers import CASES

FORMULAS = {
    "sum": lambda a, b: (a + b).round(1),
    "mean": lambda a, b: ((a + b) / 2).round(1),
    "product": lambda a, b: (a * b).round(),
    "unrounded ratio": lambda a, b: a / b,
    "body mass index": lambda a, b: (b / (a / 100) ** 2).round(1),
    "four figures": lambda a, b: np.array([float(f"{v:.4g}") for v in a * b**2]),
}


def people(seed, n=200):
    rng = np.random.default_rng(seed)
    return rng.normal(170, 10, n), rng.lognormal(4.2, 0.2, n), rng.normal(40, 9, n).round(1)


@pytest.mark.parametrize("before_rounding", [False, True])
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_computed_column_is_skipped_with_its_sources(formula, before_rounding):
    for seed in range(10):
        a, b, other = people(seed)
        recorded = a.round(1), b.round(1)
        c = FORMULAS[formula](*((a, b) if before_rounding else recorded))
        table = as_table(pd.DataFrame({"a": recorded[0], "z": other, "b": recorded[1], "c": c}))
        assert table.notes == ("Columns not used: 'c' (computed from 'a', 'b').",), seed


def test_the_computed_column_goes_wherever_it_stands():
    a, b, _ = (column.round(1) for column in people(0))
    assert as_table(pd.DataFrame({"c": (a * b).round(1), "a": a, "b": b})).columns == ("a", "b")
    assert as_table(pd.DataFrame({"total": a + b, "a": a, "b": b})).columns == ("a", "b")


def test_it_is_found_among_gaps():
    a, b, other = (column.round(1) for column in people(0))
    x = np.c_[a, b, other, (a / b).round(3)]
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    x[10:, 2] = np.nan
    assert as_table(pd.DataFrame(x, columns=[*"abzc"])).columns == ("a", "b", "z")


def test_a_file_skips_them_and_an_array_or_a_choice_is_warned_of():
    table = fb.read_table(CASES / "derived_columns.csv")
    assert table.columns == ("length", "width")
    for name in ("area", "ratio"):
        assert f"'{name}' (computed from 'length', 'width')" in table.notes[0]
    assert not list(derived_warnings(table.values, table.columns))
    chosen = fb.read_table(CASES / "derived_columns.csv", columns=range(4))
    assert as_table(chosen.values).values.shape == chosen.values.shape == (600, 4)
    (warning,) = derived_warnings(chosen.values, chosen.columns)
    assert "'area' seems to be computed from 'length', 'width'; 'ratio'" in warning


def test_select_repeats_the_warning(faithful):
    with pytest.warns(fb.FBSTWarning) as caught:
        fb.select(0, np.c_[faithful[:, 0], (faithful[:, 0] ** 2).round(2)], max_components=2)
    assert any("'x1' seems to be computed from 'x0'" in str(w.message) for w in caught)


def test_a_mistake_in_a_computed_column_is_still_refused():
    rows = [f"{a:.1f},{2 * round(a, 1):.1f}" for a in people(0)[0]]
    with pytest.raises(fb.InputError, match="'7o' is not a number"):
        fb.read_table(io.StringIO("\n".join(["a,b", *rows, "3.5,7o", *rows])))


@pytest.mark.parametrize("decimals", [0, 1, 9])
@pytest.mark.parametrize("distance", [10, 100, 1e4])
@pytest.mark.parametrize("groups", [2, 5])
def test_far_groups_on_a_line_are_no_formula(groups, distance, decimals):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        centres = distance * rng.integers(1, groups + 1, (300, 1))
        x = (centres + rng.normal(size=(300, 3))).round(decimals)
        assert derived_columns(list(x.T), "abc") == [], seed


def test_two_instruments_and_ratings_are_measurements():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        size = rng.lognormal(3, 0.5, (150, 1))
        lengths = (size * [1, 1.1, 1.2] * rng.normal(1, 0.01, (150, 3))).round(1)
        ratings = (rng.uniform(1, 7, (150, 1)) + rng.normal(0, 0.2, (150, 3))).round()
        assert derived_columns([*lengths.T, *ratings.T], "abcdef") == [], seed


def test_a_small_group_that_breaks_a_relation_keeps_the_column():
    a = people(0, 20_000)[0].round(1)
    b = 2 * a
    b[:10] += 50
    assert derived_columns([a, b], "ab") == []
