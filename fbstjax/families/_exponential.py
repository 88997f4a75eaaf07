"""Families whose log density is linear in some features of a row.

A slot's statistics are then the sums of its rows' features. Those of the prior's imaginary row add
to them, which is the conjugate update, and g is that row's log density.
"""

from abc import abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._linalg import dot, row_dots
from fbstjax.core._variates import CANDIDATES, Noise, log_gamma, make_noise, normal
from fbstjax.engine._blocks import STORED_TERMS, stack_blocks, sum_blocks, weighed
from fbstjax.engine._family import Seen, Sight, Statistics
from fbstjax.families._rows import (
    Imaginary,
    Parameters,
    RowFamily,
    Rows,
    Values,
    counted,
    weight_of,
)


@dataclass(frozen=True)
class ExponentialFamily(RowFamily):
    """A subclass describes one component. `sums` are of features, and include the prior's."""

    @abstractmethod
    def features(self, row: Array) -> Array:
        """Zeros for a row with no cell."""

    @abstractmethod
    def coefficients(self, values: Values) -> Array:
        """Their product with a row's features is its log density, less `log_base`."""

    @abstractmethod
    def peak(self, sums: Array) -> Values: ...

    @abstractmethod
    def shapes(self, sums: Array) -> Array:
        """Of the gamma variates that a draw from the posterior takes."""

    @abstractmethod
    def drawn(self, sums: Array, log_gammas: Array, normals: Array) -> Values:
        """From the logs of those variates, and a standard normal one for each value."""

    def log_base(self, row: Array) -> Array:
        return jnp.zeros((), row.dtype)

    def imagined(self, row: Array, fit: Parameters) -> Array:
        """The prior's statistics, if it needs more than a share of the average row's."""
        return row

    def log_density(self, values: Values, row: Array) -> Array:
        return dot(self.coefficients(values), self.features(row)) + self.log_base(row)

    def refitted(self, values: Values, units: Array, weights: Array) -> Values:
        return self.peak(dot(weights, jax.vmap(jax.vmap(self.features))(units).sum(1)))

    def _features_at(self, data: Rows, index: ArrayLike) -> Array:
        """With the count first, shape (terms, width)."""
        if data.features is not None:
            return data.features[index]
        block = data.rows[index]
        cells = block[1:].reshape(self.repeats, self.n_columns, block.shape[1])
        features = jax.vmap(jax.vmap(self.features, 1, 1))(cells).sum(0)
        return jnp.concatenate([block[:1], features * block[:1]])

    def filled(self, rows: Array, n_blocks: Array | None, weights: Array | None) -> Rows:
        bare = data = Rows(rows, n_blocks, rows[0, 0, :1], weights=weights)
        size = len(rows) * jax.eval_shape(lambda: self._features_at(bare, 0)).size
        if size <= STORED_TERMS or self.repeats > 1:
            data = data._replace(features=stack_blocks(lambda i: self._features_at(bare, i), bare))
        return data._replace(
            totals=sum_blocks(lambda i: weighed(self._features_at(data, i), data, i).sum(1), data)
        )

    def see(self, components: Parameters, data: Rows) -> Sight:
        # A finite floor, since −inf times the zero of a spare place would be NaN.
        heights = components.log_weights.clip(-1e30)[:, None]
        linear = jnp.concatenate([heights, jax.vmap(self.coefficients)(components.values)], axis=1)

        def block(index: ArrayLike) -> Seen:
            terms = self._features_at(data, index)
            return Seen(
                dot(linear, terms), terms[0] > 0, lambda shares, _: row_dots(terms, shares).T
            )

        return Sight(block)

    def _sums(self, prior: Imaginary, statistics: Statistics) -> Array:
        own = jnp.where(prior.copies[:, None] > 0, statistics, 0)
        return (own + prior.copies.clip(1)[:, None] * prior.row[None])[:, 1:]

    def mode(self, prior: Imaginary, statistics: Statistics) -> Parameters:
        counts, values = (
            counted(prior, statistics),
            jax.vmap(self.peak)(self._sums(prior, statistics)),
        )
        return Parameters(jnp.log(counts / counts.sum()), values)

    def draw(self, key: Array, prior: Imaginary, statistics: Array, noise: tuple) -> Parameters:
        sums, dtype = self._sums(prior, statistics), statistics.dtype
        shapes = jnp.c_[counted(prior, statistics) + 1, jax.vmap(self.shapes)(sums)]
        noise = make_noise(key, (CANDIDATES, shapes.size), (CANDIDATES + 1, shapes.size))
        logs = log_gamma(key, shapes.ravel(), Noise(*(field.astype(dtype) for field in noise)))
        logs, size = logs.reshape(shapes.shape), jax.eval_shape(self.peak, sums[0]).size
        values = jax.vmap(self.drawn)(
            sums, logs[:, 1:], normal(key, (len(sums), size)).astype(dtype)
        )
        log_weights = jax.nn.log_softmax(jnp.where(prior.copies > 0, logs[:, 0], -jnp.inf))
        return Parameters(log_weights, values)

    def log_component_priors(self, components: Parameters, prior: Imaginary) -> Array:
        return dot(jax.vmap(self.coefficients)(components.values), prior.row[1:])

    def learn(self, prior: Imaginary, statistics: Statistics, data: Rows) -> Imaginary:
        average = data.totals / data.n_rows
        own = jnp.where(
            prior.copies[:, None] > 0, statistics - statistics[:, :1] * average[None], 0
        )

        def step(_: Array, row: Array) -> Array:
            fit = self.mode(prior._replace(row=row), statistics)
            misfit = (jax.vmap(self.coefficients)(fit.values) * own[:, 1:]).sum() / data.n_rows
            return self.imagined(weight_of(misfit) * average, fit)

        return prior._replace(row=lax.fori_loop(0, rules.LEARNING_STEPS, step, average))
