"""Tolerances from Monte Carlo error, and independent formulas."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import fbstjax as fb
from fbstjax.core._compile import QUICK_OPTIONS

ROOT = Path(__file__).parent.parent
DATA = ROOT / "fbstjax" / "io" / "data"
CASES = ROOT / "tests" / "cases"
Z = 4
"""Standard errors allowed: a correct result fails one comparison in 16,000."""
P_FLOOR = 1e-4
"""The same for a test that gives a p-value."""

TWO_GROUPS = fb.Mixture(
    np.array([0.4, 0.6]),
    np.array([[0.0, 0.0], [6.0, 2.0]]),
    np.array([[[1.0, 0.3], [0.3, 1.0]], [[2.0, -0.5], [-0.5, 1.0]]]),
)


def assert_same_e_value(first, second):
    assert abs(first.against - second.against) <= Z * np.hypot(first.mcse, second.mcse)


def random_mixture(rng, m, d):
    roots = rng.normal(size=(m, d, d))
    covariances = roots @ roots.mT / d + 0.5 * np.eye(d)
    return fb.Mixture(rng.dirichlet(np.full(m, 5.0)), 3 * rng.normal(size=(m, d)), covariances)


def draw_rows(rng, mixture, n):
    labels = rng.choice(len(mixture.weights), n, p=mixture.weights)
    noise = rng.normal(size=(n, mixture.means.shape[1], 1))
    return mixture.means[labels] + (np.linalg.cholesky(mixture.covariances)[labels] @ noise)[..., 0]


def chosen(model, structure="full", spare=0):
    """A pure selection of a known model, so that no search has to compile."""
    weights, means, covariances = (
        jnp.concatenate([field, *[field[:1] * (i > 0)] * spare])
        for i, field in enumerate(map(jnp.asarray, model.mixture))
    )
    model = model._replace(mixture=fb.Mixture(weights, means, covariances))
    code, count = jnp.int32(fb.pure.STRUCTURES.index(structure)), jnp.int32(len(weights) - spare)
    return fb.pure.Selection(count, model.mixture, model, code, None, jnp.int32(0))


def scipy_joint(mixture, x):
    columns = [
        np.log(w) + np.atleast_1d(stats.multivariate_normal(b, v).logpdf(x))
        for w, b, v in zip(*map(np.asarray, mixture), strict=True)
    ]
    return np.stack(columns, axis=1)


def scipy_log_posterior(mixture, x, prior):
    """With every normalising constant, for an exchangeable prior."""
    weights, means, covariances = map(np.asarray, mixture)
    concentration, count, mean, degrees, scatter = map(np.asarray, prior)
    total = special.logsumexp(scipy_joint(mixture, x), axis=1).sum()
    total += special.xlogy(concentration - 1, weights).sum()
    for b, v in zip(means, covariances, strict=True):
        total += stats.wishart(float(degrees), np.linalg.inv(scatter)).logpdf(np.linalg.inv(v))
        total += stats.multivariate_normal(mean, v / count).logpdf(b)
    return total


def run_python(*arguments, env=None, **options):
    """A fresh interpreter in the repository. A value of None removes a variable from `env`."""
    merged = {k: v for k, v in (os.environ | (env or {})).items() if v is not None}
    options = {"capture_output": True, "text": True, "timeout": 600, "cwd": ROOT} | options
    return subprocess.run([sys.executable, *map(str, arguments)], env=merged, **options)


UNOPTIMISED = "--xla_backend_optimization_level=0"
"""For a process that compiles far longer than it runs."""


def quick_flags():
    """The library's quick options for every program, if XLA has them. It dies of unknown flags."""
    flags = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK_OPTIONS.items())
    probe = run_python("-c", "import jax; jax.devices()", env={"XLA_FLAGS": flags})
    return "" if probe.returncode else flags


def without_log(stderr):
    """On a busy machine any run of the command may be slow enough to log its tests."""
    return re.sub(r"fbstjax: test .*, after \d+ s\n", "", stderr)


def slow_if(names, *slow):
    """`names` as test parameters, with those in `slow` left to `make test-slow`."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
