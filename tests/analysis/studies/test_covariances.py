import numpy as np
import pytest
from scipy import stats

import fbstjax as fb
from tests.helpers import P_FLOOR, TWO_GROUPS, draw_rows

pytestmark = pytest.mark.usefixtures("quiet")
APART = TWO_GROUPS._replace(means=3 * TWO_GROUPS.means)


def test_it_holds_its_size():
    rng, count = np.random.default_rng(0), 60
    equal = APART._replace(covariances=APART.covariances[[0, 0]])
    tests = [
        fb.decide_covariance(seed, draw_rows(rng, equal, 100), 2, n_replicates=16)
        for seed in range(count)
    ]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > P_FLOOR
    assert all(test.rejected == (test.against > test.critical_level) for test in tests)


def test_it_finds_unequal_and_correlated_covariances():
    x = draw_rows(np.random.default_rng(0), APART, 1000)
    for null in ("tied", "diagonal"):
        test = fb.decide_covariance(0, x, 2, null)
        assert test.rejected
        assert f"reject {null}" in str(test)


def test_one_components_gap_is_the_likelihood_ratio_of_no_correlation():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.1], [0.1, 1]], 1000)
    test = fb.decide_covariance(0, x, 1, "diagonal")
    ratio = -500 * np.log(1 - np.corrcoef(x.T)[0, 1] ** 2)
    # The prior is worth 6 uncorrelated rows beside these 1,000.
    assert test.log_f_hat - test.log_f_star == pytest.approx(ratio, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((2, "tied", "diagonal"), "no special case"), ((1, "tied", "full"), "nothing to test")],
)
def test_structures_must_be_nested_and_differ(faithful, arguments, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.decide_covariance(0, faithful, *arguments)
