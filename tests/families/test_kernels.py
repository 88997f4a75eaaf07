"""Each family's density, posterior and simulator, against SciPy and enumeration."""

from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from fbstjax.core._newton import ascend
from fbstjax.engine._gibbs import Target, run_block, start_chain
from fbstjax.families._categorical import categorical
from fbstjax.families._poisson import Poisson, counts_at
from fbstjax.families._regression import LinearRegression, PoissonRegression, Trajectories
from fbstjax.families._rows import Imaginary
from tests.helpers import P_FLOOR, Z

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY, NAN = jax.random.key(0), np.nan
ITEMS, COUNTS, LINE = categorical([2, 3]), Poisson(n_columns=2), LinearRegression(n_columns=3)


@pytest.mark.parametrize(
    ("family", "values", "row", "expected"),
    [
        (ITEMS, [0.3, 0.7, 0.2, 0.5, 0.3], [1, 1], np.log(0.7 * 0.5)),
        (ITEMS, [0.3, 0.7, 0.2, 0.5, 0.3], [NAN, 2], np.log(0.3)),
        (COUNTS, [2, 30], [0, 41], stats.poisson([2, 30]).logpmf([0, 41]).sum()),
        (COUNTS, [2, 30], [3, NAN], stats.poisson(2).logpmf(3)),
        (LINE, [1, 2, 4], [3, 0, 0.7], stats.norm(2.4, 0.5).logpdf(3)),
        (PoissonRegression(n_columns=3), [1, 2], [9, 0, 0.5], stats.poisson(np.e**2).logpmf(9)),
    ],
)
def test_densities(family, values, row, expected):
    found = jax.jit(family.log_density)(np.array(values, float), np.array(row, float))
    assert found == pytest.approx(expected)


def test_a_subjects_rows_share_a_normal_level():
    family, values = Trajectories(n_columns=3, repeats=4), np.array([1, 2, np.log(0.5), np.log(3)])
    unit = np.array([[3.0, 0, 0.7], [1.5, 0, -1], [NAN] * 3, [7, 0, 2]])
    law = stats.multivariate_normal(1 + 2 * unit[[0, 1, 3], 2], 0.25 * np.eye(3) + 9)
    assert jax.jit(family.unit_density)(values, unit) == pytest.approx(law.logpdf([3, 1.5, 7]))
    draw = jax.jit(jax.vmap(family.unit_like, (0, None, None)))
    offsets = (
        np.asarray(draw(jax.random.split(KEY, 4000), values, unit))[:, [0, 1, 3], 0] - law.mean
    )
    distances = np.einsum("na,ab,nb->n", offsets, np.linalg.inv(law.cov), offsets)
    assert stats.kstest(distances, stats.chi2(3).cdf).pvalue > P_FLOOR


def test_simulated_levels_have_their_probabilities():
    draw = jax.jit(jax.vmap(ITEMS.simulate, (0, None, None)))
    x = np.asarray(
        draw(jax.random.split(KEY, 6000), np.array([0.3, 0.7, 0.2, 0.5, 0.3]), np.zeros(2))
    )
    seen = np.bincount((3 * x[:, 0] + x[:, 1]).astype(int))
    assert (
        stats.chisquare(seen, 6000 * np.outer([0.3, 0.7], [0.2, 0.5, 0.3]).ravel()).pvalue > P_FLOOR
    )


@pytest.mark.parametrize("rate", [0.3, 40, 5e3, 1e9])
def test_simulated_counts_are_poisson_at_any_rate(rate):
    x, law = np.asarray(jax.jit(counts_at)(KEY, np.full(20_000, float(rate)))), stats.poisson(rate)
    shares = law.cdf(x - 1) + np.random.default_rng(0).random(len(x)) * law.pmf(x)
    assert stats.kstest(shares, "uniform").pvalue > P_FLOOR


def _dirichlet(x, row):
    total, moments = 0, []
    for column, prior in zip(x.T, np.split(1 + row[1:], [2]), strict=True):
        shape = prior + (column[:, None] == np.arange(len(prior))).sum(0)
        total += special.gammaln(shape).sum() - special.gammaln(shape.sum())
        moments += [*(shape / shape.sum())]
    return total, moments


