"""The pure test under JAX's transformations, and its failure codes."""

import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbstjax as fb
from tests.helpers import run_python

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)


def quick(key, x, prior="paper"):
    return fb.evidence(key, x, 2, prior=prior, n_chains=2, n_draws=100)


@pytest.mark.slow
def test_vmap_over_keys_and_datasets_equals_a_loop():
    xs = fb.datasets.virginica() + 0.1 * np.random.default_rng(0).normal(size=(3, 49, 2))
    keys = jax.random.split(KEY, 3)
    looped = jax.tree.map(lambda *fields: np.stack(fields), *map(quick, keys, xs))
    chex.assert_trees_all_close(jax.jit(jax.vmap(quick))(keys, xs), looped, rtol=1e-6, atol=1e-9)
    assert looped.log_f_draws.shape == (3, 2, 100)
    assert len(set(looped.against.tolist())) > 1


def test_a_second_call_neither_traces_nor_compiles():
    x, events = fb.datasets.virginica(), []
    other_key, legacy = jax.random.key(1), jax.random.PRNGKey(1)
    quick(KEY, x)

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        second = quick(other_key, x + 1)
        assert events == []
        jax.jit(lambda value: value)(legacy)
        assert events, "the listener must be able to see a trace"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert second.status == fb.Status.OK


@pytest.mark.parametrize(("platform", "d"), [("cuda", 2), ("tpu", 2), ("cuda", 6), ("tpu", 6)])
def test_it_lowers_for_accelerators(platform, d):
    with jax.enable_x64(False):
        function = jax.jit(lambda key, x: fb.evidence(key, x, 3).against)
        exported = jax.export.export(function, platforms=[platform])(KEY, jnp.zeros((50, d)))
    assert exported.platforms == (platform,)
    assert "callback" not in exported.mlir_module()


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import json, jax
before = dict(jax.config.values)
import fbstjax, fbstjax.cli, fbstjax.general
changed = [name for name in before if jax.config.values[name] != before[name]]
jax.config.update("jax_num_cpu_devices", 3)  # Refused once any array exists.
print(json.dumps([changed, jax.device_count()]))
"""
    assert json.loads(run_python("-c", script).stdout) == [[], 3]


def test_bad_values_give_a_status_and_no_number():
    x = fb.datasets.virginica()
    for bad in (np.where(x == x[3, 1], np.nan, x), x * [1, 0], x[:, [0, 0]]):
        result = quick(KEY, bad)
        assert result.status not in (fb.Status.OK, fb.Status.NOT_CONVERGED)
        assert np.isnan([result.against, result.support, result.standardized]).all()


@pytest.mark.slow
def test_a_users_prior_is_traced_and_must_be_exchangeable():
    x = fb.datasets.virginica()
    paper = fb.named_prior("paper", x)._replace(concentration=np.ones(2))
    assert quick(KEY, x, paper).against == quick(KEY, x).against
    for concentration in ([1.0, 2.0], [0.5, 0.5]):
        result = quick(KEY, x, paper._replace(concentration=np.array(concentration)))
        assert result.status == fb.Status.INVALID_PRIOR
        assert np.isnan(result.against)

    # With ẏ > 1, f* is still the m-component density at the tied fit.
    prior = paper._replace(concentration=np.full(2, 3.0))
    result = quick(KEY, x, prior)
    np.testing.assert_allclose(result.log_f_star, fb.log_posterior(result.tied_fit, x, prior))


@pytest.mark.slow
def test_float32_stays_float32_and_says_when_it_is_not_enough():
    rng = np.random.default_rng(0)
    noise, side = rng.normal(size=(200, 1)), rng.integers(2, size=(200, 1))
    prior = fb.Prior(1.0, 1e-12, np.zeros(1), 2.0, np.eye(1))
    near, far = (quick(KEY, (noise + gap * side).astype(np.float32), prior) for gap in (10, 1e4))
    assert {leaf.dtype for leaf in jax.tree.leaves(near)} == {
        np.dtype("float32"),
        np.dtype("int32"),
    }
    assert (near.status, near.against) == (fb.Status.OK, 1)
    assert far.status == fb.Status.PRECISION_LOSS
    assert np.isnan(far.against)


@pytest.mark.parametrize(
    "run",
    [
        quick,
        lambda key, x, prior: fb.find_map(key, x, 2, prior=prior),
        lambda key, x, prior: fb.gibbs(key, x, 2, prior=prior, n_draws=8, burn_in=0),
    ],
    ids=["evidence", "find_map", "gibbs"],
)
@pytest.mark.slow
def test_a_search_that_rounding_spoils_does_not_settle_for_a_worse_fit(run):
    """At these gaps float32 cannot hold the right fit, but can hold a split of the other column."""
    rng = np.random.default_rng(0)
    prior = fb.Prior(1.0, 1e-12, np.zeros(2), 3.0, np.eye(2))
    for gap in np.geomspace(1e4, 1e6, 20):
        x = rng.normal(size=(200, 2)) + [gap, 8] * rng.integers(2, size=(200, 2))
        status = run(KEY, x.astype(np.float32), prior).status
        assert status in (fb.Status.PRECISION_LOSS, fb.Status.NON_FINITE)


@pytest.mark.slow
def test_it_composes_with_sharded_programs():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import fbstjax as fb
from jax.sharding import Mesh, NamedSharding, PartitionSpec
test = lambda key: fb.evidence(key, fb.datasets.faithful(), 2, prior="paper", n_draws=32).against
for mesh in (Mesh(jax.devices(), ("keys",)), jax.make_mesh((2,), ("keys",))):
    split = NamedSharding(mesh, PartitionSpec("keys"))
    keys = jax.device_put(jax.random.split(jax.random.key(0)), split)
    print(jax.jit(jax.vmap(test))(keys).tolist())
result = fb.load("tests/fixtures/result-v1/Selection.json")
with jax.set_mesh(mesh):
    inside = result.sample(0, 4)
    print(fb.decide(0, fb.datasets.faithful(), 2).rejected)
print((inside == result.sample(0, 4)).all())
"""
    run = run_python("-c", script, env={"XLA_FLAGS": None})
    assert run.stdout.splitlines() == ["[1.0, 1.0]", "[1.0, 1.0]", "True", "True"], run.stderr


def test_it_traces_under_strict_promotion_with_exact_products_and_no_complex_numbers():
    def test(key, x):
        return fb.evidence(key, x, 2, reference=lambda mixture: mixture.weights.prod()).against

    with jax.numpy_dtype_promotion("strict"):
        text = jax.jit(test).lower(KEY, fb.datasets.virginica()).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line and "tensor<f64>" not in line] == []
    assert "complex" not in text


def test_eager_work_moves_to_the_cpu_from_a_device_without_float64(monkeypatch):
    from fbstjax.analysis.run._context import in_float64

    with in_float64():
        assert jax.default_device.value is None
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    with in_float64():
        assert jax.default_device.value.platform == "cpu"
