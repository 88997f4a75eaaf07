"""Errors, limits and weights in the densities and the kernels, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import fbstjax as fb
from fbstjax.core._marks import Marks
from fbstjax.engine._allocation import allocate
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._cells import Noise, cells_of, truth_of
from fbstjax.gaussian.model._data import Reading, build
from fbstjax.gaussian.model._moments import split_moments
from fbstjax.gaussian.model._rows import completed, log_joint, log_total, plain_model
from fbstjax.gaussian.model._scale import Scale
from fbstjax.gaussian.model._tails import tails_of
from fbstjax.gaussian.model._units import log_offset, to_components
from tests.helpers import P_FLOOR, Z, draw_rows, random_mixture

NO_LIMIT = np.full((1, 3), np.inf)


def one(mean, covariance):
    return plain_model(fb.Mixture(np.ones(1), np.array([mean], float), np.array([covariance])))


@given(st.integers(0, 1000), st.integers(0, 2), st.booleans(), st.booleans())
def test_a_row_with_errors_a_gap_and_one_limit_has_the_density_of_quadrature(seed, j, above, gap):
    rng = np.random.default_rng(seed)
    (_, (mean,), (covariance,)), errors = random_mixture(rng, 1, 3), rng.uniform(0, 2, (1, 3))
    x, own = mean + 2 * rng.normal(size=(1, 3)), np.arange(3) == j
    missing = (np.arange(3) == (j + 1) % 3)[None] & gap
    seen, total = ~missing[0], covariance + np.diag(errors[0] ** 2)
    law = stats.multivariate_normal(mean[seen], total[np.ix_(seen, seen)])
    ends = (x[0, j], x[0, j] + 60) if above else (x[0, j] - 60, x[0, j])
    truth = integrate.quad(lambda v: law.pdf(np.where(own, v, x[0])[seen]), *ends, epsabs=0)[0]
    limit = np.where(own, x, NO_LIMIT if above else -NO_LIMIT)
    marks = Marks(None, errors, *((-NO_LIMIT, limit) if above else (limit, NO_LIMIT)))
    found = log_joint(one(mean, covariance), x, missing, marks)
    assert found[0, 0] == pytest.approx(np.log(truth), abs=1e-6)


@pytest.mark.parametrize("d", [2, 3])
def test_several_censored_cells_are_within_two_percent(d):
    covariance, limits = 0.5 + 0.5 * np.eye(d), np.random.default_rng(d).uniform(-2, 2, (40, d))
    truth = stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-7).cdf(limits)
    marks = Marks(None, None, limits, np.full_like(limits, np.inf))
    found = np.exp(log_joint(one(np.zeros(d), covariance), limits, None, marks)[:, 0])
    np.testing.assert_allclose(found, truth, rtol=0.02)


def test_a_limit_far_out_has_its_normal_tail():
    z = np.array([[-300], [-10.01], [-9.99], [0], [9]])
    found = log_joint(one([0], [[1]]), z, None, Marks(None, None, z, z + np.inf))
    np.testing.assert_allclose(found, stats.norm.logcdf(z), atol=2e-6)


def test_a_limit_on_a_log_scale_has_the_log_normal_probability():
    model = one([0.3], [[0.64]])._replace(powers=np.zeros(1), floors=np.full(1, 1e-9))
    x, law = np.array([[0.25], [2.0]]), stats.lognorm(0.8, scale=np.exp(0.3))
    found = log_joint(model, x, None, Marks(None, None, 0 * x + 0.5, x + np.inf))
    np.testing.assert_allclose(found[:, 0], [law.logcdf(0.5), law.logpdf(2)])


def test_the_true_values_have_the_moments_and_the_draws_of_rejection_sampling():
    rng, n = np.random.default_rng(0), 400_000
    covariance, errors = np.array([[1, 0.6], [0.6, 2]]), np.array([0.7, 0.4])
    true = rng.multivariate_normal([0, 0], covariance, n)
    recorded = rng.normal(true, errors)
    # The second cell is seen as 1. Weights stand in for that event, which has no chance.
    odds = stats.norm.pdf(1, true[:, 1], errors[1])
    kept = true[(recorded[:, 0] < -0.5) & (rng.random(n) < odds / odds.max())]

    x = np.tile([-0.5, 1.0], (len(kept), 1))
    cells = cells_of(x, None, Marks(None, 0 * x + errors, 0 * x + [-0.5, -np.inf], x + np.inf))
    fit = np.zeros((1, 2, 1)), covariance[None, :, :, None]
    found, error = truth_of(*fit, cells), Z / np.sqrt(len(kept))
    np.testing.assert_allclose(found.means[0, :, 0], kept.mean(0), atol=error * kept.std(0).max())
    spread = np.cov(kept.T)
    np.testing.assert_allclose(found.covariances[0, ..., 0], spread, atol=2 * error * spread.max())
    noise = Noise(true[: len(x)].T[None], rng.normal(size=(2, 2, len(x))))
    drawn = truth_of(*fit, cells, noise)
    for line in ([1, 0], [0, 1], [1, -1]):
        ours = line @ (drawn.means + drawn.scatter)[0]
        assert stats.ks_2samp(ours, kept @ line).pvalue > P_FLOOR


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize("cells", [False, True])
def test_the_kernel_has_the_weighted_likelihood_and_moments_of_the_public_density(cells):
    rng = np.random.default_rng(1)
    model = plain_model(mixture := random_mixture(rng, 2, 3))
    x = draw_rows(rng, mixture, 150)
    missing, weights = rng.random(x.shape) < 0.1, rng.uniform(0.1, 1, 150)
    low, high = np.quantile(x, [0.2, 0.9], axis=0)[:, None] + 0 * x
    marks = Marks(weights, rng.random(x.shape), low, high) if cells else Marks(weights)

    @jax.jit
    def kernel(x, marks):
        reading = Reading(
            Scale(jnp.ones(3), jnp.ones(3)), jnp.zeros(3), tails_of(np.inf, 3, float), marks
        )
        data = build(x, 150, False, reading, 3)
        total, statistics = allocate(GAUSSIAN, to_components(mixture, data.frame), data)
        return total + log_offset(data), split_moments(statistics[0, 1:], 3), data.frame

    total, (count, mean, scatter), frame = kernel(np.where(missing, np.nan, x), marks)
    assert total == pytest.approx(weights @ log_total(log_joint(model, x, missing, marks)))
    shares, seen = completed(model, x, missing, marks)
    own = weights * shares[:, 0]
    offsets = seen.completed[0] - (centre := own @ seen.completed[0] / own.sum())
    squares = offsets.T * own @ offsets + np.tensordot(own, seen.spreads[0, seen.patterns], 1)
    assert count == pytest.approx(own.sum())
    np.testing.assert_allclose(frame.centre + frame.colour @ mean, centre)
    np.testing.assert_allclose(frame.colour @ scatter @ frame.colour.T, squares)
