"""The one E-step: a pass that gives the log-likelihood, and the statistics of the labels.

Labels and latent values are expected for EM, and drawn for Gibbs.
"""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._flow import at
from fbstjax.core._linalg import LANES, dot, quick_log
from fbstjax.engine._blocks import stack_blocks, sum_blocks, weighed
from fbstjax.engine._family import ComponentsLike, DataLike, Family, Seen, Sight, Statistics

FEW = 4
"""Up to so many slots are fastest as separate vectors, and more as one matrix."""


def _odds(seen: Seen, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Unnormalised responsibilities, their totals for each row, and the log-likelihood."""
    few = len(seen.joint) <= FEW
    top = reduce(jnp.maximum, seen.joint) if few else seen.joint.max(0)
    odds = jnp.exp((seen.joint - top[None]).astype(jnp.float32 if seen.rough else top.dtype))
    totals = reduce(jnp.add, odds) if few else odds.sum(0)
    if weights is not None:
        logs = jnp.log(totals) if totals.dtype == jnp.float32 else quick_log(totals)
        return odds, totals, dot(top + logs.astype(top.dtype), weights)
    # Each total lies in [1, m], so several can share one logarithm, the dearest step here.
    shared, peaks = (
        jnp.where(seen.real, totals, 1).astype(top.dtype).reshape(LANES, -1),
        top.reshape(LANES, -1),
    )
    return odds, totals, (reduce(jnp.add, peaks) + jnp.log(reduce(jnp.multiply, shared))).sum()


def _pick(odds: Array, totals: Array, uniform: Array) -> Array:
    """Labels by inverse CDF: one uniform per row."""
    target, m = uniform.astype(odds.dtype) * totals, len(odds)
    if m <= FEW:
        passed = ((target >= total).astype(jnp.int32) for total in accumulate(odds[:-1]))
        return sum(passed, jnp.zeros(target.shape, jnp.int32))
    running = dot(jnp.tri(m - 1, m, dtype=odds.dtype), odds)
    # Rounding must not carry a row past the last component that it can belong to.
    return (target[None] * (1 - m * jnp.finfo(odds.dtype).eps) >= running).sum(0, dtype=jnp.int32)


def allocate(
    family: Family,
    components: ComponentsLike,
    data: DataLike,
    uniform: Array | None = None,
    key: Array | None = None,
) -> tuple[Array, Statistics]:
    """The E-step or, given uniforms of shape (blocks, width), the same with the labels drawn.

    The key then draws what else is latent.
    """
    slots = np.arange(len(components.log_weights), dtype=np.int32)[:, None]
    dtype = data.rows.dtype

    def run(sight: Sight, wanted: Array | None) -> tuple[Array, Statistics]:
        def visit(index: ArrayLike) -> tuple[Array, object]:
            seen = sight.block(index)
            odds, totals, log_likelihood = _odds(seen, at(data.weights, index))
            if uniform is None:
                factors = weighed((1 / totals)[None], data, index)
                return log_likelihood, seen.sums((odds * factors).astype(dtype), None)
            members = (_pick(odds, totals, uniform[index])[None] == slots).astype(dtype)
            own = None if key is None else philox.beside(key, index)
            return log_likelihood, seen.sums(weighed(members, data, index), own)

        log_likelihood, sums = sum_blocks(visit, data, wanted=wanted)
        return log_likelihood, sight.statistics(sums)

    return family.sweep(components, data, run)


def labels_of(sight: Sight, data: DataLike, uniform: Array, n_blocks: Array | None = None) -> Array:
    """The labels that `allocate` draws from the same uniforms, shape (blocks, width)."""
    return stack_blocks(lambda i: _pick(*_odds(sight.block(i))[:2], uniform[i]), data, n_blocks)


def statistics_of(sight: Sight, data: DataLike, labels: Array, slots: int) -> Statistics:
    """For given labels, of shape (blocks, width)."""

    def visit(index: ArrayLike) -> object:
        members = labels[index][None] == np.arange(slots, dtype=np.int32)[:, None]
        return sight.block(index).sums(weighed(members.astype(data.rows.dtype), data, index), None)

    return sight.statistics(sum_blocks(visit, data))


def memberships(sight: Sight, data: DataLike, n_blocks: Array | None = None) -> Array:
    """Each row's responsibilities in float32, shape (blocks, slots, width)."""

    def visit(index: ArrayLike) -> Array:
        joint, real, *_ = sight.block(index)
        odds = jnp.exp((joint - joint.max(0, keepdims=True)).astype(jnp.float32))
        return jnp.where(real[None], odds / odds.sum(0, keepdims=True), 0)

    return stack_blocks(visit, data, n_blocks)


def label_noise(key: Array, n_sweeps: int, data: DataLike) -> Array:
    """A uniform for each row and sweep."""
    n_blocks, _, width = data.rows.shape
    return philox.uniform(key, (n_sweeps, n_blocks, width))
