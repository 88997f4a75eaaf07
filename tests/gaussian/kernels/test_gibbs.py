"""The sampler against the prior (Geweke) and against exact enumeration of the labels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import fbstjax as fb
from tests.helpers import P_FLOOR, TWO_GROUPS, draw_rows

# It differs by component, so that a mix-up of labels would show.
PRIOR = fb.Prior(
    concentration=np.array([0.7, 2.0]),
    mean_precision=np.array([0.5, 1.5]),
    mean=np.array([[0.0, 1.0], [1.0, -0.5]]),
    degrees_of_freedom=np.array([3.5, 5.0]),
    scatter=np.array([[[2.0, 0.5], [0.5, 1.0]], [[1.0, -0.3], [-0.3, 3.0]]]),
)
TINY = np.array([[0.1, 1.2], [-0.9, 0.3], [1.4, -0.8], [0.8, 0.1], [2.0, -1.5]])
CHAINS = 6000


def with_error(error):
    """To the kernel, this is the same as an error in the Wishart draw's degrees of freedom."""
    return PRIOR._replace(degrees_of_freedom=PRIOR.degrees_of_freedom + error)


def prior_draws(rng):
    means, covariances = [], []
    for _, count, mean, degrees, scatter in zip(*PRIOR, strict=True):
        covariances.append(stats.invwishart(degrees, scatter).rvs(CHAINS, random_state=rng))
        noise = np.linalg.cholesky(covariances[-1] / count) @ rng.normal(size=(CHAINS, 2, 1))
        means.append(mean + noise[..., 0])
    return fb.Mixture(
        rng.dirichlet(PRIOR.concentration, CHAINS), np.stack(means, 1), np.stack(covariances, 1)
    )


@jax.jit
def alternate(keys, mixtures, prior):
    """Draw data given the parameters, then sweep. A right kernel keeps the parameters' prior."""

    def step(mixture, key):
        data_key, sweep_key = jax.random.split(key)
        return fb.gibbs_step(
            sweep_key, mixture, fb.sample(data_key, mixture, 6), prior
        ).mixture, None

    return jax.vmap(lambda key, start: lax.scan(step, start, jax.random.split(key, 15))[0])(
        keys, mixtures
    )


def geweke_features(mixture):
    weights, means, covariances = map(np.asarray, mixture)
    log_determinants = np.linalg.slogdet(covariances)[1]
    distances = np.square(means - PRIOR.mean).sum(-1) / np.trace(covariances, axis1=2, axis2=3)
    return np.c_[
        weights[:, 0],
        means.reshape(len(weights), -1),
        covariances[:, :, 0].reshape(len(weights), -1),
        log_determinants,
        distances,
    ].T


def geweke_p_values(error):
    rng = np.random.default_rng(0)
    ours = alternate(
        jax.random.split(jax.random.key(0), CHAINS), prior_draws(rng), with_error(error)
    )
    return [
        stats.ks_2samp(a, b).pvalue
        for a, b in zip(geweke_features(ours), geweke_features(prior_draws(rng)), strict=True)
    ]


def test_geweke():
    assert min(geweke_p_values(0)) > P_FLOOR


@pytest.mark.parametrize("error", [-1, 1])
def test_geweke_sees_a_degree_of_freedom_off_by_one(error):
    assert min(geweke_p_values(error)) < 1e-12


def log_marginal(rows, concentration, count, mean, degrees, scatter):
    n, d = rows.shape
    centre = rows.mean(0) if n else mean
    updated = scatter + (rows - centre).T @ (rows - centre)
    updated += count * n / (count + n) * np.outer(centre - mean, centre - mean)
    return (
        special.gammaln(concentration + n)
        + special.multigammaln((degrees + n) / 2, d)
        - (degrees + n) / 2 * np.linalg.slogdet(updated)[1]
        - d / 2 * np.log(count + n)
    )


def keep_labels_and_weight(draw):
    return draw.labels, draw.mixture.weights[0]


def last_states(prior=PRIOR, seed=1, **rules):
    """The end of each of many independent chains."""
    init = fb.Mixture(np.full(2, 0.5), PRIOR.mean, PRIOR.scatter)
    chains = fb.gibbs(
        jax.random.key(seed), TINY, 2, prior=prior, n_chains=CHAINS, n_draws=1, burn_in=127,
        init=init, keep=keep_labels_and_weight, **rules,
    )  # fmt: skip
    assert chains.status == fb.Status.OK
    return [np.asarray(field[:, 0]) for field in chains.draws]


