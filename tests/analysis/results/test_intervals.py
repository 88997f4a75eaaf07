"""Credible intervals in the user's units: their moments, their coverage and their chains."""

import numpy as np
import pytest
from scipy import signal, stats

import fbstjax as fb
from fbstjax.analysis.results._caveats import about_mixing
from fbstjax.analysis.results._moments import moments_of
from tests.analysis.results.built import model_of
from tests.helpers import Z

SIDE = np.arange(400)[:, None] % 2
DRAWS = 250


def noise(rng, n, tails=np.inf, correlation=0.5):
    shape = [[1, correlation], [correlation, 1]]
    return stats.multivariate_t(shape=shape, df=tails).rvs(n, random_state=rng)


@pytest.mark.parametrize(
    ("powers", "tails"), [([0, 0], np.inf), ([0, 0.5], np.inf), ([0.5, 1], 12.0), ([1, 1], 12.0)]
)
def test_a_models_moments_are_those_of_its_samples(powers, tails):
    model = model_of([[1, 1.5]], powers=np.array(powers), tails=tails)._replace(floors=np.ones(2))
    spread = np.array([[0.5, -0.3], [-0.3, 0.4]])
    model = model._replace(mixture=model.mixture._replace(covariances=spread[None]))
    y = stats.multivariate_t([1, 1.5], spread, tails).rvs(200_000, random_state=0)
    # Below the floor of 1, a log and a root go on as straight lines.
    back = {0: np.where(y > 0, np.exp(y), 1 + y), 0.5: np.where(y > 1, y * y, 2 * y - 1), 1: y}
    x = np.transpose([back[power][:, j] for j, power in enumerate(powers)])
    _, (mean,), (covariance,) = moments_of(model)
    for values, exact in ((x, mean), ((x - mean)[:, None] * (x - mean)[..., None], covariance)):
        assert (abs(values.mean(0) - exact) < Z * stats.sem(values)).all()


def chains(memory=0.0, apart=0.0, n_draws=1000):
    """Draws of which only one mean is autocorrelated, or differs between chains."""
    means = np.random.default_rng(0).normal(size=(4, n_draws, 1, 2))
    means[..., 1] = signal.lfilter([1], [1, -memory], means[..., 1], axis=1)
    means[0, ..., 1] += apart
    return fb.Mixture(np.ones((4, n_draws, 1)), means, np.ones((4, n_draws, 1, 1, 1)) * np.eye(2))


def test_one_slow_or_stuck_parameter_is_enough_for_a_warning():
    assert about_mixing(chains()) is about_mixing(chains(memory=0.8)) is None
    for poor in (chains(memory=0.99), chains(apart=2), chains(n_draws=10), chains(n_draws=1)):
        assert "Raise n_draws" in about_mixing(poor)


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_overlapping_components_warn_that_their_chains_mix_poorly():
    x = noise(np.random.default_rng(0), 400, correlation=0) + np.arange(400)[:, None] % 5 * [1.5, 0]
    result = fb.select(0, x, n_components=5)
    for call in (result.posterior, result.credible_intervals):
        with pytest.warns(fb.FBSTWarning, match="R-hat .* effective size") as caught:
            call(n_draws=DRAWS)
        assert caught[0].filename == __file__


def log_normal(rng, side, correlation=0.5):
    return np.exp(0.7 * noise(rng, len(side), correlation=correlation) + 4 * side)


KINDS = {
    "log, uncorrelated": lambda rng, side: log_normal(rng, side, 0),
    "log, gaps": log_normal,
    "log, stray": log_normal,
    "root": lambda rng, side: (noise(rng, len(side)) + 4 + 8 * side) ** 2,
    "root, tails": lambda rng, side: (noise(rng, len(side), 7) + 6 + 12 * side) ** 2,
    "linear, tails, gaps": lambda rng, side: noise(rng, len(side), 5) + 12 * side,
    "linear, stray": lambda rng, side: noise(rng, len(side)) + 8 * side,
}


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_the_moments_of_the_population(kind):
    rng, count, hits = np.random.default_rng(0), 25, []
    populations = [KINDS[kind](rng, np.full((400_000, 1), side)) for side in (0, 1)]
    means = np.mean(populations, axis=1)
    covariances = np.array([np.cov(rows.T) for rows in populations])
    # One structure, since each compiles a sampler of its own.
    options = {"covariance": "tied", "scale": "auto", "tails": "auto"}
    if "uncorrelated" in kind:
        covariances, options = covariances * np.eye(2), options | {"covariance": "tied_diagonal"}
    for seed in range(count):
        x = KINDS[kind](rng, SIDE)
        if "gaps" in kind:
            x[rng.random(len(x)) < 0.3, 1] = np.nan
        if "stray" in kind:
            # Far out, but not so far that it takes one of the two components.
            x = np.r_[x, (300 if "log" in kind else 30) * x.max(0, keepdims=True)]
        found = fb.select(seed, x, n_components=2, **options).credible_intervals(n_draws=DRAWS)
        first, second = (
            (low <= truth + 1e-9) & (truth - 1e-9 <= high)
            for low, truth, high in zip(
                found.lower[1:], (means, covariances), found.upper[1:], strict=True
            )
        )
        hits.append([first.mean(), np.einsum("kii->ki", second).mean(), second[:, 0, 1].mean()])
    # A dataset has four means and four variances, worth two trials each, and two covariances.
    errors = np.sqrt(0.95 * 0.05 / count / np.array([2, 2, 1]))
    assert (np.mean(hits, axis=0) > 0.95 - Z * errors).all()


@pytest.mark.usefixtures("quiet")
def test_intervals_on_a_log_scale_hold_both_the_rows_moments_and_a_zero_covariance():
    x = log_normal(np.random.default_rng(0), SIDE, 0)
    result = fb.select(0, x, n_components=2, covariance="tied_diagonal", scale="log")
    found = result.credible_intervals(n_draws=DRAWS)
    for low, own, high in zip(found.lower, result.mixture, found.upper, strict=True):
        assert ((low <= own) & (own <= high)).all()
    assert (found.lower.covariances[:, 0, 1] < 1e-9).all()
    assert (found.upper.covariances[:, 0, 1] > -1e-9).all()


@pytest.mark.usefixtures("quiet")
def test_the_doubt_about_the_tails_widens_a_variances_interval():
    x = noise(np.random.default_rng(0), 400, 4, 0) + 12 * SIDE
    result = fb.select(0, x, n_components=2, covariance="tied_diagonal", tails=4)
    logs = np.log(result.posterior(n_draws=DRAWS).mixture.covariances[..., 0, 0, 0])
    # Given ν, a log variance has a variance of at most 2 (ν + 3) / ν / n. Every third draw counts.
    assert logs.var() > 3.5 / len(x) * (1 + Z * np.sqrt(2 / (logs.size / 3)))
