"""Accelerators round float32 products unless told not to, which no run on a CPU can show."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbstjax as fb
from fbstjax import general
from tests.helpers import chosen, random_mixture, slow_if

KEY = jax.random.key(0)
GAPS = np.arange(40)[:, None] % 7 == np.arange(6)
NO_MATRICES = {
    "asymptotic_level", "conjunction", "critical_level", "gamma", "interval", "log_normal",
    "standardized_e_value", "truth_function", "weibull",
}  # fmt: skip


def heavy(mixture):
    return fb.Model(mixture, jnp.full(6, 0.5), jnp.full(6, 0.1), 4.0)


def densities(function):
    def call(key, mixture, x):
        def total(mixture):
            fits = mixture, heavy(mixture)
            return sum(function(fit, x, mask=mask).sum() for fit in fits for mask in (None, GAPS))

        return jax.value_and_grad(total)(mixture)

    return call


def orders(function):
    return lambda key, mixture, x: [
        function(mixture, "mean", direction=x[0]),
        function(mixture, "determinant"),
        function(mixture, mixture),
    ]


def normal(mean, x):
    return -jnp.square(x - mean[None]).sum(1) / 2


CALLS = {
    "log_density": densities(fb.log_density),
    "log_likelihood": densities(fb.log_likelihood),
    "responsibilities": densities(fb.responsibilities),
    "log_posterior": lambda key, m, x: jax.value_and_grad(fb.log_posterior)(m, x, "paper"),
    "sample": lambda key, m, x: fb.sample(key, heavy(m), 5),
    "sample_with_labels": lambda key, m, x: fb.sample_with_labels(key, m, 5),
    "information_criteria": lambda key, m, x: fb.information_criteria(m, x),
    "label_order": orders(fb.label_order),
    "relabel": orders(fb.relabel),
    "named_prior": lambda key, m, x: fb.named_prior("paper", x),
    "gibbs_step": lambda key, m, x: fb.gibbs_step(key, m, x, "paper"),
    "em": lambda key, m, x: jax.grad(lambda x: fb.em(m, x, "paper").log_likelihood)(x),
    "pure.groups": lambda key, m, x: fb.pure.groups(key, heavy(m), x, mask=GAPS),
    "pure.draws": lambda key, m, x: fb.pure.draws(key, chosen(heavy(m)), x, mask=GAPS),
    "pure.refit": lambda key, m, x: jax.grad(
        lambda x: fb.pure.refit(chosen(heavy(m)), x, mask=GAPS, rounding=0.1).mixture.means.sum()
    )(x),
    "sem": lambda key, m, x: fb.sem(key, m, x, "paper"),
    "adaptive_prior": lambda key, m, x: fb.adaptive_prior(key, x, 2),
    "learned_prior": lambda key, m, x: fb.learned_prior(key, x, 2),
    "find_map": lambda key, m, x: fb.find_map(key, x, 2),
    "gibbs": lambda key, m, x: fb.gibbs(key, x, 2),
    "evidence": lambda key, m, x: fb.evidence(key, x, 2),
    "general.evidence": lambda key, m, x: general.evidence(
        key, lambda p: -jnp.square(p).sum(), x.reshape(2, 20, 6), equality=lambda p: p[0]
    ),
    "general.mixture_em": lambda key, m, x: general.mixture_em([normal] * 2, list(m.means), x),
    "general.separate_families": lambda key, m, x: general.separate_families(key, x[:, 0]),
    "pure.decide": lambda key, m, x: fb.pure.decide(key, x[:, :2], 2),
    "pure.select": lambda key, m, x: fb.pure.select(key, x, max_components=3, mask=GAPS),
}
SLOW = list(CALLS)[list(CALLS).index("em") :]


def rounded_products(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return [line for line in products if "[HIGHEST, HIGHEST]" not in line]


def test_a_plain_product_is_caught():
    assert len(rounded_products(lambda x: jnp.einsum("na,nb->ab", x, x), np.ones((4, 2)))) == 1


def test_every_public_pure_call_is_listed():
    pure = {
        f"{module.__name__}.{name}".removeprefix("fbstjax.")
        for module in (fb, general, fb.pure)
        for name in set(module.__all__) - NO_MATRICES
        if inspect.isfunction(function := getattr(module, name))
        and function.__module__.split(".")[1] not in ("analysis", "io", "_report")
    }
    assert pure == set(CALLS)


@pytest.mark.parametrize("name", slow_if(CALLS, *SLOW))
def test_every_product_has_full_precision(name, monkeypatch):
    rng = np.random.default_rng(0)
    arguments = random_mixture(rng, 2, 6), rng.gamma(2, size=(40, 6))
    if name == "pure.select":  # An accelerator takes other branches.
        monkeypatch.setattr(jax, "default_backend", lambda: "cuda")
    with jax.enable_x64(False):
        assert rounded_products(CALLS[name], KEY, *jax.tree.map(jnp.asarray, arguments)) == []
