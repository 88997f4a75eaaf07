import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fbstjax as fb
from fbstjax.engine._allocation import allocate
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._data import prepare
from fbstjax.gaussian.model._units import log_offset, to_components
from tests.helpers import (
    P_FLOOR,
    TWO_GROUPS,
    draw_rows,
    random_mixture,
    scipy_joint,
    scipy_log_posterior,
)

pytestmark = pytest.mark.usefixtures("unoptimised")

SHAPES = st.sampled_from([(1, 1), (3, 2), (2, 7)])
SEEDS = st.integers(0, 2**31)


@given(SHAPES, SEEDS)
def test_densities_match_scipy(shape, seed):
    rng = np.random.default_rng(seed)
    mixture = random_mixture(rng, *shape)
    x = draw_rows(rng, mixture, 30)
    joint = scipy_joint(mixture, x)
    np.testing.assert_allclose(
        fb.log_likelihood(mixture, x), special.logsumexp(joint, axis=1).sum()
    )
    np.testing.assert_allclose(
        fb.responsibilities(mixture, x), special.softmax(joint, 1), atol=1e-12
    )


@given(SHAPES, SEEDS)
def test_the_log_posterior_matches_scipy_up_to_a_constant(shape, seed):
    rng, d = np.random.default_rng(seed), shape[1]
    first, second = random_mixture(rng, *shape), random_mixture(rng, *shape)
    x = draw_rows(rng, first, 30)
    prior = fb.Prior(2.5, 0.3, rng.normal(size=d), d + 2.5, second.covariances[0])
    ours = fb.log_posterior(first, x, prior) - fb.log_posterior(second, x, prior)
    theirs = scipy_log_posterior(first, x, prior) - scipy_log_posterior(second, x, prior)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    x, step = draw_rows(rng, TWO_GROUPS, 30), random_mixture(rng, 2, 2)
    gradient = jax.grad(fb.log_posterior)(TWO_GROUPS, x, "robert")
    up, down = (
        fb.log_posterior(jax.tree.map(lambda a, b, h=h: a + h * b, TWO_GROUPS, step), x, "robert")
        for h in (1e-6, -1e-6)
    )
    slope = sum(np.vdot(g, s) for g, s in zip(gradient, step, strict=True))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(("n", "d"), [(1, 2), (37, 2), (4999, 3), (1100, 10)])
def test_the_fast_pass_gives_the_same_likelihood_and_moments(n, d):
    rng = np.random.default_rng(n)
    mixture = random_mixture(rng, 3, d)
    x = draw_rows(rng, mixture, n)

    @jax.jit
    def fast(padded):
        data = prepare(padded, n)
        log_likelihood, statistics = allocate(GAUSSIAN, to_components(mixture, data.frame), data)
        return log_likelihood + log_offset(data), statistics[:, 0]

    log_likelihood, counts = fast(np.r_[x, np.full((5, d), 1e6)])
    joint = scipy_joint(mixture, x)
    np.testing.assert_allclose(log_likelihood, special.logsumexp(joint, axis=1).sum())
    np.testing.assert_allclose(counts, special.softmax(joint, 1).sum(0), atol=1e-9)


def test_simulation_follows_the_mixture():
    x, labels = map(np.asarray, fb.sample_with_labels(jax.random.key(0), TWO_GROUPS, 20_000))
    assert stats.binomtest(int(labels.sum()), len(labels), 0.6).pvalue > P_FLOOR
    for k in range(2):
        centred = x[labels == k] - TWO_GROUPS.means[k]
        distances = (centred @ np.linalg.inv(TWO_GROUPS.covariances[k]) * centred).sum(1)
        assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > P_FLOOR
    np.testing.assert_array_equal(fb.sample(jax.random.key(0), TWO_GROUPS, 20_000), x)


@pytest.mark.parametrize(
    ("name", "count", "degrees", "scale"),
    [("paper", 1, 3, 1), ("robert", 1, 6, 1.5), ("noninformative", 0, 0, 0)],
)
def test_named_priors_have_the_published_values(faithful, name, count, degrees, scale):
    prior = fb.named_prior(name, faithful)
    assert (prior.concentration, prior.mean_precision, prior.degrees_of_freedom) == (
        1,
        count,
        degrees,
    )
    np.testing.assert_allclose(prior.mean, faithful.mean(0))
    np.testing.assert_allclose(prior.scatter, scale * np.cov(faithful.T, bias=True))


def test_the_adaptive_prior_follows_its_recipe(faithful):
    covariance = np.cov(faithful.T, bias=True)
    prior = fb.Prior(1.0, 0.05, faithful.mean(0), 3.0, covariance)
    fit = fb.Mixture(np.full(2, 0.5), faithful[:2], np.stack([covariance] * 2))
    for _ in range(3):
        fit = jax.device_get(fb.em(fit, faithful, prior).mixture)
        precision = np.einsum("k,kij->ij", fit.weights, np.linalg.inv(fit.covariances))
        count = min(0.05, 1 / np.trace(precision @ covariance))
        prior = prior._replace(scatter=np.linalg.inv(precision), mean_precision=count)
    for ours, expected in zip(
        fb.adaptive_prior(jax.random.key(0), faithful, 3), prior, strict=True
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-4)


def test_criteria_match_scikit_learn(faithful):
    from sklearn.mixture import GaussianMixture

    peer = GaussianMixture(2, random_state=0).fit(faithful)
    ours = fb.information_criteria(
        fb.Mixture(peer.weights_, peer.means_, peer.covariances_), faithful
    )
    penalty = -2 * np.log(peer.predict_proba(faithful).max(1)).sum()
    expected = (
        peer.aic(faithful),
        peer.aic(faithful) + 11,
        peer.bic(faithful),
        peer.bic(faithful) + penalty,
    )
    np.testing.assert_allclose(ours[1:], expected)


def test_wrong_shapes_and_names_are_refused(faithful):
    with pytest.raises(fb.InputError, match="means of shape"):
        fb.log_likelihood(TWO_GROUPS, faithful[:, 0])
    with pytest.raises(fb.InputError, match="adaptive_prior"):
        fb.log_posterior(TWO_GROUPS, faithful, "adaptive")
    with pytest.raises(fb.InputError, match="one of learned, adaptive"):
        fb.evidence(jax.random.key(0), faithful, 2, prior="jeffreys")
    with pytest.raises(fb.InputError, match="n_components"):
        fb.evidence(jax.random.key(0), faithful, 1)
