import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture

import fbstjax as fb
from tests.helpers import TWO_GROUPS, draw_rows, random_mixture

pytestmark = pytest.mark.usefixtures("unoptimised")


def problem(seed):
    rng = np.random.default_rng(seed)
    return random_mixture(rng, 3, 2), draw_rows(rng, random_mixture(rng, 3, 2), 272)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.booleans())
def test_no_step_lowers_the_posterior(seed, accelerate):
    start, x = problem(seed)
    path = [start] + [
        fb.em(start, x, "paper", max_steps=k, accelerate=accelerate).mixture for k in range(1, 30)
    ]
    values = np.array([fb.log_posterior(mixture, x, "paper") for mixture in path])
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0]


def test_the_fixed_point_has_zero_gradient():
    start, x = problem(0)
    prior = fb.Prior(np.array([1.5, 2.0, 4.0]), 0.3, start.means, 4.0, start.covariances)
    fit = fb.em(start, x, prior, tolerance=0.0)
    assert fit.status == fb.Status.OK
    gradient = jax.grad(fb.log_posterior)(fit.mixture, x, prior)
    # Rounding in log f, about 1e-13, limits the slope to its square root times √n.
    assert (
        max(
            np.ptp(gradient.weights),
            np.abs(gradient.means).max(),
            np.abs(gradient.covariances).max(),
        )
        < 1e-4
    )
    np.testing.assert_allclose(fit.log_posterior, fb.log_posterior(fit.mixture, x, prior))
    np.testing.assert_allclose(fit.log_likelihood, fb.log_likelihood(fit.mixture, x))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("steps", "accelerate", "rtol"), [(7, False, 1e-9), (5000, True, 1e-4)])
def test_maximum_likelihood_agrees_with_scikit_learn(faithful, steps, accelerate, rtol):
    start = fb.Mixture(np.full(3, 1 / 3), faithful[:3], np.stack([np.cov(faithful.T)] * 3))
    peer = GaussianMixture(
        3, reg_covar=0, tol=1e-15, max_iter=steps, weights_init=start.weights,
        means_init=start.means, precisions_init=np.linalg.inv(start.covariances), random_state=0,
    ).fit(faithful)  # fmt: skip
    fit = fb.em(start, faithful, "flat", max_steps=steps, accelerate=accelerate)
    assert fit.status == (fb.Status.OK if accelerate else fb.Status.NOT_CONVERGED)
    for ours, theirs in zip(
        fit.mixture, (peer.weights_, peer.means_, peer.covariances_), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e-4])
def test_maximum_likelihood_survives_a_collapsed_start(faithful, variance):
    covariances = np.stack([np.cov(faithful.T), np.cov(faithful.T), variance * np.eye(2)])
    fit = fb.em(fb.Mixture(np.full(3, 1 / 3), faithful[:3], covariances), faithful, "flat")
    assert fit.status == fb.Status.OK
    assert fit.log_likelihood > -1130.3  # The two-component maximum.
    assert fit.mixture.weights.min() * 272 > 2


def test_nan_is_never_converged():
    start, x = problem(0)
    x[3, 1] = np.nan
    assert fb.em(start, x, "paper").status == fb.Status.NON_FINITE


def test_the_search_reaches_the_papers_maximum_for_every_seed(faithful):
    for seed in range(20):
        fit = fb.find_map(jax.random.key(seed), faithful, 3, prior="flat")
        assert fit.status == fb.Status.OK
        assert fit.log_likelihood >= -1119.22
        assert fit.mixture.weights.min() * 272 > 10


def test_sem_leaves_a_fixed_point_that_traps_em(faithful):
    twins = fb.Mixture(
        np.full(2, 0.5), np.stack([faithful.mean(0)] * 2), np.stack([np.cov(faithful.T)] * 2)
    )
    assert fb.em(twins, faithful, "paper").log_likelihood < -1280
    wandered = fb.sem(jax.random.key(0), twins, faithful, "paper", n_steps=2000)
    np.testing.assert_allclose(
        wandered.log_posterior, fb.log_posterior(wandered.mixture, faithful, "paper")
    )
    assert fb.em(wandered.mixture, faithful, "paper").log_likelihood == pytest.approx(
        -1134.399, abs=1e-3
    )


def test_the_search_gives_each_component_the_group_that_its_prior_expects():
    x = draw_rows(np.random.default_rng(0), TWO_GROUPS, 200)
    for order in ([0, 1], [1, 0]):
        prior = fb.Prior(1.0, 1.0, TWO_GROUPS.means[order], 4.0, np.eye(2))
        means = fb.find_map(jax.random.key(0), x, 2, prior=prior).mixture.means
        assert np.argsort(means[:, 0]).tolist() == order


def test_one_component_in_float32_is_the_sample_moments(faithful):
    fit = fb.find_map(jax.random.key(0), faithful.astype(np.float32), 1, prior="flat")
    assert fit.status == fb.Status.OK
    assert fit.mixture.means.dtype == np.float32
    np.testing.assert_allclose(fit.mixture.covariances[0], np.cov(faithful.T, bias=True), rtol=1e-4)
