import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fbstjax as fb

pytestmark = pytest.mark.usefixtures("quiet")


def test_with_the_prior_as_reference_the_surprise_is_the_likelihood(faithful):
    test = fb.decide(0, faithful, 3, prior="paper", reference="prior")
    assert test.log_f_star == pytest.approx(-1130.264, abs=0.001)  # The two-component maximum.
    assert test.log_f_hat >= -1119.22
    assert test.against == (test.log_f_draws > test.log_f_star).mean()
    assert "reference prior" in str(test)


@pytest.mark.slow
def test_a_users_reference_is_optimised_on_the_hypothesis():
    x = fb.datasets.virginica()
    covariance = np.cov(x.T, bias=True)

    def log_prior(mixture):
        offsets = mixture.means - x.mean(0)
        scatters = covariance + offsets[:, :, None] * offsets[:, None, :]
        precisions = jnp.linalg.inv(mixture.covariances)
        return (jnp.linalg.slogdet(precisions)[1].sum() - (scatters * precisions).sum()) / 2

    test = fb.decide(0, x, 2, prior="paper", reference=log_prior)
    normal = stats.multivariate_normal(x.mean(0), covariance)
    assert test.log_f_star == pytest.approx(normal.logpdf(x).sum(), abs=1e-6)
    assert 0 < test.against < 1


@pytest.mark.slow
def test_an_unbounded_surprise_gives_no_verdict():
    def vanishing_tails(mixture):
        return -1e3 * jnp.square(mixture.means).sum()

    with pytest.raises(fb.NumericalError, match="no regular maximum"):
        fb.decide(0, fb.datasets.virginica(), 2, reference=vanishing_tails)
