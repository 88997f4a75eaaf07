"""A new family is one class, which touches nothing else."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fbstjax as fb
from fbstjax.core import _exports
from fbstjax.families._exponential import ExponentialFamily
from tests.helpers import Z


@dataclass(frozen=True)
class Waits(ExponentialFamily):
    """An exponential law, whose rate has a gamma prior."""

    n_parameters = 1

    def features(self, row):
        return jnp.append(jnp.ones_like(row), row)

    def coefficients(self, values):
        return jnp.append(jnp.log(values), -values)

    def peak(self, sums):
        return sums[:1] / sums[1]

    def shapes(self, sums):
        return sums[:1] + 1

    def drawn(self, sums, log_gammas, normals):
        return jnp.exp(log_gammas) / sums[1]

    def simulate(self, key, values, row):
        return jax.random.exponential(key, dtype=row.dtype) / values


@pytest.mark.usefixtures("quiet")
def test_it_gets_the_whole_procedure_and_no_stored_program(tmp_path, monkeypatch):
    monkeypatch.setattr(_exports, "folder", tmp_path)
    x = np.random.default_rng(0).exponential(np.repeat([1, 300], [300, 100]))
    result = fb.select(0, x, family=Waits())
    assert (result.n_components, result.tests[-1].sampled) == (2, True)
    np.testing.assert_allclose(result.profiles().values[:, 0], [1, 1 / 300], rtol=Z / np.sqrt(100))
    assert not list(tmp_path.iterdir())
