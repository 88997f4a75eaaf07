"""Derivatives through fits, against finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import fbstjax as fb
from fbstjax.gaussian._smooth import Observed, peak
from fbstjax.gaussian.model._rows import scale_of
from tests.helpers import TWO_GROUPS, chosen, draw_rows

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
CLOSE = TWO_GROUPS._replace(means=np.array([[8.0, 8], [11, 9]]))
Y, WAY = draw_rows(RNG, CLOSE, 120), RNG.normal(size=(120, 2))
GAPS = np.arange(120)[:, None] % 5 == np.arange(2)
STEP = 1e-4
"""A central difference then errs by about its square, and by 1e-11 of convergence over it."""


def model_of(power=1.0, tails=np.inf):
    return fb.Model(CLOSE, jnp.full(2, power), jnp.full(2, 1e-3), jnp.asarray(tails))


def checker(fit):
    """Compiles once: the derivative of a mix of all the fit's numbers, in both modes."""

    def number(x, *rest):
        flat = ravel_pytree(fit(x, *rest))[0]
        return flat @ np.cos(np.arange(len(flat)))

    @jax.jit
    def all_of(x, way, *rest):
        value, linear = jax.linearize(lambda x: number(x, *rest), x)
        return value, linear(way), (jax.linear_transpose(linear, x)(1.0)[0] * way).sum()

    def check(x, way, *rest, step=STEP, rel=1e-5):
        _, forward, reverse = all_of(x, way, *rest)
        ahead, behind = (all_of(x + sign * step * way, way, *rest)[0] for sign in (1, -1))
        slope = (ahead - behind) / (2 * step)
        assert abs(slope) > 1e-4
        np.testing.assert_allclose([forward, reverse], slope, rel)

    return check


PLAIN = checker(lambda x, found: fb.pure.refit(found, x).mixture)


@pytest.mark.parametrize("structure", fb.pure.STRUCTURES)
@pytest.mark.parametrize(("power", "tails"), [(1.0, np.inf), (0.5, 4.0), (0.0, 10.0)])
def test_a_refit_in_every_form_with_spare_slots(structure, power, tails):
    x = {1: Y, 0.5: Y * Y, 0: np.exp(Y)}[power]
    PLAIN(x, WAY * x / 8, chosen(model_of(power, tails), structure, spare=2))


@pytest.mark.slow
def test_a_refit_with_a_mask_and_rounding_under_vmap():
    def each(xs, found):
        refit = partial(fb.pure.refit, mask=GAPS, rounding=0.5)
        return jax.vmap(refit)(found, jnp.where(GAPS, jnp.nan, xs)).mixture

    forms = chosen(model_of(), "full", 1), chosen(model_of(0.5, 5.0), "tied", 1)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *forms)
    checker(each)(np.stack([Y, Y * Y]), np.stack([WAY, WAY]), both)


@pytest.mark.usefixtures("quiet")
def test_a_refit_to_the_same_rows_is_the_selected_model():
    x = np.where(
        GAPS, np.nan, np.exp(draw_rows(np.random.default_rng(1), TWO_GROUPS, 120)).round(1)
    )
    eager = fb.select(0, x, n_components=2, scale="log", tails=5.0, covariance="full", rounding=0.1)
    start = eager.model._replace(mixture=eager.model.mixture._replace(weights=np.full(2, 0.5)))
    fit, theirs = (
        fb.pure.refit(chosen(start), x, mask=GAPS, rounding=0.1).mixture,
        eager.model.mixture,
    )
    # The two priors are taught by different fits. Each is worth at most six rows of about 45.
    for ours, own in zip(fit, theirs, strict=True):
        np.testing.assert_allclose(ours, own, atol=6 / 45)
    # Under the same prior, the smooth step stands still where the kernels' does.
    scale, x = scale_of(eager.model), jnp.where(GAPS, 1, x)
    rows = Observed(scale.forward(x), GAPS, ~GAPS * (0.1 * scale.slope(x)) ** 2 / 12, 5.0)
    exact = jax.jit(lambda: peak(fit, rows, eager.prior, jnp.zeros(3, bool), jnp.ones(2, bool), 99))
    for ours, own in zip(exact(), theirs, strict=True):
        np.testing.assert_allclose(ours, own, atol=fb._rules.FINAL_TOLERANCE**0.5)


