"""One pass over the data: the log-likelihood, and the statistics of soft or drawn labels."""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import LANES, dot
from fbstjax.mixture.model._conjugate import Components, coefficients
from fbstjax.mixture.model._data import Block, Data, stack_blocks, sum_blocks
from fbstjax.mixture.model._moments import counts_of


def _odds(linear: Array, features: Array) -> tuple[Array, list[Array], Array]:
    """Unnormalised responsibilities, their running sums over components, and the log-likelihood."""
    joint = dot(linear, features)
    top = reduce(jnp.maximum, joint)
    odds = jnp.exp(joint - top[None])
    running = list(accumulate(odds))
    # Each total lies in [1, m], so several can share one logarithm, the dearest step here.
    totals = jnp.where(features[0] > 0, running[-1], 1).reshape(LANES, -1)
    peaks = top.reshape(LANES, -1)
    return odds, running, (reduce(jnp.add, peaks) + jnp.log(reduce(jnp.multiply, totals))).sum()


def _pick(running: list[Array], uniform: Array) -> Array:
    """Labels by inverse CDF: one uniform a row."""
    target = uniform.astype(running[0].dtype) * running[-1]
    start = jnp.zeros(target.shape, jnp.int32)
    return sum(((target >= total).astype(jnp.int32) for total in running[:-1]), start)


def expect(
    components: Components, data: Data, n_blocks: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The E-step. With `n_blocks`, an estimate for all rows from that many blocks."""
    linear = coefficients(components, data.n_terms)

    def visit(block: Block, _: ArrayLike) -> tuple[Array, Array]:
        odds, running, log_likelihood = _odds(linear, block.features)
        return log_likelihood, block.sums(odds * (1 / running[-1])[None])

    log_likelihood, statistics = sum_blocks(visit, data, n_blocks)
    if n_blocks is None or data.only_block is not None:
        return log_likelihood, statistics
    ratio = jnp.where(
        jnp.less(n_blocks, data.rows.shape[0]), data.n_rows / counts_of(statistics).sum(), 1
    )
    return ratio * log_likelihood, ratio * statistics


def allocate(components: Components, data: Data, uniform: Array) -> tuple[Array, Array]:
    """The same with each row's label drawn, from uniforms of shape (blocks, rows per block)."""
    linear = coefficients(components, data.n_terms)
    slots = np.arange(linear.shape[0], dtype=np.int32)[:, None]

    def visit(block: Block, index: ArrayLike) -> tuple[Array, Array]:
        _, running, log_likelihood = _odds(linear, block.features)
        members = _pick(running, uniform[index])[None] == slots
        return log_likelihood, block.sums(members.astype(linear.dtype))

    return sum_blocks(visit, data)


def labels_of(components: Components, data: Data, uniform: Array) -> Array:
    """The labels that `allocate` draws from the same uniforms, in row order with padding last."""
    linear = coefficients(components, data.n_terms)

    def visit(block: Block, index: ArrayLike) -> Array:
        return _pick(_odds(linear, block.features)[1], uniform[index])

    return stack_blocks(visit, data).T.ravel()


def label_noise(key: Array, n_sweeps: int, data: Data) -> Array:
    """A uniform for each row and sweep."""
    n_blocks, _, width = data.rows.shape
    return philox.uniform(key, (n_sweeps, n_blocks, width))
