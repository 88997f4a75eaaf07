"""Student's t, a scale and gaps in the kernels, against SciPy, direct optimisation and Geweke."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, special, stats

import fbstjax as fb
from fbstjax.core import _philox as philox
from fbstjax.engine._allocation import allocate, label_noise
from fbstjax.engine._gibbs import Target, run_block, start_chain
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._conjugate import mode, update
from fbstjax.gaussian.model._data import Reading, build
from fbstjax.gaussian.model._priors import base_prior
from fbstjax.gaussian.model._scale import Scale
from fbstjax.gaussian.model._tails import tails_of
from fbstjax.gaussian.model._units import log_offset, to_components, to_mixture
from tests.gaussian.kernels.test_gibbs import CHAINS, PRIOR, TINY, geweke_features, prior_draws
from tests.helpers import P_FLOOR, Z, draw_rows, random_mixture

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def reading(d, nu, powers=None):
    powers = np.ones(d) if powers is None else np.array(powers, float)
    return Reading(Scale(powers, np.full(d, 1e-9)), np.zeros(d), tails_of(nu, d, float))


def marginal_joint(mixture, nu, y):
    """log w_k + the log density of each row's observed cells."""
    joint, seen = np.zeros((len(y), len(mixture.weights))), ~np.isnan(y)
    for pattern in np.unique(seen, axis=0):
        rows = (seen == pattern).all(1)
        for k, (weight, mean, spread) in enumerate(zip(*mixture, strict=True)):
            part = mean[pattern], spread[pattern][:, pattern]
            law = (
                stats.multivariate_t(*part, nu) if nu < np.inf else stats.multivariate_normal(*part)
            )
            joint[rows, k] = np.log(weight) + law.logpdf(y[rows][:, pattern])
    return joint


def with_gaps(rng, x, share):
    missing = rng.random(x.shape) < share
    return np.where(missing & ~missing.all(1, keepdims=True), np.nan, x)


@partial(jax.jit, static_argnums=3)
def kernel_likelihood(mixture, x, reading, most_missing):
    data = build(x, None, False, reading, most_missing)
    fit, statistics = allocate(GAUSSIAN, to_components(mixture, data.frame), data)
    return fit + log_offset(data), statistics


@pytest.mark.parametrize("nu", [np.inf, 3.0, 20.0])
@pytest.mark.parametrize("share", [0, 0.3])
def test_densities_are_scipys_marginals_with_the_jacobian(nu, share):
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng, 3, 4)
    mixture = mixture._replace(means=mixture.means + np.array([0, 20, 0, 0]))
    y = with_gaps(rng, draw_rows(rng, mixture, 300), share)
    x = np.c_[np.exp(y[:, 0]), y[:, 1] ** 2, y[:, 2:]]
    jacobian = np.nansum(np.c_[-y[:, 0], -np.log(2 * y[:, 1])], axis=1)
    joint = marginal_joint(mixture, nu, y)
    truth, how = special.logsumexp(joint, axis=1) + jacobian, reading(4, nu, [0, 0.5, 1, 1])

    fit, statistics = kernel_likelihood(mixture, x, how, 3 if share else 0)
    # The t kernel takes its logarithms in float32.
    error = 1e-7 if nu == np.inf else np.finfo(np.float32).eps * np.abs(truth).sum()
    assert fit == pytest.approx(truth.sum(), abs=error)
    np.testing.assert_allclose(statistics[:, 0], special.softmax(joint, axis=1).sum(0), rtol=1e-6)
    model, mask = fb.Model(mixture, *how.scale, nu), np.isnan(x) if share else None
    np.testing.assert_allclose(fb.log_density(model, x, mask=mask), truth)


@pytest.mark.parametrize("nu", [np.inf, 3.0])
def test_an_empty_mask_gives_the_statistics_of_complete_rows(nu):
    rng = np.random.default_rng(1)
    mixture = random_mixture(rng, 3, 4)
    x, how = draw_rows(rng, mixture, 300), reading(4, nu)._replace(steps=np.full(4, 0.5))
    whole, masked = (kernel_likelihood(mixture, x, how, most) for most in (0, 3))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-4), whole, masked)


@partial(jax.jit, static_argnums=(3, 4))
def em(start, x, reading, most_missing, covariance):
    data = build(x, None, covariance == "diagonal", reading, most_missing)
    prior = base_prior("flat", data, len(start.weights), covariance)

    def step(_, components):
        return mode(update(prior, allocate(GAUSSIAN, components, data)[1]))

    first = to_components(start, data.frame, covariance == "diagonal")
    return to_mixture(lax.fori_loop(0, 1000, step, first), data.frame)


