"""Scales, heavy tails and gaps, from the eager call to everything that follows from a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import fbstjax as fb
from tests.helpers import CASES, P_FLOOR, Z, scipy_joint

pytestmark = pytest.mark.usefixtures("quiet")
slow = pytest.mark.slow
SIDE = np.arange(400) % 2


def two_groups(nu=None, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(400, 2))
    return 9 * SIDE[:, None] + (noise / np.sqrt(rng.chisquare(nu, (400, 1)) / nu) if nu else noise)


@pytest.fixture(scope="module")
def skewed():
    return fb.select(0, np.exp(two_groups() / 2))


@pytest.fixture(scope="module")
def heavy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FBSTWarning)  # Its farthest row is named.
        return fb.select(0, two_groups(4))


def test_skewed_groups_get_a_log_scale_and_keep_their_units(skewed):
    x = skewed.data
    assert (skewed.n_components, skewed.scale, skewed.tails) == (2, ("log", "log"), "normal")
    assert "fitted on a log scale" in str(skewed)
    for k in range(2):
        np.testing.assert_allclose(skewed.mixture.means[k], x[k == SIDE].mean(0), rtol=1e-6)
        np.testing.assert_allclose(
            np.diag(skewed.mixture.covariances[k]), x[k == SIDE].var(0), rtol=1 / 200
        )
    joint = scipy_joint(skewed.model.mixture, np.log(x))
    np.testing.assert_allclose(
        skewed.log_density(x), special.logsumexp(joint, axis=1) - np.log(x).sum(1)
    )
    assert skewed.predict([[0, 0], [-1, 1], [90, 90]]).shape == (3,)


def test_units_change_nothing_on_a_log_scale(skewed):
    other = fb.select(0, skewed.data * [1e-4, 3e5])
    assert (other.scale, other.labels.tolist()) == (skewed.scale, skewed.labels.tolist())
    np.testing.assert_allclose(other.mixture.means / [1e-4, 3e5], skewed.mixture.means, rtol=1e-6)


def test_heavy_tails_take_no_components_of_their_own(heavy):
    assert (heavy.n_components, heavy.scale) == (2, ("linear", "linear"))
    assert heavy.tails <= 7
    assert "Student's t" in str(heavy)
    parts = zip(*heavy.model.mixture, strict=True)
    total = sum(w * stats.multivariate_t(b, v, heavy.tails).pdf(heavy.data) for w, b, v in parts)
    np.testing.assert_allclose(heavy.log_density(heavy.data), np.log(total))
    ratio = heavy.tails / (heavy.tails - 2)
    np.testing.assert_allclose(heavy.mixture.covariances, ratio * heavy.model.mixture.covariances)


def test_samples_follow_the_model(skewed, heavy):
    for result, forward in ((skewed, np.log), (heavy, np.asarray)):
        weights, means, spreads = result.model.mixture
        law = stats.norm if result.tails == "normal" else stats.t(result.tails)

        def cdf(y, law=law, weights=weights, means=means, spreads=spreads):
            return law.cdf((y[:, None] - means[:, 0]) / np.sqrt(spreads[:, 0, 0])) @ weights

        assert stats.kstest(forward(result.sample(1, 20_000)[:, 0]), cdf).pvalue > P_FLOOR


def test_intervals_are_in_the_users_units(skewed):
    means = skewed.posterior(n_draws=250).mixture.means[..., 1, 0]
    rows = skewed.data[SIDE == 1, 0]
    error = rows.std() / np.sqrt(len(rows))
    assert abs(means.mean() - rows.mean()) < error
    # The rows' own deviation errs by about a tenth, with a log-normal's kurtosis of 9.
    assert means.std() == pytest.approx(error, rel=Z * np.sqrt(8 / 4 / len(rows)))


def test_a_saved_model_predicts_as_before(skewed, heavy, tmp_path):
    for result in (skewed, heavy):
        fb.save(result, tmp_path / "fit.json", include_data=False)
        loaded = fb.load(tmp_path / "fit.json")
        assert (loaded.scale, loaded.tails) == (result.scale, result.tails)
        np.testing.assert_array_equal(
            loaded.log_density(result.data), result.log_density(result.data)
        )


def test_zeros_are_taken_and_a_column_with_negative_values_is_left_alone():
    x = two_groups()
    x[:, 0] = np.floor(np.exp(x[:, 0] / 2 + 0.5))
    assert (x[:, 0] == 0).sum() > 10
    result = fb.select(0, x)
    assert (result.scale, result.n_groups) == (("log", "linear"), 2)
    assert adjusted_rand_score(SIDE, result.groups) > 0.99


def test_naming_a_covariance_gives_the_plain_model_unless_told_otherwise(skewed):
    plain = fb.decide(0, skewed.data, 3, covariance="full")
    assert (plain.scale, plain.tails, plain.rejected) == (("linear", "linear"), "normal", True)
    told = fb.decide(0, skewed.data, 3, covariance="full", scale={"x1": "log"}, tails=9)
    assert (told.scale, told.tails) == (("linear", "log"), 9)


def test_a_chosen_number_comes_with_its_test(skewed):
    for k, rejected in ((1, True), (2, True), (3, False)):
        result = fb.select(0, skewed.data, n_components=k)
        last = result.tests[-1]
        assert (result.n_components, last.n_components, last.rejected) == (k, max(k, 2), rejected)
        assert "at least" not in str(result)


@slow
def test_a_classic_prior_and_level_take_any_model(skewed):
    x = skewed.data
    on_logs, told = (
        fb.decide(0, np.log(x), 3, prior="paper"),
        fb.decide(0, x, 3, prior="paper", scale="log"),
    )
    assert told.log_f_star == pytest.approx(on_logs.log_f_star - np.log(x).sum(), abs=0.01)
    np.testing.assert_allclose(told.null_model.mixture.means, on_logs.null_fit.means, atol=1e-3)
    free = {"covariance": "auto", "scale": "auto", "rounding": 0.01, "tails": 20}
    test = fb.decide(0, x, 2, critical="bootstrap", alpha=0.1, n_replicates=9, **free)
    assert (test.rejected, test.prior_name, test.tails) == (True, "adaptive", 20)
    assert test.covariance in fb.pure.STRUCTURES


def case(name):
    return fb.select(0, fb.read_table(CASES / name)), pd.read_csv(CASES / name)["class"]


def test_the_case_of_log_normal_groups():
    result, classes = case("lognormal_groups.csv")
    assert (result.n_components, set(result.scale)) == (2, {"log"})
    sizes = np.sort(result.mixture.weights) * len(classes)
    np.testing.assert_allclose(sizes, np.sort(classes.value_counts()), atol=Z * np.sqrt(120))


@slow
@pytest.mark.parametrize("name", ["missing_whole_group.csv", "missing_scattered.csv"])
def test_the_cases_with_gaps(name):
    result, classes = case(name)
    assert (result.n_components, result.n_groups, len(result.groups)) == (3, 3, len(classes))
    assert adjusted_rand_score(classes, result.groups) > 0.95
