"""Filled gaps against SciPy's conditional laws."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import integrate, stats

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.results._impute import filled
from tests.helpers import P_FLOOR

MIXTURE = fb.Mixture(
    np.array([0.4, 0.6]),
    np.array([[1.0, 2.0], [2.5, 3.0]]),
    np.array([[[0.5, 0.2], [0.2, 0.3]], [[0.4, -0.1], [-0.1, 0.2]]]),
)
FLOOR = 0.01
BACK = {
    1: lambda y: y,
    0.5: lambda y: np.where(y > 0.1, y * y, FLOOR + (y - 0.1) * 0.2),
    0: lambda y: np.where(y > np.log(FLOOR), np.exp(y), FLOOR * (1 + y - np.log(FLOOR))),
}


def model(power=1, tails=np.inf):
    return fb.Model(MIXTURE, np.array([1.0, power]), np.full(2, FLOOR), tails)


def impute(x, fit=None, key=None, columns=None):
    return filled(fit or model(), x, as_table(x, columns), key)


def conditional(first, tails):
    """A grid for the second column on its fitted scale, and its density given the first."""
    y = np.sinh(np.linspace(-1, 1, 40_001) * (3.5 if np.isinf(tails) else 9))
    points = np.c_[np.full_like(y, first), y]
    joint = sum(
        w
        * (
            stats.multivariate_normal(b, v)
            if np.isinf(tails)
            else stats.multivariate_t(b, v, tails)
        ).pdf(points)
        for w, b, v in zip(*MIXTURE, strict=True)
    )
    return y, joint / integrate.trapezoid(joint, y)


@pytest.mark.parametrize("tails", [np.inf, 3.0])
@pytest.mark.parametrize("power", BACK)
def test_means_are_in_the_users_units(power, tails):
    x = np.array([[1.8, np.nan], [0.1, 7.0], [-1.0, np.nan]])
    result = impute(x, model(power, tails))
    for row in (0, 2):
        y, density = conditional(x[row, 0], tails)
        if power == 0 and np.isfinite(tails):
            expected = np.exp(integrate.trapezoid(y * density, y))
        else:
            expected = integrate.trapezoid(BACK[power](y) * density, y)
        assert result[row, 1] == pytest.approx(expected, rel=1e-4)
    np.testing.assert_array_equal(result[~np.isnan(x)], x[~np.isnan(x)])
    assert np.isnan(x).sum() == 2


@pytest.mark.parametrize(("power", "tails"), [(1, np.inf), (0, np.inf), (1, 3.0), (0.5, 3.0)])
def test_draws_follow_the_conditional_law(power, tails):
    x = np.tile([-0.5, np.nan], (20_000, 1))
    drawn = impute(x, model(power, tails), key=0)
    y, density = conditional(-0.5, tails)
    shares = np.interp(
        drawn[:, 1], BACK[power](y), integrate.cumulative_trapezoid(density, y, initial=0)
    )
    if power != 1:  # What the model puts below zero is drawn as zero.
        assert drawn[:, 1].min() >= 0
        shares[drawn[:, 1] == 0] *= np.random.default_rng(0).random((drawn[:, 1] == 0).sum())
    assert stats.kstest(shares, "uniform").pvalue > P_FLOOR
    np.testing.assert_array_equal(drawn, impute(x, model(power, tails), key=0))


def test_an_empty_row_gets_the_mixture_itself():
    x, mean = np.full((20_000, 2), np.nan), MIXTURE.weights @ MIXTURE.means
    np.testing.assert_allclose(impute(x[:1])[0], mean)
    drawn = impute(x, key=1)
    products = (drawn - mean).prod(axis=1)
    expected = MIXTURE.weights @ (MIXTURE.covariances[:, 0, 1] + (MIXTURE.means - mean).prod(1))
    assert stats.ttest_1samp(products, expected).pvalue > P_FLOOR


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_keeps_its_type_and_its_other_columns(make):
    columns = {"b": [None, 3, 2], "name": ["p", None, "r"], "a": [0.1, None, 0.3]}
    result = impute(frame := make(columns), columns=["a", "b"])
    assert type(result) is type(frame)
    assert frame.equals(make(columns))
    expected = impute([[0.1, None], [None, 3], [0.3, 2]])
    np.testing.assert_array_equal(as_table(result, ["a", "b"]).values, expected)
    assert result["name"].equals(frame["name"])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_durations_stay_durations(make):
    frame = make({"a": [0.1, 0.2], "b": [datetime.timedelta(microseconds=3), None]})
    weights, means, covariances = MIXTURE
    fit = model()._replace(mixture=fb.Mixture(weights, means + np.array([0, 5000]), covariances))
    result = impute(frame, fit, columns=["a", "b"])
    assert type(result["b"][1]) is type(frame["b"][0])
    np.testing.assert_allclose(as_table(result, "b").values[:, 0], [3000, 5000], atol=3)


def test_pandas_keeps_its_index_and_dtypes():
    frame = pd.DataFrame({0: [0.1, None], 1: [None, 2.1]}, index=["r", "r"])
    frame = frame.astype({0: "float32", 1: "Float64"})
    result = impute(frame)
    assert result.dtypes.equals(frame.dtypes)
    assert result.index.equals(frame.index)
    assert (result.iloc[0, 0], result.iloc[1, 1]) == (np.float32(0.1), 2.1)
    assert result.notna().all(axis=None)


@pytest.mark.parametrize("make", [np.array, pd.Series, pl.Series, as_table])
def test_one_column_keeps_its_form(make):
    one = fb.Mixture(MIXTURE.weights, MIXTURE.means[:, :1], MIXTURE.covariances[:, :1, :1])
    result = impute(x := make([0.1, np.nan]), fb.Model(one, np.ones(1), np.ones(1), np.inf))
    assert (type(result), np.shape(result)) == (type(x), np.shape(x))
    np.testing.assert_allclose(np.ravel(result), [0.1, 1.9])


def test_a_row_beyond_floating_point_is_refused():
    for key in (None, 0):
        with pytest.raises(fb.InputError, match=r"row 2 .*too far"):
            impute([[1, 2], [1e200, np.nan]], key=key)
