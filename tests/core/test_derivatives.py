"""Derivatives of the factors are right, and hand LAPACK no stack that it would share out."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbstjax as fb
from fbstjax.core._linalg import inverse_cholesky, invert_lower
from tests.helpers import random_mixture

pytestmark = pytest.mark.usefixtures("x64")

MODES = {
    "forward": jax.jacfwd,
    "reverse": jax.grad,
    "forward of forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "forward of reverse": jax.hessian,
    "reverse of reverse": lambda f: jax.grad(jax.grad(f)),
    "third": lambda f: jax.grad(jax.jacfwd(jax.grad(f))),
    "vmapped": lambda f: lambda t: jax.vmap(jax.grad(f))(t * jnp.arange(1, 4)),
    "of a vmap": lambda f: jax.grad(lambda t: jax.vmap(f)(t * jnp.arange(1, 4)).sum()),
    "rematerialised": lambda f: jax.grad(jax.checkpoint(f)),
}


@pytest.mark.parametrize("mode", MODES)
def test_no_derivative_gives_lapack_a_large_stack(mode):
    # Two threads that did so at once would hang, but only where they outnumber the free cores.
    rng = np.random.default_rng(0)
    mixture, x = random_mixture(rng, 2, 8), rng.normal(size=(3000, 8))

    def loss(t):
        fit = mixture._replace(covariances=t * mixture.covariances)
        lower = t * jnp.broadcast_to(jnp.eye(8), (3000, 8, 8))
        return fb.log_likelihood(fit, x, mask=x > 1) + invert_lower(lower).sum()

    text = jax.jit(MODES[mode](loss)).lower(1.0).as_text()
    calls = re.findall(r"@lapack.* -> \(?tensor<([\dx]+)xf64>", text)
    assert 0 < max(np.prod([int(k) for k in shape.split("x")]) * 8 for shape in calls) < 200_000


@pytest.mark.parametrize(
    ("ours", "factor"), [(inverse_cholesky, jnp.linalg.cholesky), (invert_lower, jnp.tril)]
)
def test_first_and_second_derivatives_are_jaxs_own(ours, factor):
    root, change, weights = np.random.default_rng(0).normal(size=(3, 2, 6, 6))
    matrix = root @ root.mT + np.eye(6)

    def derivatives(function):
        slope = jax.grad(lambda m: (weights * function(m)).sum())
        return jax.jit(lambda m: jax.jvp(slope, (m,), (change,)))(matrix)

    expected = derivatives(lambda m: jnp.linalg.inv(factor(m)))
    np.testing.assert_allclose(derivatives(ours), expected, atol=1e-12)
