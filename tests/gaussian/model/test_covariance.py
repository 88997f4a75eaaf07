"""Each structure's sampler against its prior (Geweke), and its EM against its peers'."""

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import fbstjax as fb
from tests.helpers import P_FLOOR, ROOT, draw_rows, random_mixture, scipy_joint, slow_if

pytestmark = pytest.mark.usefixtures("unoptimised")

STRUCTURES = ["tied", "diagonal", "tied_diagonal", "spherical", "tied_spherical"]
M, D, CHAINS = 2, 3, 6000
SCATTER = np.array([[2.0, 0.5, 0], [0.5, 1.0, -1], [0, -1, 9.0]])
PRIOR = fb.Prior(1.5, 0.7, np.array([0.0, 1.0, -2.0]), 6.0, SCATTER)


def prior_draws(rng, structure):
    """The product of M Normal-Wishart densities, restricted to the structure's precisions."""
    sharing = M if structure.startswith("tied") else 1
    power, scatter = sharing * (PRIOR.degrees_of_freedom - D - 1) / 2, sharing * SCATTER
    shape = (CHAINS, M // sharing)
    if structure == "tied":
        law = stats.invwishart(2 * power + D + 1, scatter)
        covariances = law.rvs(CHAINS, random_state=rng)[:, None]
    elif structure.endswith("diagonal"):
        precisions = rng.gamma(power + 1, 2 / np.diag(scatter), (*shape, D))
        covariances = np.eye(D) / precisions[..., None]
    else:
        precisions = rng.gamma(D * power + 1, 2 / np.trace(scatter), shape)
        covariances = np.eye(D) / precisions[..., None, None]
    covariances = np.broadcast_to(covariances, (CHAINS, M, D, D))
    noise = np.linalg.cholesky(covariances / PRIOR.mean_precision) @ rng.normal(
        size=(CHAINS, M, D, 1)
    )
    weights = rng.dirichlet([PRIOR.concentration] * M, CHAINS)
    return fb.Mixture(weights, PRIOR.mean + noise[..., 0], covariances)


@jax.jit(static_argnums=3)
def alternate(keys, mixtures, prior, structure):
    def step(mixture, key):
        data_key, sweep_key = jax.random.split(key)
        x = fb.sample(data_key, mixture, 6)
        return fb.gibbs_step(sweep_key, mixture, x, prior, covariance=structure).mixture, None

    def chain(key, start):
        return lax.scan(step, start, jax.random.split(key, 10))[0]

    return jax.vmap(chain)(keys, mixtures)


def features(mixture):
    weights, means, covariances = map(np.asarray, mixture)
    variances = np.einsum("skii->ski", covariances)
    spread = np.square(means - PRIOR.mean) / variances
    correlation = (covariances[:, 0, 0, 1] / np.sqrt(variances[:, 0, :2].prod(1))).round(9)
    between = np.log(variances[:, 0] / variances[:, 1]).round(9)
    return np.c_[
        weights[:, 0], means[:, 0], variances[:, 1], spread.sum(2), correlation, between,
        np.linalg.slogdet(covariances)[1], (means[:, 0] * means[:, 1])[:, 0],
    ].T  # fmt: skip


@pytest.mark.parametrize("structure", slow_if(STRUCTURES, "diagonal", "spherical", "tied_diagonal"))
def test_geweke_passes_and_sees_a_degree_of_freedom_off_by_one(structure):
    def least_p_value(error):
        rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), CHAINS)
        prior = PRIOR._replace(degrees_of_freedom=PRIOR.degrees_of_freedom + error)
        ours = alternate(keys, prior_draws(rng, structure), prior, structure)
        pairs = zip(features(ours), features(prior_draws(rng, structure)), strict=True)
        return min(stats.ks_2samp(a, b).pvalue for a, b in pairs)

    assert least_p_value(0) > P_FLOOR
    assert least_p_value(1) < 1e-12


def problem():
    rng = np.random.default_rng(0)
    x = draw_rows(rng, random_mixture(rng, 3, D), 200) * [1, 3, 0.5]
    return fb.Mixture(np.full(3, 1 / 3), x[:3], np.stack([9 * np.eye(D)] * 3)), x


