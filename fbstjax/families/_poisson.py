"""Columns of counts, each Poisson with a rate of its own in each component."""

import jax
import jax.numpy as jnp
from jax import Array

from fbstjax.families._exponential import ExponentialFamily


class Poisson(ExponentialFamily):
    """A row's features say which cells it has, and then give their counts. NaN is a missing cell.

    Under the prior each rate is Gamma(1 + the imaginary count, the imaginary exposure).
    """

    def features(self, row: Array) -> Array:
        return jnp.concatenate([jnp.ones_like(row[:1]), ~jnp.isnan(row), jnp.nan_to_num(row)])

    def coefficients(self, values: Array) -> Array:
        return jnp.concatenate([0 * values[:1], -values, jnp.log(values.clip(1e-30))])

    def peak(self, sums: Array) -> Array:
        exposures, counts = jnp.split(sums[1:], 2)
        return counts / exposures

    def sample(self, key: Array, sums: Array) -> Array:
        exposures, counts = jnp.split(sums[1:], 2)
        return jax.random.gamma(key, counts + 1, dtype=sums.dtype) / exposures

    def simulate(self, key: Array, values: Array, features: Array) -> Array:
        counts = jax.random.poisson(key, values).astype(values.dtype)
        return self.features(jnp.where(features[1 : len(values) + 1] > 0, counts, jnp.nan))

    def n_parameters(self, n_terms: int) -> int:
        return n_terms // 2
