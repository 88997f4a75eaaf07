"""The groups and the draws of a chosen fit, in the pure calls."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fbstjax as fb
from tests.analysis.results.built import built, model_of, rows_of
from tests.analysis.results.test_joining import fitted
from tests.helpers import P_FLOOR, Z, chosen
from tests.test_gradients import chosen_classes

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)


def test_vmapped_groups_are_the_eager_ones():
    flat = np.random.default_rng(0).uniform(size=(1000, 2)) * [3, 1] + [0, 2] * (np.c_[:1000] % 2)
    models = [
        model_of([[0, 0], [3, 0], [12, 0], [90, 0]], [490, 20, 488, 2], [1, 15, 1, 1]),
        model_of([[0, 0], [2, 0], [20, 0], [400, 9]], tails=5.0),
        model_of([[0, 0], [0, 1], [9, 0], [9, 9]], powers=0.0),
    ]
    cases = [*((model, rows_of(model, 1000)) for model in models), (fitted(flat, 4), flat)]
    pairs = [(chosen(model, spare=2).model, x) for model, x in [*cases, (models[0], flat * np.nan)]]
    stack = jax.tree.map(lambda *leaves: np.array(leaves, np.float32), *pairs)
    found = jax.device_get(jax.vmap(partial(fb.pure.groups, KEY))(*stack))
    assert found.n_groups.tolist() == [2, 3, 3, 2, 0]
    assert found.status.tolist() == [0] * 4 + [fb.Status.NON_FINITE]
    assert (found.labels[4] == -1).all()
    for i, (model, x) in enumerate(cases):
        eager = built(model, x)
        assert found.component_groups[i].tolist() == [*eager.component_groups, -1, -1]
        np.testing.assert_array_equal(found.cuts[i, :4, :4], eager._tree.cuts)
        np.testing.assert_array_equal(found.labels[i], eager.groups)
        expected = np.pad(eager.predict_group_proba(x), ((0, 0), (0, 6 - eager.n_groups)))
        np.testing.assert_allclose(found.probabilities[i], expected, atol=1e-4)


@pytest.mark.slow
def test_groups_with_a_mask():
    x = rows_of(model := model_of([[0, 0], [2, 0], [9, 9]], tails=5.0), 300)
    x[::3, 1], x[10], x[11] = np.nan, [np.nan, 200], np.nan
    found = fb.pure.groups(KEY, model, x, mask=np.isnan(x))
    assert found.component_groups.tolist() == [0, 0, 1]
    assert np.flatnonzero(found.labels < 0).tolist() == [10, 11]
    np.testing.assert_array_equal(found.labels, built(model, x).groups)


def test_draws_for_a_traced_number_of_components():
    """Far apart, each component's rows are known, and so is the law of its weight and mean."""
    models = model_of([[0, 0], [30, 0]], [1, 3]), model_of([[0, 0], [30, 0], [0, 30]], powers=0.5)
    models = (
        models[0],
        models[1]._replace(mixture=models[1].mixture._replace(means=models[1].mixture.means + 9)),
    )
    run = jax.jit(partial(fb.pure.draws, KEY, n_chains=2, n_draws=500, burn_in=10))
    for model, spare in zip(models, (2, 1), strict=True):
        x = rows_of(model, 400).astype(np.float32)
        found = jax.tree.map(
            lambda leaf: leaf.astype(np.float32 if leaf.dtype.kind == "f" else np.int32),
            chosen(model._replace(tails=np.float32(np.inf)), "tied", spare),
        )
        drawn = run(found, x)
        weights, means, covariances = (np.concatenate(field) for field in drawn.model.mixture)
        labels, m = np.asarray(fb.responsibilities(model, x).argmax(1)), 4 - spare
        assert (drawn.status, drawn.log_posterior.shape, weights[:, m:].max()) == (0, (2, 500), 0)
        np.testing.assert_allclose(covariances[:, 0], covariances[:, 1], 1e-4, 1e-5)
        for k, count in enumerate(np.bincount(labels)):
            assert (
                stats.kstest(weights[:, k], stats.beta(count + 1, 399 + m - count).cdf).pvalue
                > P_FLOOR
            )
            own = (x[labels == k] ** model.powers).mean(0)
            assert (abs(means[:, k].mean(0) - own) < Z / np.sqrt(1000 * count) + 1 / count).all()
    assert run(found, x * np.nan).status == fb.Status.NON_FINITE


def test_groups_and_draws_of_counts():
    x = np.random.default_rng(0).poisson(np.where(np.arange(200) % 4, 60, 3))
    found = chosen_classes([0.75, 0.25, 0], np.array([[60.0], [3], [1]]))
    groups = fb.pure.groups(KEY, found.model, x, family="poisson")
    assert (groups.n_groups, groups.component_groups.tolist()) == (2, [0, 1, -1])
    np.testing.assert_array_equal(groups.labels, np.arange(200) % 4 == 0)
    drawn = fb.pure.draws(KEY, found, x, family="poisson", n_chains=2, n_draws=500, burn_in=0)
    rates = np.ravel(drawn.model.parameters[..., 0, 0])
    assert stats.kstest(rates, stats.gamma(x[x > 20].sum() + 1, scale=1 / 150).cdf).pvalue > P_FLOOR


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda found, x: fb.pure.refit(found.model, x), "needs a Selection"),
        (lambda found, x: fb.pure.refit(found, x[:, :1]), "needs means of shape"),
        (lambda found, x: fb.pure.refit(found, x, family="poisson"), "same family="),
        (lambda found, x: fb.pure.draws(0, found, x), "needs a JAX key"),
        (lambda found, x: fb.pure.draws(KEY, found, x, n_draws=0), "n_draws"),
        (
            lambda found, x: fb.pure.groups(KEY, chosen_classes([1.0], np.ones((1, 3))), x),
            "same family=",
        ),
        (
            lambda _, x: fb.pure.refit(chosen_classes([1.0], np.ones((1, 3))), x, family="poisson"),
            "other columns",
        ),
    ],
)
def test_a_fit_that_does_not_suit_the_call_is_named(call, cause):
    with pytest.raises(fb.InputError, match=cause):
        call(chosen(model_of([[0, 0]])), jnp.ones((9, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_they_lower_for_accelerators_under_strict_settings(platform, monkeypatch):
    def whole(key, found, x, mask):
        slope = jax.grad(lambda x: fb.pure.refit(found, x, mask=mask).mixture.means.sum())(x)
        drawn = fb.pure.draws(key, found, x, mask=mask).log_posterior
        return slope, drawn, fb.pure.groups(key, found, x, mask=mask).labels

    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    with jax.enable_x64(False):
        arguments = (
            KEY,
            chosen(model_of(np.eye(6)[:3])),
            jnp.ones((50, 6)),
            jnp.zeros((50, 6), bool),
        )
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            exported = jax.export.export(jax.jit(whole), platforms=[platform])(*arguments)
    assert "callback" not in exported.mlir_module()