def _gamma(x, row):
    shape, rate = 1 + row[1:3] + np.nansum(x, 0), row[3:] + np.isfinite(x).sum(0)
    return (special.gammaln(shape) - shape * np.log(rate)).sum(), shape / rate


def _normal_gamma(x, row):
    lifted, sums = np.c_[np.ones(len(x)), x[:, 2], x[:, 0]], np.zeros((3, 3))
    sums[np.triu_indices(3)] = row[2:]
    sums = sums + np.triu(sums, 1).T + lifted.T @ lifted
    slopes = np.linalg.solve(sums[:2, :2], sums[:2, 2])
    shape, rate = (row[1] + len(x) - 2) / 2 + 1, (sums[2, 2] - slopes @ sums[:2, 2]) / 2
    total = special.gammaln(shape) - shape * np.log(rate) - np.linalg.slogdet(sums[:2, :2])[1] / 2
    return total, [*slopes, shape / rate]


TINY = {
    "categorical": (ITEMS, [[0, 0], [0, 0], [1, 2], [1, NAN], [0, 1], [1, 2]], _dirichlet),
    "poisson": (COUNTS, [[0, 1], [1, 0], [7, 3], [9, NAN], [2, 2], [0, 5]], _gamma),
    "regression": (LINE, [[y, 0, x] for y, x in enumerate([0, 2, -1, 3, -2, 1])], _normal_gamma),
}


@pytest.mark.parametrize("name", TINY)
def test_draws_match_enumeration(name):
    """The posterior means of the squared weights, and of the weighted parameters."""
    family, x, marginal = TINY[name]
    x = np.array(x, float)
    data = family.laid_out(jnp.asarray(x), *family.places(6, 6))
    row = np.array(data.totals) / 6
    row[1] += 4 * (name == "regression")
    prior = Imaginary(jnp.zeros(2), jnp.ones(2), jnp.asarray(row))

    logs, means = [], []
    for labels in map(np.array, product((0, 1), repeat=6)):
        parts, sizes = (
            [marginal(x[labels == k], row) for k in (0, 1)],
            1 + np.bincount(labels, minlength=2),
        )
        logs.append(parts[0][0] + parts[1][0] + special.gammaln(sizes).sum())
        means.append([(sizes * (sizes + 1)).sum() / 72, *(sizes / 8 @ [part[1] for part in parts])])
    expected = special.softmax(logs) @ means

    def keep(chain):
        weights = jnp.exp(chain.components.log_weights)
        return jnp.append(weights @ weights, weights @ chain.components.values)

    def run(key):
        start = jnp.stack([data.totals / 2] * 2)
        chain = start_chain(family.mode(prior, start), start)
        return run_block(key, chain, Target(family, data, prior), 160, keep)[1][32:].mean(0)

    chains = np.asarray(jax.jit(jax.vmap(run))(jax.random.bits(KEY, (200, 2), np.uint32)))
    assert (abs(chains.mean(0) - expected) < Z * stats.sem(chains)).all()


def test_a_subjects_statistics_are_those_of_its_rows():
    x, family = np.array([[1.0, 2, 3, NAN], [0, 5, NAN, NAN]]), replace(COUNTS, repeats=2)
    totals = family.laid_out(jnp.asarray(x), *family.places(2, 2)).totals
    assert totals.tolist() == [2, 4, 7, 3, 2]


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_newtons_steps_rise_to_the_peak_in_any_units(unit):
    x, weights = unit * (3 + np.random.default_rng(0).standard_cauchy(60)), np.linspace(0, 1, 60)

    def log_densities(point):
        return jax.scipy.stats.cauchy.logpdf(x, point[0], jnp.exp(point[1]))

    def step(point, _):
        return ascend(log_densities, lambda _: 0.0, point, weights), weights @ log_densities(point)

    _, values = jax.lax.scan(step, jnp.array([0, np.log(unit) + 3]), length=60)
    best = optimize.minimize(
        lambda p: -weights @ stats.cauchy.logpdf(x, unit * p[0], unit * np.exp(p[1])), [3, 0]
    )
    assert np.diff(values).min() > -1e-9
    assert values[-1] == pytest.approx(-best.fun, abs=1e-6)
