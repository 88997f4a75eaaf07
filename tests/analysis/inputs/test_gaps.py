"""Missing cells on their way to a fit, and what is said of them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import fbstjax as fb
from fbstjax.analysis._arguments import Options
from fbstjax.analysis._measurements import make_plan
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._gaps import gap_warnings, unseen_warnings

TEXT = "a,b,note\n1.5,2,x\n,7,y\n,,z\n2.5,-99,x\n4,1,y\n3,5,y\n"


def planned(x, **options):
    return make_plan(0, as_table(x), Options(**options), False)


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(size=(100, 3))


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, np.ma.masked_invalid, pd.DataFrame, lambda x: pl.DataFrame(x).fill_nan(None)],
)
def test_gaps_stay_and_empty_rows_are_counted(x, wrap):
    x[3], x[5, :2], x[8, 0] = np.nan, np.nan, np.nan
    np.testing.assert_array_equal(as_table(wrap(x)).values, x)
    plan = planned(wrap(x))
    assert plan.settings.gaps
    assert (len(plan.table), plan.table.n_dropped) == (99, 1)
    assert 3 not in plan.table.rows
    assert "3 of 297 cells are missing, in 2 incomplete" in plan.table.notes[0]


def test_an_empty_row_alone_is_no_gap(x):
    x[3] = np.nan
    assert (planned(x).settings.gaps, planned(x).table.notes) == (False, ())


def test_a_file_can_lose_its_incomplete_rows_later():
    table = fb.read_table(io.StringIO(TEXT), missing=-99)
    assert (table.rows.tolist(), table.n_dropped, table._warnings) == ([0, 1, 3, 4, 5], 1, ())
    at_once = fb.read_table(io.StringIO(TEXT), missing=-99, drop_missing=True)
    for whole in (as_table(table, drop_missing=True), at_once):
        assert (whole.rows.tolist(), whole.n_dropped) == ([0, 4, 5], 3)
        assert "left out 2 of the 5 rows" in whole._warnings[0]
    assert as_table(table, "a", drop_missing=True).rows.tolist() == [0, 3, 4, 5]


def test_a_count_cannot_be_a_gap():
    table = fb.read_table(io.StringIO(TEXT), missing=-99)
    with pytest.raises(fb.InputError, match="line 5 has no count"):
        as_table(table, counts="b")
    assert as_table(table, drop_missing=True, counts="b").counts.tolist() == [2, 1, 5]


@pytest.mark.parametrize(("lost", "warns"), [(10, False), (11, True)])
def test_drop_missing_warns_over_a_tenth(x, lost, warns):
    x[:lost, 0] = np.nan
    assert bool(as_table(x, drop_missing=True)._warnings) == warns


def test_drop_missing_that_leaves_nothing(x):
    x[:50, 0], x[50:, 1] = np.nan, np.nan
    with pytest.raises(fb.InputError, match=r"all 100 were left out.*drop_missing"):
        fb.select(0, x, drop_missing=True)


def test_a_code_is_noticed_among_gaps(x):
    x[0, 0], x[1:5, 0] = np.nan, -99
    assert "holds -99 in 4 row" in as_table(x)._warnings[0]


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (lambda x: np.nan, "'x2' has no values"),
        (lambda x: np.where(np.arange(100) < 2, x[:, 2], np.nan), "'x2' has fewer than 3"),
        (lambda x: np.where(x[:, 2] > 0, 7, np.nan), "'x2' is constant"),
        (lambda x: x[:, 0] - 2 * x[:, 1], "'x0', 'x1', 'x2' are linearly dependent"),
        (lambda x: 1e200 * x[:, 2], "'x2' has values beyond"),
    ],
)
def test_the_checks_see_past_gaps(x, column, cause):
    x[:, 2] = column(x)
    x[5:15, 0] = x[20:30, 2] = np.nan
    with pytest.raises(fb.InputError, match=cause):
        fb.select(0, x)


def test_what_cannot_be_known(x):
    x[10:, 0], x[:10, 1] = np.nan, np.nan
    sparse, apart = gap_warnings(as_table(x), True)
    assert "'x0' is almost empty, with values in 10 of 100" in sparse
    assert "'x0' and 'x1' are never seen together" in apart
    hardly, never = unseen_warnings(as_table(x), (np.arange(100) > 10).astype(int))
    assert "'x1' is seen in under 3 of the 11 rows of component 0" in hardly
    assert "'x0' is never seen in component 1" in never


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_compare_fits_gaps(faithful):
    x = np.where(np.arange(272)[:, None] % 7 == [0, 1], np.nan, faithful)
    result = fb.compare(0, x, max_components=2, alpha=0.05, n_replicates=19)
    np.testing.assert_array_equal(result.structures["full"], result.criteria.bic)
    # With one component and no correlations, each column is fitted by itself.
    total = np.nansum(stats.norm.logpdf(x, np.nanmean(x, 0), np.nanstd(x, 0)))
    assert result.structures["diagonal"][0] == pytest.approx(4 * np.log(272) - 2 * total, abs=1e-3)
    assert result.chosen["bic"] == result.chosen["lrt"] == 2


def test_a_scale_that_a_column_cannot_take(x):
    x[:, :2] = np.exp(x[:, :2])
    x[0, 2] = np.nan
    assert "'x2' has negative values" in planned(x, scale="log").table.notes[-1]
    assert len(planned(x, scale={"x0": "log"}).table.notes) == 1
    for scale in (["log", "linear", "sqrt"], {"x2": "sqrt"}):
        with pytest.raises(fb.InputError, match=r"'x2' has negative values.*sqrt"):
            planned(x, scale=scale)
