"""What `mixture` and the profiles hold: the moments of the rows, without the strays."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fbstjax as fb
from fbstjax.core._reach import stray_reaches
from fbstjax.gaussian.model._rows import in_user_units, row_moments
from tests.analysis.results.built import built, model_of, rows_of
from tests.helpers import CASES, Z

FORMS = [(1, 4.0), (0.5, 4.0), (0, 4.0), (0.5, np.inf), (0, np.inf)]


def with_a_stray(power, tails):
    model = model_of([[3, 3], [7, 6]], widths=0.2, powers=power, tails=tails)
    x = rows_of(model, 400)
    x[0] = 1000 * x.max(0)
    return model, x


@pytest.mark.usefixtures("quiet")
def test_one_wild_purchase_stays_out_of_the_profiles():
    path = CASES / "stray_in_profile.csv"
    result = fb.select(0, fb.read_table(path))
    rows, profiles = pd.read_csv(path)[:-1].groupby("class"), result.profiles()
    np.testing.assert_allclose(profiles.means, rows.mean(), rtol=1e-3)
    # The divisor is n + 1, for one more row that is spread as the fit says.
    np.testing.assert_allclose(profiles.deviations, rows.std(ddof=0), rtol=1 / rows.size().min())


@pytest.mark.parametrize(("power", "tails"), FORMS)
def test_a_stray_counts_in_no_moment(power, tails):
    result = built(*with_a_stray(power, tails))
    rows = pd.DataFrame(result.data[1:]).groupby(result.labels[1:])
    assert result.groups[0] == -1
    profiles, (_, means, covariances) = result.profiles(), result.mixture
    np.testing.assert_allclose(profiles.means, rows.mean(), rtol=1e-3)
    np.testing.assert_allclose(profiles.deviations, rows.std(), rtol=0.01)
    np.testing.assert_allclose(profiles.means, means)
    np.testing.assert_allclose(profiles.deviations**2, np.einsum("kii->ki", covariances))


def test_gaps_on_a_log_scale_count_by_their_means_and_spreads():
    n, variance = 100_000, 0.25
    x = rows_of(model := model_of([[0, 0]], widths=variance**0.5, powers=0), n)
    x[n // 2 :, 1] = np.nan
    profiles, mean = built(model, x).profiles(), np.exp(variance / 2)
    deviation = mean * np.sqrt(np.expm1(variance))
    assert profiles.means[0, 1] == pytest.approx(mean, abs=Z * deviation / np.sqrt(n))
    # This log-normal has a kurtosis of 9.
    assert profiles.deviations[0, 1] == pytest.approx(deviation, rel=Z * np.sqrt(8 / 4 / n))


def traced_summary(model, x):
    reaches = stray_reaches((~np.isnan(x)).sum(1), len(x), model.tails)

    def summary(model, x):
        moments = row_moments(model, jnp.nan_to_num(x, nan=1), jnp.isnan(x), reaches)
        return in_user_units(model, moments)

    return jax.jit(summary).lower(model, x)


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize(("power", "tails"), FORMS)
def test_the_pure_summary_is_the_eager_one(power, tails):
    model, x = with_a_stray(power, tails)
    x[1::5, 1] = np.nan
    pure = traced_summary(model, x).compile()(model, x)
    for ours, eager in zip(pure, built(model, x).mixture, strict=True):
        np.testing.assert_allclose(ours, eager, rtol=1e-8)


def test_every_product_with_gaps_has_full_precision():
    text = traced_summary(*with_a_stray(0, 4.0)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) >= 3
    assert [line for line in products if "HIGHEST" not in line] == []