@pytest.mark.parametrize(
    ("m", "nu", "share", "covariance"),
    [
        (1, np.inf, 0.25, "full"),
        (1, 4.0, 0.25, "full"),
        (2, 4.0, 0, "full"),
        (2, 4.0, 0.25, "tied"),
        (2, 4.0, 0.25, "diagonal"),
    ],
)
def test_em_finds_the_maximum_that_a_general_optimiser_finds(m, nu, share, covariance):
    rng = np.random.default_rng(2)
    x = rng.standard_t(4, (120, 2)) @ [[1, 0.7], [0, 1]] + 6.0 * (np.arange(120) % m)[:, None]
    x = with_gaps(rng, x, share)

    def mixture(numbers):
        odds, means, (a, b, c) = np.split(numbers.reshape(6, m), [1, 3])
        roots = np.moveaxis([[np.exp(a), 0 * a], [b * (covariance != "diagonal"), np.exp(c)]], 2, 0)
        roots = roots[[0] * m] if covariance == "tied" else roots
        return fb.Mixture(special.softmax(odds[0]), means.T, roots @ roots.mT)

    def loss(fit):
        return -special.logsumexp(marginal_joint(fit, nu, x), axis=1).sum()

    start = np.outer([0, 6, 6, 0, 0, 0], np.arange(m)).ravel().astype(float)
    theirs = mixture(optimize.minimize(lambda numbers: loss(mixture(numbers)), start).x)
    ours = jax.device_get(em(mixture(start), x, reading(2, nu), int(share > 0), covariance))
    assert loss(ours) <= loss(theirs) + 1e-8
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-3), ours, theirs)


GAPS = np.array([[0, 0], [1, 0], [0, 1], [0, 0], [0, 1], [0, 0]], bool)


def sweep(key, mixture, x, reading, most_missing):
    keys, data = philox.split(philox.fast_key(key), 3), build(x, None, False, reading, most_missing)
    components, prior = to_components(mixture, data.frame), base_prior(PRIOR, data, 2)
    _, statistics = allocate(GAUSSIAN, components, data, label_noise(keys[1], 1, data)[0], keys[0])
    chain = start_chain(components, statistics)
    chain, _ = run_block(keys[2], chain, Target(GAUSSIAN, data, prior), 1, lambda _: None)
    return to_mixture(chain.components, data.frame)


@partial(jax.jit, static_argnums=4)
def alternate(keys, mixtures, nu, reading, most_missing):
    """Draw data given the parameters, then sweep. A right kernel keeps the parameters' prior."""

    def step(mixture, key):
        data_key, sweep_key = jax.random.split(key)
        x = fb.sample(data_key, fb.Model(mixture, *reading.scale, nu), 6)
        x = jnp.where(GAPS & (most_missing > 0), jnp.nan, x)
        return sweep(sweep_key, mixture, x, reading, most_missing), None

    def chain(entry):
        return lax.scan(step, entry[1], jax.random.split(entry[0], 15))[0]

    return lax.map(chain, (keys, mixtures))


def geweke_p_value(nu, believed, most_missing):
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), CHAINS)
    ours = alternate(keys, prior_draws(rng), nu, reading(2, believed), most_missing)
    pairs = zip(geweke_features(ours), geweke_features(prior_draws(rng)), strict=True)
    return min(stats.ks_2samp(a, b).pvalue for a, b in pairs)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "most_missing"), [(4.0, 0), (4.0, 1), (np.inf, 1)])
def test_geweke_holds_and_sees_the_wrong_tails(nu, most_missing):
    assert geweke_p_value(nu, nu, most_missing) > P_FLOOR
    assert geweke_p_value(nu, 12.0 if nu < np.inf else 4.0, most_missing) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("nu", [4.0, np.inf])
def test_the_posterior_with_gaps_is_the_prior_weighted_by_the_marginal_likelihood(nu):
    x, rng = np.where(GAPS[:5], np.nan, TINY), np.random.default_rng(0)
    draws = fb.Mixture(
        *map(np.concatenate, zip(*(prior_draws(rng) for _ in range(30)), strict=True))
    )
    total = 0
    for row, seen in zip(x, ~np.isnan(x), strict=True):
        offsets, spreads = (
            (row - draws.means)[..., seen],
            draws.covariances[..., seen, :][..., seen],
        )
        squares = (offsets * np.linalg.solve(spreads, offsets[..., None])[..., 0]).sum(-1)
        kernel = (
            np.exp(-squares / 2) if nu == np.inf else (1 + squares / nu) ** (-(nu + seen.sum()) / 2)
        )
        total += np.log((draws.weights * kernel / np.sqrt(np.linalg.det(spreads))).sum(1))
    odds = special.softmax(total)

    def chain(key):
        def step(mixture, key):
            return sweep(key, mixture, x, reading(2, nu), 1), None

        start = fb.Mixture(np.full(2, 0.5), PRIOR.mean, PRIOR.scatter)
        return lax.scan(step, start, jax.random.split(key, 60))[0]

    ours = lax.map(chain, jax.random.split(jax.random.key(0), 2000))
    for mine, weighted in zip(geweke_features(ours), geweke_features(draws), strict=True):
        below = weighted < np.median(mine)
        share = odds @ below
        assert abs(share - 0.5) < Z * np.sqrt(0.25 / 2000 + np.square(odds * (below - share)).sum())
