"""Weights, errors and limits from the input to the plan. Nothing is fitted here."""

import io
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbstjax as fb
from fbstjax.analysis._arguments import Options
from fbstjax.analysis._measurements import make_plan
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._declared import Declared
from fbstjax.analysis.inputs._rounding import steps_of
from fbstjax.analysis.results._caveats import about_fit
from tests.analysis.results.built import model_of
from tests.helpers import CASES, Z

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(5, size=(60, 2)), columns=["a", "b"]).assign(
    w=RNG.uniform(1, 9, 60), e=RNG.uniform(0.1, 1, 60)
)
X, W, E = FRAME[["a", "b"]].to_numpy(), FRAME.w.to_numpy(), FRAME.e.to_numpy()


def plan_of(x, drop_missing=False, counts=None, **declared):
    table = as_table(x, None, drop_missing, counts, declared=Declared(**declared))
    return make_plan(0, table, Options(reduce=None), None)


def csv(frame, **options):
    return fb.read_table(io.StringIO(frame.to_csv(index=False)), **options)


@given(st.floats(-100, 100))
def test_the_unit_of_the_weights_does_not_matter(power):
    weights = plan_of(X, weights=W * 10**power).case.marks.weights
    np.testing.assert_allclose(weights, W * W.sum() / np.square(W).sum())


def test_marks_that_change_nothing_leave_the_plain_plan():
    plan = plan_of(X, weights=np.full(60, 7), errors=0, censored=(-50, 50))
    assert plan.case.marks.plain
    assert plan.settings == plan_of(X).settings


@pytest.mark.parametrize(
    "make",
    [
        lambda: plan_of(FRAME, weights="w", errors={"a": "e"}),
        lambda: plan_of(csv(FRAME), weights="w", errors={"a": "e"}),
        lambda: plan_of(csv(FRAME, weights="w", errors={"a": "e"})),
        lambda: plan_of(csv(FRAME, weights="w", errors={"a": "e"}), weights="w"),
        lambda: plan_of(FRAME[["a", "b"]], weights=FRAME.w, errors={"a": FRAME.e, "b": 0}),
        lambda: plan_of(X, weights=list(W), errors=np.c_[E, 0 * E]),
        lambda: plan_of(np.c_[X, W, E], weights="x2", errors={0: "x3"}),
    ],
)
def test_names_and_arrays_say_the_same(make):
    case = make().case
    np.testing.assert_allclose(case.x, X)
    np.testing.assert_allclose(case.marks.weights / case.marks.weights[0], W / W[0])
    np.testing.assert_allclose(case.marks.errors, np.c_[E, 0 * E])


def test_marks_follow_their_rows_through_totals_gaps_and_counts():
    frame = FRAME.assign(n=np.arange(60) % 3, site="north")
    frame.loc[4, ["a", "b"]] = frame.loc[7, "w"] = np.nan
    total = frame.select_dtypes("number").sum().to_frame().T.assign(site="Total")
    rows = [i for i in range(60) for _ in range(i % 3) if i not in (4, 7)]
    whole = pd.concat([frame[:30], frame[30:], total])
    said = {"drop_missing": True, "counts": "n", "weights": "w", "errors": {"b": "e"}}
    for plan in (plan_of(whole, **said), plan_of(csv(whole, **said))):
        np.testing.assert_allclose(plan.case.marks.errors[:, 1], E[rows])
        np.testing.assert_allclose(plan.case.x, X[rows])