def enumeration_p_value(error, min_count):
    labelings = np.array(list(itertools.product([0, 1], repeat=len(TINY))))
    exact = [
        sum(log_marginal(TINY[labels == k], *(field[k] for field in PRIOR)) for k in range(2))
        for labels in labelings
    ]
    allowed = np.minimum(labelings.sum(1), len(TINY) - labelings.sum(1)) >= min_count
    labels, _ = last_states(with_error(error), min_count=min_count)
    seen = np.bincount(labels @ 2 ** np.arange(len(TINY))[::-1], minlength=len(labelings))
    assert seen[~allowed].sum() == 0
    expected = CHAINS * special.softmax(np.array(exact)[allowed])
    # Cells too small for the chi-square law are pooled with the largest.
    cell = np.where(expected < 5, expected.argmax(), np.arange(len(expected)))
    seen, expected = (
        np.bincount(cell, counts)[np.unique(cell)] for counts in (seen[allowed], expected)
    )
    return stats.chisquare(seen, expected).pvalue


@pytest.mark.parametrize("min_count", [0, 2])
def test_labels_match_enumeration(min_count):
    assert enumeration_p_value(0, min_count) > P_FLOOR


@pytest.mark.parametrize("error", [-1, 1])
def test_enumeration_sees_a_degree_of_freedom_off_by_one(error):
    assert enumeration_p_value(error, 0) < P_FLOOR


def test_a_predicate_restricts_the_posterior_and_does_nothing_else():
    # The start, with equal weights, is forbidden.
    _, restricted = last_states(allow=lambda mixture: mixture.weights[0] < 0.4)
    _, free = last_states(seed=2, min_count=0)
    assert restricted.max() < 0.4
    assert stats.ks_2samp(restricted, free[free < 0.4]).pvalue > P_FLOOR


def everything(draw):
    return draw


def test_draws_are_consistent_and_thinning_picks_from_the_same_chain():
    x = draw_rows(np.random.default_rng(0), TWO_GROUPS, 2101)  # Two blocks, with padding.
    options = {"prior": "paper", "n_chains": 2, "init": TWO_GROUPS}
    full = fb.gibbs(
        jax.random.key(0), x, 2, n_draws=50, burn_in=0, keep=everything, **options
    ).draws
    thinned = fb.gibbs(jax.random.key(0), x, 2, n_draws=15, burn_in=5, thin=3, **options).draws
    assert thinned.labels is None
    np.testing.assert_allclose(thinned.mixture.means, full.mixture.means[:, 7::3])

    last = jax.tree.map(lambda field: field[1, -1], full)
    np.testing.assert_allclose(last.log_posterior, fb.log_posterior(last.mixture, x, "paper"))
    np.testing.assert_allclose(last.log_likelihood, fb.log_likelihood(last.mixture, x))
    np.testing.assert_array_equal(last.counts, np.bincount(last.labels))
    assert (last.labels == fb.responsibilities(last.mixture, x).argmax(1)).mean() > 0.98


def test_an_improper_prior_keeps_enough_rows_and_an_impossible_rule_is_reported():
    x = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
    chains = fb.gibbs(jax.random.key(0), x, 2, prior="noninformative", n_draws=200, min_count=0)
    assert chains.draws.counts.min() == 3
    assert chains.draws.mixture.covariances.dtype == jnp.float32
    assert np.isfinite(chains.draws.log_posterior).all()
    impossible = fb.gibbs(
        jax.random.key(0), x, 2, prior="noninformative", n_draws=200, min_count=21
    )
    assert impossible.status == fb.Status.FORBIDDEN


def test_one_component_has_the_conjugate_posterior():
    x = np.random.default_rng(0).normal(size=12)
    draws = fb.gibbs(jax.random.key(0), x, 1, prior="paper").draws.mixture
    marginal = stats.t(14, x.mean(), np.sqrt(13 * x.var() / (13 * 14)))
    assert stats.kstest(draws.means.ravel(), marginal.cdf).pvalue > P_FLOOR
