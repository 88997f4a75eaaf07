import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from fbstjax.core import _philox as philox
from fbstjax.core._variates import CANDIDATES, Noise, gamma, log_gamma, make_noise
from fbstjax.gaussian.model._conjugate import Natural, draw, draw_noise
from fbstjax.gaussian.model._moments import moment_matrix
from fbstjax.gaussian.model._units import location_and_scale
from tests.helpers import P_FLOOR

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 20_000


@jax.jit(static_argnums=(1, 2))
def gammas(shape, dtype, reject_all):
    noise_key, key = philox.split(philox.fast_key(jax.random.key(0)))
    noise = make_noise(noise_key, (CANDIDATES, COUNT), (CANDIDATES + 1, COUNT))
    noise = Noise(*(field.astype(dtype) for field in noise))
    if reject_all:
        noise = noise._replace(log_uniform=noise.log_uniform.at[:CANDIDATES].set(1))
    return log_gamma(key, jnp.full(COUNT, shape, dtype), noise)


@pytest.mark.parametrize("shape", [0.001, 0.4, 1.0, 2.5, 140.0, 1e5])
@pytest.mark.parametrize(
    ("dtype", "reject_all"), [("float64", False), ("float64", True), ("float32", False)]
)
def test_gamma_has_its_distribution(shape, dtype, reject_all):
    logs = gammas(shape, dtype, reject_all)
    assert logs.dtype == dtype
    assert stats.kstest(np.asarray(logs, float), stats.loggamma(shape).cdf).pvalue > P_FLOOR


@pytest.mark.parametrize("shapes", [(0.4, 2.5), (1.0, 140.0)])
def test_plain_gamma_has_its_distribution(shapes):
    key = philox.fast_key(jax.random.key(0))
    drawn = jax.jit(gamma)(key, jnp.repeat(jnp.float32(shapes)[:, None], COUNT, axis=1))
    for shape, values in zip(shapes, np.asarray(drawn, float), strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > P_FLOOR


def test_the_gamma_test_sees_a_degree_of_freedom_off_by_one():
    assert stats.kstest(gammas(5.5, "float64", False), stats.loggamma(5.0).cdf).pvalue < 1e-12


@pytest.mark.parametrize("shape", [0.0, -1.0, np.nan, np.inf])
def test_an_impossible_shape_gives_nan_and_does_not_hang(shape):
    assert np.isnan(gammas(shape, "float64", False)).all()


@jax.jit
def normal_wishart(posterior):
    noise_key, key = philox.split(philox.fast_key(jax.random.key(1)))
    noise = draw_noise(noise_key, COUNT, posterior)
    components = jax.vmap(draw, (0, None, 0))(philox.split(key, COUNT), posterior, noise)
    return components, jax.vmap(location_and_scale)(components)[0]


def wishart_p_values(d, error):
    rng = np.random.default_rng(d)
    root, mean, count, degrees = rng.normal(size=(d, d)), rng.normal(size=d), 2.5, d + 1.5
    scatter = root @ root.T + np.eye(d)
    moments = moment_matrix(jnp.array(count), jnp.array(mean), jnp.array(scatter))
    components, means = normal_wishart(
        Natural(
            jnp.array([0.5, 2.0]),
            jnp.full(2, degrees - d + error),
            jnp.tile(moments, (2, 1)),
            jnp.ones(2),
        )
    )
    roots = np.asarray(components.maps[:, 0, :, 1:])
    precisions, scale = roots.mT @ roots, np.linalg.inv(scatter)
    theirs = stats.wishart(degrees, scale).rvs(COUNT, random_state=rng).reshape(COUNT, d, d)
    whitened = np.sqrt(count) * (roots @ (np.asarray(means[:, 0]) - mean)[..., None])
    tests = [
        stats.kstest(precisions @ a @ a / (a @ scale @ a), stats.chi2(degrees).cdf)
        for a in (*np.eye(d), rng.normal(size=d))
    ]
    tests += [
        stats.ks_2samp(np.linalg.slogdet(precisions)[1], np.linalg.slogdet(theirs)[1]),
        stats.ks_2samp(precisions[:, 0, -1], theirs[:, 0, -1]),
        stats.kstest(np.square(whitened).sum((1, 2)), stats.chi2(d).cdf),
        stats.kstest(np.exp(components.log_weights[:, 0]), stats.beta(1.5, 3).cdf),
    ]
    return [test.pvalue for test in tests]


@pytest.mark.parametrize("d", [1, 3, 6])
def test_the_conjugate_draw_has_its_distribution(d):
    assert min(wishart_p_values(d, error=0)) > P_FLOOR


@pytest.mark.parametrize("error", [-1, 1])
def test_the_wishart_test_sees_a_degree_of_freedom_off_by_one(error):
    assert max(wishart_p_values(3, error)[:5]) < 1e-12


@pytest.mark.parametrize(
    ("key", "number", "expected"),
    [
        ((0, 0), 0, (0xFF1DAE59, 0x6CD10DF2)),
        ((0xFFFFFFFF, 0xFFFFFFFF), 0xFFFFFFFF, (0x2C3F628B, 0xAB4FD7AD)),
        ((0x13198A2E, 0x243F6A88), 0x85A308D3, (0xDD7CE038, 0xF62A4C12)),
    ],
)
def test_the_generator_gives_the_known_answers_of_random123(key, number, expected):
    words = philox._scramble(np.array(key, np.uint32), 0, np.uint32(number))
    assert tuple(map(int, words)) == expected


def test_uniforms_are_those_of_jaxs_philox_moved_off_zero():
    key = jax.random.wrap_key_data(np.array([12345], np.uint32), impl="philox2x32")
    expected = jax.random.uniform(key, (50, 40), "float32") + 2**-24
    ours = philox.uniform(np.array([12345, 0], np.uint32), (50, 40))
    np.testing.assert_array_equal(ours, expected, strict=True)


def test_neighbouring_keys_give_independent_noise():
    keys = np.array([[0, 0], [0, 1], [1, 0]], np.uint32)
    noise = jax.vmap(lambda key: make_noise(key, (COUNT,), (COUNT,)))(keys)
    uniforms = np.concatenate([stats.norm.cdf(noise.normal), np.exp(noise.log_uniform)])
    assert min(stats.kstest(row, "uniform").pvalue for row in uniforms) > P_FLOOR
    assert np.abs(np.corrcoef(uniforms) - np.eye(6)).max() < 4 / np.sqrt(COUNT)