@pytest.mark.parametrize("n", [40, 30_000])
@pytest.mark.parametrize("mark", [".", ","])
def test_limits_in_cells_are_read_from_files_and_frames(n, mark):
    values = np.random.default_rng(1).uniform(3, 9, n).round(4)
    cells, at = values.astype(str).astype(object), [3, n // 2, n - 2]
    cells[at], values[at] = ["<0.5", "≤ 1.5", ">= 250"], [0.5, 1.5, 250]
    text = "id;v\n" + "".join(f"s{i};{cell}\n" for i, cell in enumerate(cells)).replace(".", mark)
    for x in (fb.read_table(io.StringIO(text)), pd.DataFrame({"v": cells})):
        case = plan_of(x).case
        np.testing.assert_allclose(case.x[:, 0], values)
        assert np.flatnonzero(case.marks.censored(case.x)).tolist() == at
        assert np.isfinite([case.marks.low, case.marks.high]).all()


def test_a_word_takes_its_declared_limit_and_ranges_stay_words():
    frame = FRAME[["a"]].astype(object).assign(age=["<18", "18-65", ">65"] * 20)
    frame.loc[:4, "a"] = "ND"
    with pytest.raises(fb.InputError, match=r"'ND' is a censored value.*censored="):
        plan_of(frame)
    plan = plan_of(frame, censored={"a": (1, None)})
    assert plan.table.columns == ("a",)
    assert plan.case.marks.censored(plan.case.x).sum() == 5


def test_cells_that_hide_their_limit_draw_one_as_often_as_it_applies():
    rng = np.random.default_rng(2)
    x, limits = rng.normal(5, size=4000), rng.choice([4, 5], 4000, p=[0.7, 0.3])
    cells = np.where(x < limits, np.char.add("<", limits.astype(str)), x.astype(str))
    low = plan_of(pd.DataFrame({"v": cells})).case.marks.low
    # The share is estimated from the 450 cells that show the lower limit.
    assert (low > 4.5).mean() == pytest.approx(0.3, abs=Z * 0.21 * np.sqrt(2 / 450))


def changed(values, new):
    return np.where(np.arange(60) == 5, new, values)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": changed(W, -1)}, r"row 6 .*weight is negative"),
        ({"weights": changed(W, np.nan)}, r"row 6 .*weight is missing"),
        ({"weights": 0 * W}, "all zero"),
        ({"weights": changed(W, 1e9)}, "only 1.0 effective rows"),
        ({"weights": W[1:]}, "each of the 60 rows"),
        ({"weights": "v"}, "no column 'v'"),
        ({"errors": {"a": changed(E, -1)}}, r"row 6 .*'a'.*error is negative"),
        ({"errors": {"b": changed(E, np.nan)}}, r"row 6 .*'b'.*error is missing"),
        ({"errors": {"c": 1}}, "errors names 'c'"),
        ({"errors": E}, "each of the 2 columns"),
        ({"censored": (6, 4)}, "not below the upper"),
        ({"censored": 4}, "must be a pair"),
        ({"censored": {"b": (99, None)}}, "every cell of column 'b' is censored"),
        ({"errors": 1, "scale": "log"}, "scale='log' cannot be combined with errors="),
        ({"censored": (4, None), "tails": 4}, "tails=4 cannot be combined with censored"),
        ({"weights": W, "prior": "paper"}, "classic procedure cannot take weights="),
        ({"errors": 1, "reduce": True}, "subspace cannot take errors="),
        ({"errors": 1, "response": "b"}, "this family cannot take errors="),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.select(0, FRAME[["a", "b"]], **options)


def test_other_calls_never_ignore_them():
    limited = fb.read_table(CASES / "below_detection.csv")
    for table, cause in ((limited, "censored cells"), (csv(FRAME, weights="w"), "weights=")):
        with pytest.raises(fb.InputError, match=f"cannot take {cause}"):
            fb.sensitivity(0, table)
    with pytest.raises(fb.InputError, match="censored cells"):
        fb.select_batch(0, [limited])
    with pytest.raises(fb.InputError, match="at most 30 columns"):
        fb.select(0, RNG.normal(size=(99, 31)), errors=1)
    with pytest.raises(fb.InputError, match="subject must have the same weight"):
        fb.select(0, FRAME.assign(e=np.arange(60) // 3), response="b", subject="e", weights="w")


def test_the_weight_that_an_spss_file_declares_is_used(tmp_path):
    frame = FRAME[["a"]].assign(remark="x" * 20, w=W, b=FRAME.b)
    pyreadstat.write_sav(frame, path := tmp_path / "s.sav", column_labels=["Odd", "", "", ""])
    raw = bytearray(path.read_bytes())
    struct.pack_into("<i", raw, 76, 5)  # The text takes three slots.
    path.write_bytes(raw)
    plan = plan_of(table := fb.read_table(path))
    assert table.columns == ("a", "b")
    np.testing.assert_allclose(plan.case.marks.weights, plan_of(X, weights=W).case.marks.weights)
    assert "in 'w', as the file declares" in " ".join(plan.table.notes)
    assert "counts each row once" in as_table(table)._warnings[-1]
    assert plan_of(fb.read_table(path, exclude="w")).case.marks.plain


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("survey_weight", "weights='sampling_weight'"),
        ("age_with_errors", "errors={column: 'err_1s'}"),
        ("half_limit", "'crp' at 0.5. If"),
        ("likert_ceiling", "censored="),
    ],
)
def test_a_column_that_may_need_an_option_is_warned_of(name, option):
    table = plan_of(fb.read_table(CASES / f"{name}.csv")).table
    model = model_of([table.values.mean(0)], widths=99)
    assert option in " ".join(about_fit(table, model, "full"))


def test_a_body_weight_and_an_ordinary_rating_are_not():
    rating = RNG.normal(3, 1, 60).round().clip(1, 5)
    table = plan_of(FRAME[["a"]].assign(weight=70 + FRAME.b, rating=rating)).table
    text = " ".join(about_fit(table, model_of([[5, 75, 3]], widths=9), "full"))
    assert "weights=" not in text
    assert "censored=" not in text


@pytest.mark.parametrize(
    ("values", "factor"),
    [
        ([0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 4], 2),
        ([10, 20, 40, 80], 2),
        ([1, 10, 100, 1000], 10),
        ([1, 2, 3, 4, 5], None),
        ([0, 1, 2, 4, 8], None),
        ([1, 2, 5, 10, 20, 50], None),
        ([1, 2, 4], None),
    ],
)
def test_a_ladder_is_rounded_on_the_log_scale(values, factor):
    x = np.repeat(values, 5)[:, None] * 1.0
    (step,) = steps_of(x, [np.nan], "auto")
    assert np.exp(-step) == pytest.approx(factor, rel=0.02) if factor else step > 0
    assert steps_of(x, [np.nan], ["linear"]) > 0
