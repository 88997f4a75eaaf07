import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.mixture import GaussianMixture

import fbstjax as fb
from fbstjax.analysis.levels._bootstrap import sequential_p_value
from tests.helpers import TWO_GROUPS

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize(("alpha", "rejections"), [(1 / 6, 1), (0.34, 2), (0.5, 3)])
def test_the_sequential_p_value_has_exact_size(alpha, rejections):
    # The e-values all tie at zero, so the second entry must decide.
    results = [
        sequential_p_value((0.0, order[0]), ((0.0, gap) for gap in order[1:]), 5, alpha)
        for order in itertools.permutations(range(6))
    ]
    p_values = np.array([result.p_value for result in results])
    assert (p_values <= alpha).mean() == pytest.approx(rejections / 6)
    assert all((p_values <= p).mean() <= p + 1e-12 for p in set(p_values))
    assert any(result.stopped_early for result in results)


def test_a_failed_replicate_counts_against_rejecting():
    result = sequential_p_value((0.9,), [(0.1,)] * 18 + [(np.nan,)], 19, 0.05)
    assert (result.n_failed, result.p_value > 0.05) == (1, True)


def test_the_bootstrap_rejects_accepts_and_stops_early(faithful):
    result = fb.select(0, faithful, critical="bootstrap", alpha=0.02, n_replicates=49)
    first, last = result.tests[0], result.tests[-1]
    assert (first.p_value, first.bootstrap.n_replicates, first.rejected) == (0.02, 49, True)
    assert first.critical_level == first.bootstrap.statistics.max()
    assert not last.rejected
    assert last.p_value > 0.02
    assert (
        last.bootstrap.statistics[-1]
        >= last.against
        >= last.bootstrap.statistics[:-1].max(initial=0)
    )
    assert "p-value" in str(result)


RATES = st.lists(st.integers(0, 10).map(lambda k: k / 10), min_size=1, max_size=12).map(np.array)


@given(RATES, RATES)
def test_the_threshold_has_the_least_total_error(null, alternative):
    curves = fb.Calibration(null=np.r_[null, np.nan], alternative=alternative)

    def total(tau):
        return ((null > tau).mean() + (alternative <= tau).mean()) / 2

    assert total(curves.threshold) == pytest.approx(min(map(total, np.arange(21) / 20)))
    assert curves.total_error == pytest.approx(total(curves.threshold))
    np.testing.assert_allclose(
        curves.type1, [(null > tau).mean() for tau in curves.thresholds], atol=1e-12
    )
    assert curves.n_failed == 1


def test_the_empirical_level_is_calibrate_at_the_two_fits():
    test = fb.decide(0, fb.datasets.virginica(), 2, critical="empirical", n_replicates=40)
    curves = fb.calibrate(0, test.null_fit, test.fit, 49, n_replicates=40)
    np.testing.assert_array_equal(curves.alternative, test.calibration.alternative)
    assert test.critical_level == curves.threshold
    assert test.rejected == (test.against > curves.threshold)
    assert np.median(curves.alternative) > np.median(curves.null)
    with pytest.raises(fb.InputError, match="one component more"):
        fb.calibrate(0, test.fit, test.fit, 49)


def test_power_rises_with_the_sample(tmp_path):
    result = fb.power_analysis(0, TWO_GROUPS, [8, 272], n_datasets=20, checkpoint=tmp_path)
    assert result.power[0] < result.power[1] == 1
    assert result.correct[1] == (result.chosen[1] == 2).mean() >= 0.85  # 4 of 20 wrong: p < 1e-4
    assert {path.name for path in tmp_path.iterdir()} == {"n8", "n272"}
    with pytest.raises(fb.InputError, match="sum to 1"):
        fb.power_analysis(0, TWO_GROUPS._replace(weights=[1, 1]), [50])


def test_the_comparison_table(faithful):
    result = fb.compare(0, faithful, max_components=4, alpha=0.05, n_replicates=39)
    peers = [
        GaussianMixture(m, n_init=5, tol=1e-8, max_iter=5000, random_state=0).fit(faithful)
        for m in (1, 2, 3)
    ]
    np.testing.assert_allclose(
        result.criteria.bic[:2], [peer.bic(faithful) for peer in peers[:2]], atol=1e-3
    )
    assert result.criteria.log_likelihood[2] >= max(-1119.22, 272 * peers[2].score(faithful) - 1e-3)
    assert (np.diff(result.criteria.log_likelihood) > 0).all()
    expected = fb.select(0, faithful, max_components=4, alpha=0.05).n_components
    assert [result.chosen[name] for name in ("bic", "icl", "fbst")] == [2, 2, expected]
    # Fits under a weak prior fall a little short of the likelihood's maximum.
    for name, kind in (("tied", "tied"), ("diagonal", "diag"), ("full", "full")):
        peer = GaussianMixture(2, covariance_type=kind, tol=1e-8, random_state=0).fit(faithful)
        assert 0 <= result.structures[name][1] - peer.bic(faithful) + 1e-3 < 1
    asked = [(test.null, test.n_components) for test in result.covariance_tests]
    assert asked == [(null, result.chosen["fbst"]) for null in ("tied", "diagonal")]
    # The chi-square law holds for two components, which lie apart, and not for three.
    two = fb.compare(0, faithful, max_components=2, alpha=0.05, n_replicates=39)
    for test, kind, degrees in zip(two.covariance_tests, ("tied", "diag"), (3, 2), strict=True):
        small = GaussianMixture(2, covariance_type=kind, tol=1e-8, random_state=0).fit(faithful)
        gain = 272 * (peers[1].score(faithful) - small.score(faithful))
        assert test.rejected == (stats.chi2.sf(2 * gain, degrees) < 0.05)
    assert "tied vs full" in str(result)
    assert result.likelihood_ratio[2].p_value == 1 / 40
    assert "Lower is better" in str(result)


@pytest.mark.slow
def test_the_sensitivity_report(faithful):
    result = fb.sensitivity(0, faithful)
    assert list(result.chosen) == ["adaptive", "paper", "robert", "noninformative"]
    assert (result.chosen["adaptive"], result.chosen["paper"], result.agree) == (3, 2, False)
    assert (
        result.results["paper"].tests[1].against == fb.decide(0, faithful, 3, prior="paper").against
    )
    assert fb.sensitivity(0, faithful, 2).agree
    assert "disagree" in str(result)