def ours(structure):
    start, x = problem()
    return fb.em(start, x, "flat", max_steps=7, accelerate=False, covariance=structure).mixture


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("structure", ["tied", "diagonal", "spherical"])
def test_em_agrees_with_scikit_learn(structure):
    (start, x), kind = problem(), structure.replace("diagonal", "diag")
    precisions = {"tied": np.eye(D), "diag": np.ones((3, D)), "spherical": np.ones(3)}[kind] / 9
    peer = GaussianMixture(
        3, covariance_type=kind, reg_covar=0, tol=0, max_iter=7, weights_init=start.weights,
        means_init=start.means, precisions_init=precisions, random_state=0,
    ).fit(x)  # fmt: skip
    fit = ours(structure)
    np.testing.assert_allclose(fit.means, peer.means_, rtol=1e-9)
    np.testing.assert_allclose(fb.log_density(fit, x), peer.score_samples(x), rtol=1e-9)
    assert fb.information_criteria(fit, x, covariance=structure).bic == pytest.approx(peer.bic(x))


@pytest.mark.parametrize("structure", ["tied_diagonal", "tied_spherical"])
def test_em_agrees_with_the_textbook_where_scikit_learn_has_no_such_model(structure):
    fit, x = problem()
    for _ in range(7):
        shares = special.softmax(scipy_joint(fit, x), axis=1)
        means = shares.T @ x / shares.sum(0)[:, None]
        variances = np.einsum("nk,nkd->d", shares, np.square(x[:, None] - means)) / len(x)
        variances = variances if structure == "tied_diagonal" else np.full(D, variances.mean())
        fit = fb.Mixture(shares.mean(0), means, np.stack([np.diag(variances)] * 3))
    for got, expected in zip(ours(structure), fit, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-12)


MCLUST = {
    "EII": "tied_spherical", "VII": "spherical", "EEI": "tied_diagonal", "VVI": "diagonal",
    "EEE": "tied", "VVV": "full",
}  # fmt: skip


@pytest.mark.parametrize("model", slow_if(MCLUST, "VII", "VVI", "EEE", "VVV"))
def test_em_ends_where_mclusts_does_from_the_species_of_the_irises(model):
    lines = map(str.split, (ROOT / "tests/fixtures/mclust_me.txt").read_text().splitlines())
    theirs = next(np.array(numbers, float) for name, *numbers in lines if name == model)
    x = fb.datasets.iris()
    species = x.reshape(3, 50, 4)
    start = fb.Mixture(np.ones(3) / 3, species.mean(1), np.stack([np.cov(s.T) for s in species]))
    fit = fb.em(start, x, "flat", tolerance=1e-12, max_steps=2000, covariance=MCLUST[model]).mixture
    assert fb.log_likelihood(fit, x) == pytest.approx(theirs[0], abs=1e-6)
    # Both stop at a gain of about 1e-12, which leaves the parameters within its square root.
    np.testing.assert_allclose(np.concatenate([np.ravel(f) for f in fit]), theirs[1:], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["tied", "tied_diagonal"])
def test_the_pure_test_under_vmap_finds_the_peaks_of_its_structure(structure):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(2, 100, 2))
    xs[1, :50] += 6

    def test(key, x):
        return fb.evidence(key, x, 2, prior="learned", covariance=structure, n_draws=128)

    both = jax.jit(jax.vmap(test))(jax.random.split(jax.random.key(0)), xs)
    level = fb.critical_level(2, 2, 1e-4, covariance=structure)
    assert (both.against > level).tolist() == [False, True]
    found = jax.tree.map(lambda field: field[1], both)
    np.testing.assert_allclose(*found.fit.covariances, atol=1e-12)
    for peak, fit in ((found.log_f_star, found.tied_fit), (found.log_f_hat, found.fit)):
        assert peak == pytest.approx(float(fb.log_posterior(fit, xs[1], found.prior)), abs=1e-3)


@pytest.mark.slow
def test_the_learned_prior_is_strong_for_alike_components_and_weak_for_unlike_ones():
    x = np.random.default_rng(0).normal(size=(2, 200, 2))
    x[1, :100] *= 0.05
    x[:, :100] += 8
    alike, unlike = (fb.learned_prior(jax.random.key(0), rows, 2) for rows in x)
    assert (alike.degrees_of_freedom, unlike.degrees_of_freedom) == (8, 3)
    pooled = (np.cov(x[0, :100].T, bias=True) + np.cov(x[0, 100:].T, bias=True)) / 2
    np.testing.assert_allclose(alike.scatter / 6, pooled, atol=0.05)


def test_a_diagonal_model_has_no_squared_number_of_features():
    x, start = np.zeros((30, 60)), fb.Mixture(np.ones(1), np.zeros((1, 60)), np.eye(60)[None])
    programs = [
        str(jax.make_jaxpr(lambda x, name=name: fb.em(start, x, "paper", covariance=name))(x))
        for name in ("full", "diagonal")
    ]
    assert ["[1891," in program for program in programs] == [True, False]
