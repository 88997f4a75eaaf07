import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats as jstats
from scipy import optimize, special, stats

import fbstjax as fb
from fbstjax import general
from tests.helpers import Z

pytestmark = pytest.mark.usefixtures("x64", "quiet")
LAWS = {
    "log-normal": (jax.jit(general.log_normal), stats.lognorm),
    "gamma": (jax.jit(general.gamma), stats.gamma),
    "Weibull": (jax.jit(general.weibull), stats.weibull_min),
}


@given(st.sampled_from(list(LAWS)), st.floats(0.15, 3) | st.floats(0.5, 1.5), st.floats(-9, 9))
def test_families_match_scipy(name, shape, log_scale):
    ours, law = LAWS[name][0], LAWS[name][1](shape, scale=np.exp(log_scale))
    x = law.ppf([0.01, 0.5, 0.99])
    np.testing.assert_allclose(ours(x, law.mean(), law.var()), law.logpdf(x), atol=1e-7)


@pytest.fixture(scope="module")
def sample():
    return stats.weibull_min(2.5, scale=40).rvs(200, random_state=0)


@pytest.mark.slow
def test_the_test_against_scipy_and_importance_sampling(sample, tmp_path):
    result = fb.compare_families(0, sample)
    laws = [law for _, law in LAWS.values()]
    peaks = np.array([law.logpdf(sample, *law.fit(sample, floc=0)).sum() for law in laws])
    np.testing.assert_allclose(result.evidence.log_likelihood, peaks, atol=1e-4)
    assert (result.best, "log-normal" in result.rejected, "Weibull" in result.rejected) == (
        "Weibull",
        True,
        False,
    )

    # Uniform proposals over a box that holds the posterior, weighted by likelihood and prior.
    rng, count = np.random.default_rng(0), 40_000
    shift, stretch = rng.uniform(-0.4, 0.4, (2, count, 1))
    mean = sample.mean() * np.exp(shift * sample.std() / sample.mean())
    variance = np.square(sample.std() * mean / sample.mean() * np.exp(stretch))
    densities = np.stack([family(sample[None], mean, variance) for family, _ in LAWS.values()])
    surprise = special.logsumexp(densities, 0, rng.dirichlet(np.ones(3), count).T[..., None]).sum(1)
    shares = special.softmax(surprise - (shift**2 + stretch**2)[:, 0] / 18)
    for peak, against, mcse in zip(
        peaks, result.evidence.against_alone, result.evidence.mcse_alone, strict=True
    ):
        expected = shares @ (surprise > peak)
        error = np.sqrt(np.square(shares * ((surprise > peak) - expected)).sum())
        assert abs(against - expected) <= Z * np.hypot(mcse, error)

    fb.save(result, tmp_path / "families.json")
    assert str(fb.load(tmp_path / "families.json")) == str(result)


def gumbel(x, mean, variance):
    scale = jnp.sqrt(6 * variance) / np.pi
    z = (x - mean) / scale + np.euler_gamma
    return -z - jnp.exp(-z) - jnp.log(scale)


@pytest.mark.slow
def test_a_users_families_on_the_real_line():
    families = {
        "normal": lambda x, mean, variance: jstats.norm.logpdf(x, mean, jnp.sqrt(variance)),
        "Gumbel": gumbel,
    }
    x = np.random.default_rng(0).gumbel(size=300)
    result = fb.compare_families(0, x, families)
    assert (result.best, result.rejected, result.needed) == ("Gumbel", ("normal",), ("Gumbel",))
    # With two families, "one alone" and "the other absent" are the same hypothesis.
    np.testing.assert_allclose(result.evidence.against_alone, result.evidence.against_absent[::-1])
    with pytest.raises(fb.InputError, match="need positive data"):
        fb.compare_families(0, x)


def test_em_with_unlike_components_matches_direct_maximisation():
    rng = np.random.default_rng(0)
    x = np.r_[rng.exponential(1, 150), rng.normal(6, 0.7, 100)]
    densities = [
        lambda scale, x: jstats.expon.logpdf(x, scale=scale),
        lambda t, x: jstats.norm.logpdf(x, t["mean"], t["sd"]),
    ]

    @jax.jit
    def run(x):
        start, domain = (
            [2.0, {"mean": 4.0, "sd": 2.0}],
            [general.positive, {"sd": general.positive}],
        )
        return general.mixture_em(densities, start, x, domain=domain)

    def loss(v):
        return -np.log(
            v[0] * stats.expon.pdf(x, scale=v[1]) + (1 - v[0]) * stats.norm.pdf(x, *v[2:])
        ).sum()

    fit, peer = run(x), optimize.minimize(loss, [0.6, 1, 6, 0.7], method="Nelder-Mead", tol=1e-10)
    assert fit.status == fb.Status.OK
    assert float(fit.log_likelihood) == pytest.approx(-peer.fun, abs=1e-6)
    ours = [fit.weights[0], fit.parameters[0], fit.parameters[1]["mean"], fit.parameters[1]["sd"]]
    np.testing.assert_allclose(ours, peer.x, rtol=1e-3)
    assert run(np.where(x == x[0], np.nan, x)).status == fb.Status.NON_FINITE
    assert run(np.r_[x[:150], np.full(100, 6.0)]).status != fb.Status.OK
