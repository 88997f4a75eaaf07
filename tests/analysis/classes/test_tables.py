"""Which columns a family takes, from any source, and what it refuses. Nothing here is fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbstjax as fb
from fbstjax.analysis.classes._caveats import is_identified
from fbstjax.analysis.inputs._coded import Roles
from fbstjax.analysis.inputs._convert import as_table
from tests.helpers import CASES


def survey(n=120):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "pain": rng.choice(["none", "mild", "severe", None], n),
            "id": np.arange(n),
            "age": rng.normal(40, 9, n).round(2),
            "smokes": rng.random(n) < 0.4,
            "sex": rng.integers(1, 3, n),
            "visits": rng.integers(0, 5, n),
            "remark": [f"said {k} things" for k in range(n)],
            "class": rng.choice(["a", "b"], n),
        }
    )


def cells(table, name):
    j = table.columns.index(name)
    return [None if np.isnan(code) else table._levels[j][int(code)] for code in table.values[:, j]]


def saved(frame, path, **options):
    {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[path.suffix](
        path, index=False
    )
    return fb.read_table(path, **options)


@pytest.mark.parametrize(
    "source", ["pandas", "category", "polars", "arrow", ".csv", ".xlsx", ".parquet"]
)
def test_words_booleans_and_two_values_are_categories(source, tmp_path):
    frame = survey()
    kinds = {"polars": pl.from_pandas, "arrow": pa.table, "pandas": pd.DataFrame.copy}
    kinds["category"] = lambda own: own.astype({"pain": "category"})
    if source in kinds:
        table = as_table(kinds[source](frame), roles=Roles("mixed"))
    else:
        table = saved(frame, tmp_path / f"survey{source}", family="mixed")
    assert table.columns == ("pain", "age", "smokes", "sex", "visits")
    assert [levels and len(levels) for levels in table._levels] == [3, None, 2, 2, None]
    assert cells(table, "pain") == [None if pd.isna(cell) else cell for cell in frame.pain]
    assert "'id' (identifiers), 'remark' (free text), 'class' (named like" in table.notes[0]


def test_a_long_file_keeps_every_word_and_a_late_word_among_numbers(tmp_path):
    frame = survey(6000)[["pain", "visits", "sex"]].astype({"visits": object})
    frame.loc[3000, "visits"] = "5+"
    table = saved(frame, tmp_path / "long.csv", family="categorical")
    assert cells(table, "visits") == list(map(str, frame.visits))
    assert cells(table, "pain") == [None if pd.isna(cell) else cell for cell in frame.pain]


def test_a_file_of_words_alone_keeps_its_first_and_last_rows(tmp_path):
    frame = survey()[["pain", "class"]].fillna("mild").rename(columns={"class": "side"})
    table = saved(frame, tmp_path / "words.csv", family="categorical")
    assert cells(table, "side") == frame.side.tolist()
    with pytest.raises(fb.InputError, match="family='mixed'"):
        fb.read_table(tmp_path / "words.csv")
    with pytest.raises(fb.InputError, match="has categories"):
        fb.select(0, table)


def test_labelled_codes_keep_their_labels_in_the_order_of_the_codes(tmp_path):
    labels = {"visits": dict(enumerate(["never", "seldom", "at times", "often", "always"]))}
    pyreadstat.write_sav(
        survey()[["age", "visits"]], tmp_path / "s.sav", variable_value_labels=labels
    )
    table = fb.read_table(tmp_path / "s.sav", family="mixed")
    assert table._levels == (None, tuple(labels["visits"].values()))
    assert as_table(table, roles=Roles("mixed"))._levels == table._levels


def test_a_frames_categories_keep_their_order_and_may_be_numbers():
    order = ["severe", "none", "mild"]
    frame = survey()[["pain", "visits"]].astype(
        {"pain": pd.CategoricalDtype(order), "visits": "category"}
    )
    assert as_table(frame, roles=Roles("mixed"))._levels == (tuple(order), tuple("01234"))


def test_the_default_says_how_to_use_the_words_that_it_skips():
    assert "family='mixed'" in fb.read_table(CASES / "worded_likert.csv").notes[0]
    assert "family=" not in as_table(survey()[["age", "remark", "class"]]).notes[0]


def test_named_columns_become_categories_and_measurements_leave_latent_classes():
    assert as_table(survey(), roles=Roles("mixed", "visits"))._levels[-1] == tuple("01234")
    table = as_table(survey(), roles=Roles("categorical"))
    assert table.columns == ("pain", "smokes", "sex", "visits")
    assert "'age' (measurements" in table.notes[0]


@given(st.lists(st.sampled_from(["a", "B", " a", 1, 1.0, "1", 2.5, None, "", np.nan]), min_size=1))
def test_coding_loses_no_cell(column):
    table = as_table(np.array(column, object), roles=Roles("categorical"))
    spelled = [str(cell).strip().removesuffix(".0") for cell in column]
    assert cells(table, "x0") == [None if cell in ("None", "", "nan") else cell for cell in spelled]


def density(log_density, new=lambda row: row):
    return fb.families.custom(log_density, lambda key, params, row: new(row), 1.0)


NUMBERS = survey()[["age", "visits"]]


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (NUMBERS, {"family": "poisson"}, "column 'age': 3.*is fractional"),
        ([3, 1, -2, 5], {"family": "poisson"}, r"index 2.*-2 is negative"),
        (NUMBERS, {"family": "binomial"}, "family must be one of"),
        (NUMBERS.age.to_numpy(), {"family": "categorical"}, "too many for a category"),
        (NUMBERS, {"family": "categorical", "response": "age"}, "response= fits"),
        (NUMBERS, {"subject": "visits"}, "subject= needs"),
        (NUMBERS, {"categorical": ["visits"]}, "categorical= needs"),
        (NUMBERS, {"response": "weight"}, "no column 'weight'"),
        (NUMBERS, {"response": "age", "subject": "age"}, "different columns"),
        (NUMBERS.assign(twice=2 * NUMBERS.visits), {"response": "age"}, "collinear.*'twice'"),
        (NUMBERS.assign(y=NUMBERS.age + 1), {"response": "y"}, "linearly dependent"),
        (NUMBERS, {"response": "age", "subject": "visits", "counts": [1] * 120}, "combined"),
        (NUMBERS.visits, {"family": "poisson", "prior": "paper"}, "prior cannot be given"),
        (NUMBERS.visits, {"family": "poisson", "scale": "log"}, "scale cannot be given"),
        ([[1, 1]] * 9, {"family": "categorical"}, "constant"),
        ([1, 2], {"family": "poisson"}, "too few rows"),
        (
            NUMBERS.astype(object).mask(NUMBERS.age[5] == NUMBERS, "4O.1"),
            {"family": "mixed"},
            "4O.1",
        ),
        ([1, -1, 2], {"family": density(lambda p, row: (p * row) ** 0.5)}, "gives nan.*index 1"),
        ([1, 2, 3], {"family": density(lambda p, row: row, lambda row: row / 0)}, "simulate gives"),
        ([1, 2, 3], {"family": density(lambda p, row: row, lambda row: [])}, "a row of 1 cell"),
        (NUMBERS, {"family": density(lambda p, row: p * row)}, r"one number.*shape \(2,\)"),
    ],
)
def test_bad_input_names_its_cause(x, options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.select(0, x, **options)


@pytest.mark.parametrize(
    ("n_levels", "most"),
    [([2], 1), ([5, 5], 1), ([2] * 3, 2), ([2] * 4, 2), ([2] * 5, 5), ([3] * 3, 3)],
)
def test_how_many_classes_a_table_identifies(n_levels, most):
    """Four yes-no items have cells enough for three classes, but Goodman (1974) showed the rank."""
    assert [is_identified(n_levels, m) for m in (most, most + 1)] == [True, False]
