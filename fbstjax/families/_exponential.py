"""Families whose log density is linear in some features of a row, with a conjugate prior.

A slot's statistics are then the sums of its rows' features. The prior is the same for one imaginary
row, so the update is a sum, and g is that row's log density.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._compile import light_program, program
from fbstjax.core._flow import Flow
from fbstjax.core._linalg import dot, row_dots
from fbstjax.engine._allocation import labels_of
from fbstjax.engine._blocks import SAMPLE_BLOCKS, block_width, dealt, replicate_blocks
from fbstjax.engine._family import Family, Seen, Sight, counts_of
from fbstjax.engine._halving import halvings
from fbstjax.engine._problem import Form, Problem
from fbstjax.engine._search import Peaks


class Rows(NamedTuple):
    rows: Array  # (blocks, terms, width): a one, and then the features
    n_blocks: Array
    totals: Array

    @property
    def n_rows(self) -> Array:
        return self.totals[0]


class Imaginary(NamedTuple):
    counts: Array
    copies: Array
    row: Array  # (terms,)
    structure: None = None


class Parameters(NamedTuple):
    log_weights: Array
    values: Array  # with a leading axis of slots


class ExponentialFamily(Family[Rows, Imaginary, Parameters]):
    """A subclass describes one component. `sums` has the count first, and includes the prior."""

    cuts = halvings

    @abstractmethod
    def features(self, row: Array) -> Array:
        """With a one first."""

    @abstractmethod
    def coefficients(self, values: Array) -> Array:
        """Their product with a row's features is its log density, up to a term in the row alone."""

    @abstractmethod
    def peak(self, sums: Array) -> Array: ...

    @abstractmethod
    def sample(self, key: Array, sums: Array) -> Array:
        """Parameters from their posterior."""

    @abstractmethod
    def simulate(self, key: Array, values: Array, features: Array) -> Array:
        """The features of a new row, which has the same cells missing."""

    @abstractmethod
    def n_parameters(self, n_terms: int) -> int:
        """Of one component, without its weight."""

    def _posterior(self, prior: Imaginary, statistics: Array) -> tuple[Array, Array]:
        used = prior.copies > 0
        sums = (
            jnp.where(used[:, None], statistics, 0)
            + prior.copies.clip(1)[:, None] * prior.row[None]
        )
        return jnp.where(used, counts_of(statistics) + prior.copies * prior.counts, 0), sums

    def mode(self, prior: Imaginary, statistics: Array) -> Parameters:
        counts, sums = self._posterior(prior, statistics)
        return Parameters(jnp.log(counts / counts.sum()), jax.vmap(self.peak)(sums))

    def draw(self, key: Array, prior: Imaginary, statistics: Array, noise: tuple) -> Parameters:
        (counts, sums), keys = self._posterior(prior, statistics), _keys(key, len(statistics) + 1)
        logs = jnp.where(
            prior.copies > 0, jax.random.loggamma(keys[0], counts + 1, dtype=sums.dtype), -jnp.inf
        )
        return Parameters(jax.nn.log_softmax(logs), jax.vmap(self.sample)(keys[1:], sums))

    def log_component_priors(self, components: Parameters, prior: Imaginary) -> Array:
        return dot(jax.vmap(self.coefficients)(components.values), prior.row)

    def see(self, components: Parameters, data: Rows) -> Sight:
        linear = jax.vmap(self.coefficients)(components.values)
        linear = linear.at[:, 0].add(components.log_weights.clip(-1e30))

        def block(index: ArrayLike) -> Seen:
            rows = data.rows[index]
            return Seen(dot(linear, rows), rows[0] > 0, lambda shares, _: row_dots(rows, shares).T)

        return Sight(block)

    def problem(self, flow: Flow, key: Array, x: Array, n_rows: int) -> "ExponentialProblem":
        """Rows of x past `n_rows` are spare."""
        return ExponentialProblem(flow, self, key, n_rows, x.dtype, _laid_out(self, x, n_rows))


def _keys(key: Array, count: int) -> Array:
    return jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), count)


@partial(light_program, static_argnums=0)
def _laid_out(family: ExponentialFamily, x: Array, n_rows: Array) -> Rows:
    width = block_width(len(x))
    source, n_blocks = dealt(n_rows, -(-len(x) // width), width)
    rows = jnp.where(source[..., None] >= 0, jax.vmap(family.features)(x)[source], 0).swapaxes(1, 2)
    return Rows(rows, n_blocks, rows.sum((0, 2)))


@partial(program, static_argnums=0)
def _replicate(
    family: ExponentialFamily, key: Array, count: Array, null: tuple[Imaginary, Array], data: Rows
) -> tuple[Rows, Array]:
    """Each row draws a label from its responsibilities, and then its cells."""
    fit, n_blocks, old = family.mode(*null), replicate_blocks(data), data.rows[:SAMPLE_BLOCKS]
    first, second = philox.split(philox.fold_in(key, count))
    uniform = philox.uniform(first, old[:, 0].shape)
    labels = labels_of(family.see(fit, data), data, uniform, n_blocks)[: len(old)]
    keys = _keys(second, labels.size).reshape(labels.shape)
    new = jax.vmap(jax.vmap(family.simulate, (0, 0, 1), 1))(keys, fit.values[labels], old)
    new = jnp.where((jnp.arange(len(old)) < n_blocks)[:, None, None] & (old[:, :1] > 0), new, 0)
    members = jax.nn.one_hot(labels, len(fit.log_weights), axis=1, dtype=new.dtype)
    replicate = Rows(data.rows.at[: len(old)].set(new), n_blocks, new.sum((0, 2)))
    return replicate, row_dots(members, new).sum(0)


@dataclass(frozen=True)
class ExponentialProblem(Problem[None, tuple[Imaginary, Array]]):
    family: ExponentialFamily
    data: Rows

    def model(self, form: Form) -> tuple[Rows, None]:
        return self.data, None

    def prior(self, slots: int) -> Imaginary:
        """Its imaginary row is the average one."""
        ones, totals = self.flow.xp.ones(slots, self.dtype), self.whole()[1]
        return Imaginary(0 * ones, ones, totals / totals[0])

    def whole(self) -> tuple[Form, Array]:
        return Form(self.flow.xp.int32(0)), self.flow.get(self.data.totals)

    def n_parameters(self, m: ArrayLike) -> Array:
        each = self.family.n_parameters(len(self.data.totals))
        return self.flow.xp.asarray([m * (each + 1) - 1], self.dtype)

    def simulator(self, count: Array, form: Form, peaks: Peaks) -> tuple[Imaginary, Array]:
        return peaks.prior._replace(copies=peaks.star.copies.clip(0, 1)), peaks.star.statistics

    def replicate(self, count: Array, form: Form, simulator: tuple) -> tuple[Rows, Array]:
        return _replicate(self.family, self.key, count, simulator, self.data)
