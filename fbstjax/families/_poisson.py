"""Columns of counts, each Poisson with a rate of its own in each component."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from fbstjax.families._exponential import ExponentialFamily
from fbstjax.families._rows import Parameters, Values


@dataclass(frozen=True)
class Poisson(ExponentialFamily):
    """A row's features are its counts, and then which cells it has. The values are the rates.

    Under the prior each rate is Gamma(1 + the imaginary count, the imaginary exposure).
    """

    @property
    def n_parameters(self) -> int:
        return self.n_columns

    def is_possible(self, x: Array) -> Array:
        return (x >= 0) & (x % 1 == 0)

    def features(self, row: Array) -> Array:
        return jnp.concatenate([jnp.nan_to_num(row), (~jnp.isnan(row)).astype(row.dtype)])

    def coefficients(self, values: Values) -> Array:
        return jnp.concatenate([jnp.log(values.clip(1e-30)), -values])

    def log_base(self, row: Array) -> Array:
        return -gammaln(jnp.nan_to_num(row) + 1).sum()

    def rounding_error(self, components: Parameters) -> Array:
        """The log density leaves out log y!, which would cancel most of it."""
        rates = components.values
        return jnp.finfo(rates.dtype).eps * (rates * jnp.log1p(rates)).sum(1)

    def peak(self, sums: Array) -> Values:
        counts, exposures = jnp.split(sums.clip(1e-20), 2)
        return counts / exposures

    def shapes(self, sums: Array) -> Array:
        return sums[: self.n_columns].clip(0) + 1

    def drawn(self, sums: Array, log_gammas: Array, normals: Array) -> Values:
        return jnp.exp(log_gammas) / sums[self.n_columns :]

    def simulate(self, key: Array, values: Values, row: Array) -> Array:
        return counts_at(key, values)


def counts_at(key: Array, rates: Array) -> Array:
    """JAX's own sampler works in float32, whose error spoils its law for large rates."""
    first, second = jax.random.split(key)
    noise = jax.random.normal(second, rates.shape, rates.dtype)
    large = jnp.round(rates + jnp.sqrt(rates) * noise + (noise * noise - 1) / 6)
    small = jax.random.poisson(first, jnp.minimum(rates, 1e3)).astype(rates.dtype)
    return jnp.where(rates < 1e3, small, large)
