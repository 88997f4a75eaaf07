"""A family in the pure calls."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import expon

import fbstjax as fb
from tests.helpers import Z
from tests.test_pure import KEY, QUICK

WAITS = fb.families.custom(
    lambda params, row: expon.logpdf(row, scale=jnp.exp(params["log_mean"])),
    lambda key, params, row: jnp.exp(params["log_mean"]) * jax.random.exponential(key),
    {"log_mean": 0.0},
)


def vmapped(xs, function=fb.pure.select, **options):
    run = jax.jit(jax.vmap(partial(function, **options)), compiler_options=QUICK)
    with jax.enable_x64(False):
        return jax.device_get(run(jax.random.split(KEY, len(xs)), np.array(xs, np.float32)))


def test_weighted_classes_are_joined_by_the_bic_of_their_effective_rows():
    """A gain of 10 for five parameters is beyond BIC's price for 30 rows, and not for 400."""
    family, x = (
        fb.families.categorical([2] * 4),
        np.random.default_rng(0).integers(2, size=(400, 4)),
    )
    yes = jnp.array([0.1, 0.8, 0.85])[:, None].repeat(4, 1)
    fit = fb.pure.Classes(jnp.ones(3) / 3, jnp.stack([1 - yes, yes], axis=-1))
    tests = fb.pure.Tests(*[jnp.array([100.0, 10.0])] * len(fb.pure.Tests._fields))
    found = fb.pure.ClassSelection(3, fit, tests, 0)
    counts = [
        fb.pure.groups(jax.random.key(0), found, x, family=family, weights=weights).n_groups
        for weights in (np.ones(400), 1.0 * (np.arange(400) < 30))
    ]
    assert counts == [2, 3]


def test_a_custom_family_under_jit_and_vmap():
    noise, place = np.random.default_rng(0).exponential(size=(4, 300)), np.arange(300)
    xs = [noise[0], noise[1] * 60.0 ** (place % 2), noise[2] * 60.0 ** (place % 3), -noise[3]]
    found = vmapped(xs, family=WAITS, max_components=4)
    assert found.n_components.tolist() == [1, 2, 3, 0]
    assert found.status.tolist() == [fb.Status.OK] * 3 + [fb.Status.NON_FINITE]
    assert found.model.parameters["log_mean"][0, 0] == pytest.approx(np.log(xs[0].mean()), abs=1e-3)
    assert found.model.weights[1, 2:].tolist() == [0, 0]
    assert np.isnan(found.model.weights[3]).all()
    assert found.tests.rejected.sum(1).tolist() == [0, 1, 2, 0]


@pytest.mark.slow
def test_counts_of_subjects_and_cells_that_are_no_counts():
    rates = np.array([2, 6])[np.arange(80) % 2, None, None]
    x = np.random.default_rng(0).poisson(rates, (80, 5, 1))
    found = vmapped([x, x + 0.5, -x, x + 10**6], family="poisson", max_components=3)
    assert found.n_components.tolist() == [2, 0, 0, 0]
    assert found.status[3] == fb.Status.PRECISION_LOSS
    fitted = np.sort(found.model.parameters[0, :2, 0])
    assert (abs(fitted - [2, 6]) < Z * np.sqrt(np.array([2, 6]) / 200)).all()


@pytest.mark.slow
def test_one_test_of_latent_classes_with_a_mask():
    rng = np.random.default_rng(0)
    x = (rng.random((400, 6)) < np.array([0.15, 0.85])[np.arange(400) % 2, None]) * 1.0
    mask, family = rng.random(x.shape) < 0.1, fb.families.categorical([2] * 6)
    xs = [np.where(mask, 7, x), x + 1]
    test = vmapped(xs, fb.pure.decide, n_components=2, family=family, mask=mask)
    assert test.rejected.tolist() == [True, False]
    shares = np.ma.array(x, mask=mask).mean(0)
    np.testing.assert_allclose(test.null_model.parameters[0, 0, :, 1], shares, atol=1e-5)
    assert test.model.parameters.shape == (2, 2, 6, 2)


@pytest.mark.slow
@pytest.mark.parametrize("family", [WAITS, "poisson", fb.families.categorical([3])])
def test_it_lowers_for_an_accelerator_under_strict_settings(family, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cuda")
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        select = jax.jit(partial(fb.pure.select, family=family, max_components=3))
        text = select.trace(KEY, jnp.ones(40)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"family": "categorical"}, "n_levels"),
        ({"family": fb.families.categorical([2])}, "has 1 column"),
        ({"family": "poisson", "covariance": "tied"}, "do not apply"),
        ({"family": WAITS}, "one number for a row, but gave shape"),
    ],
)
def test_arguments_are_checked(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.pure.select(KEY, np.ones((9, 2)), **options)


@pytest.mark.parametrize(
    ("init", "cause"),
    [({}, "at least one"), ([np.nan], "finite"), ("a", "numbers"), (np.ones(201), "m_step")],
)
def test_a_custom_family_is_checked(init, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.families.custom(print, print, init)
