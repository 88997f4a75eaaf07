import jax
import numpy as np
import pytest
from scipy import signal, stats

import fbstjax as fb
from fbstjax.core._evalue import e_value as untraced
from tests.helpers import Z

pytestmark = pytest.mark.usefixtures("x64")
e_value = jax.jit(untraced)


def autoregressive(rng, shape, rho):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 500)) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)[..., 500:]


@pytest.mark.parametrize("rho", [0.0, 0.95])
def test_the_stated_error_is_the_spread_over_repeats(rho):
    repeats = 400
    draws = autoregressive(np.random.default_rng(0), (repeats, 4, 2000), rho)
    result = jax.jit(jax.vmap(untraced, (0, None)))(draws, 0.5)
    spread = result.against.std()
    assert abs(result.against.mean() - stats.norm.sf(0.5)) < Z * spread / np.sqrt(repeats)
    assert abs(np.sqrt(np.mean(result.mcse**2)) / spread - 1) < Z / np.sqrt(2 * repeats)


def test_a_part_filled_buffer_equals_its_filled_part():
    draws = autoregressive(np.random.default_rng(1), (4, 2000), 0.8)
    padded = draws.copy()
    padded[:, 777:] = np.nan
    np.testing.assert_allclose(e_value(padded, 0.3, 777), e_value(draws[:, :777], 0.3))
    assert e_value(draws, 0.3).against == (draws > 0.3).mean()


def test_rhat_agrees_with_the_textbook_formula_and_charges_the_error():
    draws = np.random.default_rng(2).normal(size=(4, 2000))
    shifted = draws + np.array([[0], [0], [0], [2]])
    halves = shifted.reshape(8, -1)
    expected = np.sqrt(1 + halves.mean(1).var(ddof=1) / halves.var(1).mean())
    assert e_value(shifted, 0.3).rhat == pytest.approx(expected, abs=1e-3)
    assert e_value(shifted, 0.3).mcse > 10 * e_value(draws, 0.3).mcse


def test_an_empty_tangential_set_still_has_an_error_and_nan_spreads():
    draws = np.random.default_rng(3).normal(size=(4, 2000))
    assert e_value(draws, 99.0).against == 0
    assert e_value(draws, 99.0).mcse >= 1 / 8002
    assert np.isnan(e_value(draws, np.nan)).all()
    draws[2, 5] = np.nan
    assert np.isnan(e_value(draws, 0.0)).all()


@pytest.mark.parametrize(("m", "d"), [(2, 1), (3, 2), (5, 2), (4, 6), (3, 32)])
@pytest.mark.parametrize("alpha", [1e-6, 0.01, 0.5])
def test_levels_match_scipy(m, d, alpha):
    lost = 1 + d + d * (d + 1) // 2
    t = m * lost - 1
    level = stats.chi2.cdf(stats.chi2.isf(alpha, lost), t)
    assert float(fb.critical_level(m, d, alpha)) == pytest.approx(level, rel=1e-8)
    assert float(fb.general.standardized_e_value(level, t, t - lost)) == pytest.approx(
        alpha, rel=1e-6
    )


def test_the_level_of_the_papers_and_impossible_ones():
    levels = jax.vmap(fb.critical_level, (0, None))(np.arange(2, 6), 2)
    np.testing.assert_allclose(levels, [0.8864, 0.5328, 0.1816, 0.0350], atol=5e-5)
    assert np.isnan([fb.critical_level(3, 2, 1.5), fb.critical_level(1, 2)]).all()