@pytest.mark.parametrize(
    ("prior", "covariance"),
    [
        ("paper", "full"),
        *(
            pytest.param("flat", c, marks=pytest.mark.slow)
            for c in ("tied", "diagonal", "spherical")
        ),
    ],
)
def test_em(prior, covariance):
    fit = partial(fb.em, CLOSE, prior=prior, covariance=covariance, tolerance=0.0)
    # EM stops within the root of float64's precision, so the step is longer.
    checker(lambda x: fit(x)[:3])(Y, WAY, step=3e-3, rel=1e-3)


@pytest.mark.slow
def test_find_map_in_its_rows_and_its_prior():
    def fit(x):
        prior = fb.Prior(2.0, 0.1, jnp.full(2, 9.0), 4.0, jnp.eye(2) * x[0, 0] / 8)
        return fb.find_map(jax.random.key(0), x, 2, prior=prior)[:3]

    checker(fit)(Y, WAY, step=1e-2, rel=1e-2)


def chosen_classes(weights, parameters):
    model = fb.pure.Classes(jnp.array(weights), jax.tree.map(jnp.asarray, parameters))
    return fb.pure.ClassSelection(jnp.int32(2), model, None, jnp.int32(0))


def test_counts():
    x = np.random.default_rng(0).poisson(np.where(Y[:, :1] > 9.5, [3, 9], [7, 4])) + 1.0
    found = chosen_classes([0.5, 0.5, 0], np.array([[4.0, 10], [8, 5], [1, 1]]))
    checker(partial(fb.pure.refit, found, family="poisson", mask=GAPS))(x, WAY)


@pytest.mark.slow
def test_a_custom_family_with_a_prior():
    family = fb.families.custom(
        lambda p, row: norm.logpdf(row, p["mean"], jnp.exp(p["width"])).sum(),
        lambda key, p, row: row,
        {"mean": np.zeros(2), "width": 0.0},
        log_prior=lambda p: -jnp.square(p["width"]),
    )
    found = chosen_classes([0.5, 0.5, 0], {"mean": CLOSE.means[[0, 1, 0]], "width": np.zeros(3)})
    checker(partial(fb.pure.refit, found, family=family))(Y, WAY)


def test_memory_does_not_grow_with_the_steps(monkeypatch):
    def kept(steps):
        monkeypatch.setattr(fb._rules, "FINAL_STEPS", steps)
        fb.gaussian.calls._after.refit.__wrapped__.clear_cache()
        pullback = jax.eval_shape(
            lambda x: jax.vjp(partial(fb.pure.refit, chosen(model_of())), x)[1], Y
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert Y.size < kept(10) == kept(1000) < 100 * Y.size


def test_a_failed_selection_leaves_the_gradient_finite():
    def loss(x, found):
        fitted = fb.log_likelihood(fb.pure.refit(found, x), x) + fb.log_likelihood(found.model, x)
        return jnp.where(found.status == 0, -fitted, 0)

    good = chosen(model_of(), spare=2)
    bad = good._replace(
        model=jax.tree.map(lambda leaf: leaf * np.nan, good.model), status=good.status + 4
    )
    slope = jax.jit(jax.grad(loss))
    assert (slope(Y, bad) == 0).all()
    assert 0 < abs(slope(Y, good)).min() <= abs(slope(Y, good)).max() < np.inf


@pytest.mark.parametrize(
    "call",
    [
        lambda model: fb.em(model, Y, "paper"),
        lambda model: fb.sem(jax.random.key(0), model, Y, "paper"),
        lambda model: fb.gibbs_step(jax.random.key(0), model, Y, "paper"),
        lambda model: fb.gibbs(jax.random.key(0), Y, 2, init=model),
        lambda model: fb.log_posterior(model, Y, "paper"),
        lambda model: fb.information_criteria(model, Y),
        lambda model: fb.relabel(model),
        lambda model: fb.label_order(CLOSE, model),
    ],
)
def test_a_call_for_mixtures_says_that_it_takes_no_model(call):
    with pytest.raises(fb.InputError, match="not a Model"):
        call(model_of())
