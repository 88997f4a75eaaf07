"""The one E-step: a pass that gives the log-likelihood, and the statistics of the labels.

A family says how components see a block of rows. Labels and latent values are expected for EM,
and drawn for Gibbs.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import LANES, dot, roomy_dot
from fbstjax.core._variates import normal
from fbstjax.mixture.kernels._gaps import common_sums, complete, own_sums
from fbstjax.mixture.model._conjugate import (
    Components,
    coefficients,
    log_heights,
    quadratic_terms,
)
from fbstjax.mixture.model._data import Block, Data, blocks_in_use, stack_blocks, sum_blocks
from fbstjax.mixture.model._moments import counts_of, with_counts
from fbstjax.mixture.model._tails import drawn_scales, expected_scales, log_kernel

FEW = 4
"""Up to so many slots are fastest as separate vectors, and more as one matrix."""


class _Seen(NamedTuple):
    joint: Array  # (m, width): log w_k + the log density, and 0 for a padding row
    real: Array
    sums: Callable[[Array, Array | None], Any]  # from the rows' shares, and a key if drawing
    rough: bool = False  # whether `joint` has only float32's precision


class _Family(NamedTuple):
    see: Callable[[Block, ArrayLike], _Seen]
    statistics: Callable[[Any], Array] = lambda sums: sums


def _normal(components: Components, data: Data) -> _Family:
    linear = coefficients(components, data.n_terms)

    def see(block: Block, _: ArrayLike) -> _Seen:
        joint = (dot if len(linear) <= FEW else roomy_dot)(linear, block.features)
        return _Seen(joint, block.features[0] > 0, lambda shares, _: block.sums(shares))

    if data.tails is None:
        return _Family(see)
    return _Family(see, lambda moments: with_counts(moments[:, 0], moments))


def _scales(key: Array | None, data: Data, distances: Array, seen: Any, shares: Array) -> Array:
    assert data.tails is not None
    if key is None:
        return expected_scales(data.tails, distances, seen)
    own = (distances * shares).sum(0, keepdims=True)
    return drawn_scales(key, data.tails, own, seen)


def _student(components: Components, data: Data) -> _Family:
    # A spare row keeps XLA from working in place, as in `roomy_dot`.
    quadratic = jnp.pad(-2 * quadratic_terms(components, data.n_terms), ((0, 1), (0, 0)))
    heights, d = jnp.pad(log_heights(components), (0, 1))[:, None], data.n_features

    def see(block: Block, _: ArrayLike) -> _Seen:
        assert data.tails is not None
        distances, real = jnp.maximum(dot(quadratic, block.features), 0), block.features[0]

        def sums(shares: Array, key: Array | None) -> Array:
            weights = shares * _scales(key, data, distances[:-1], d, shares)
            return with_counts(dot(shares, real), block.sums(weights))

        joint = (heights + log_kernel(data.tails, distances, d)) * real[None]
        return _Seen(joint[:-1], real > 0, sums, rough=True)

    return _Family(see)


def _with_gaps(components: Components, data: Data) -> _Family:
    heights = log_heights(components)[:, None]

    def see(_: Block, index: ArrayLike) -> _Seen:
        assert data.tails is not None
        assert data.gaps is not None
        assert data.blur is not None
        rows, gaps, blur = data.rows[index], data.gaps[index], data.blur[index]
        found, real = complete(components, data, rows, gaps, blur), rows[:1]
        seen, tails = found.seen[None], data.tails

        def sums(shares: Array, key: Array | None) -> Any:
            noise, shares = None, shares * real
            if key is not None:
                key, other = philox.split(key)
                noise = normal(other, gaps.shape).astype(rows.dtype)
            scales = _scales(key, data, found.distances, seen, shares)
            return shares.sum(1), own_sums(found, shares, scales, blur, noise)

        def joint_of(kernel: Array) -> Array:
            # With a spare row, as in `_student`.
            return jnp.pad((heights + found.log_volumes + kernel) * real, ((0, 1), (0, 0)))

        # Normal tails spare the logarithms, which `log_kernel` would take and then discard.
        joint = lax.cond(
            tails.inverse > 0,
            lambda: joint_of(log_kernel(tails, found.distances, seen)),
            lambda: joint_of(-found.distances / 2),
        )
        return _Seen(joint[:-1], real[0] > 0, sums)

    return _Family(see, lambda sums: with_counts(sums[0], common_sums(components, data, *sums[1])))


def _family(components: Components, data: Data) -> _Family:
    if data.gaps is not None:
        return _with_gaps(components, data)
    return (_normal if data.tails is None else _student)(components, data)


def _odds(seen: _Seen) -> tuple[Array, Array, Array]:
    """Unnormalised responsibilities, their totals for each row, and the log-likelihood."""
    few = len(seen.joint) <= FEW
    top = reduce(jnp.maximum, seen.joint) if few else seen.joint.max(0)
    odds = jnp.exp((seen.joint - top[None]).astype(jnp.float32 if seen.rough else top.dtype))
    totals = reduce(jnp.add, odds) if few else odds.sum(0)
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


def _sweep(
    components: Components,
    data: Data,
    n_blocks: ArrayLike | None = None,
    uniform: Array | None = None,
    key: Array | None = None,
) -> tuple[Array, Array]:
    slots = np.arange(len(components.log_weights), dtype=np.int32)[:, None]
    dtype = data.rows.dtype

    def run(family: _Family, wanted: Array | None = None) -> tuple[Array, Array]:
        def visit(block: Block, index: ArrayLike) -> tuple[Array, Any]:
            seen = family.see(block, index)
            odds, totals, log_likelihood = _odds(seen)
            if uniform is None:
                return log_likelihood, seen.sums((odds * (1 / totals)[None]).astype(dtype), None)
            members = (_pick(odds, totals, uniform[index])[None] == slots).astype(dtype)
            own = None if data.tails is None or key is None else philox.fold_in(key, 2**20 + index)
            return log_likelihood, seen.sums(members, own)

        log_likelihood, sums = sum_blocks(visit, data, n_blocks, wanted)
        return log_likelihood, family.statistics(sums)

    if data.tails is None:
        return run(_normal(components, data))
    whole = None if data.gaps is None else (data.gaps[:, 0] == data.n_features).all(1)
    # The more general forms would give the same numbers, in two and in four times the time.
    totals = lax.cond(
        data.tails.inverse > 0,
        lambda: run(_student(components, data), whole),
        lambda: run(_normal(components, data), whole),
    )
    if whole is None:
        return totals
    return jax.tree.map(jnp.add, totals, run(_with_gaps(components, data), ~whole))


def expect(
    components: Components, data: Data, n_blocks: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The E-step. With `n_blocks`, an estimate for all rows from that many blocks."""
    if n_blocks is None or data.only_block is not None:
        return _sweep(components, data)
    n_blocks = jnp.minimum(n_blocks, blocks_in_use(data))
    log_likelihood, statistics = _sweep(components, data, n_blocks)
    ratio = jnp.where(n_blocks < blocks_in_use(data), data.n_rows / counts_of(statistics).sum(), 1)
    return ratio * log_likelihood, ratio * statistics


def allocate(key: Array, components: Components, data: Data, uniform: Array) -> tuple[Array, Array]:
    """The same with the labels drawn, from uniforms of shape (blocks, width).

    The key draws what else is latent: the scales of t rows, and the gaps.
    """
    return _sweep(components, data, None, uniform, key)


def labels_of(
    components: Components, data: Data, uniform: Array, n_blocks: ArrayLike | None = None
) -> Array:
    """The labels that `allocate` draws from the same uniforms, shape (blocks, width)."""
    see = _family(components, data).see

    def visit(block: Block, index: ArrayLike) -> Array:
        return _pick(*_odds(see(block, index))[:2], uniform[index])

    return stack_blocks(visit, data, n_blocks)


def memberships(components: Components, data: Data) -> Array:
    """Each row's responsibilities in float32, shape (blocks, m, width)."""
    see = _family(components, data).see

    def visit(block: Block, index: ArrayLike) -> Array:
        joint, real, *_ = see(block, index)
        odds = jnp.exp((joint - joint.max(0, keepdims=True)).astype(jnp.float32))
        return jnp.where(real[None], odds / odds.sum(0, keepdims=True), 0)

    return stack_blocks(visit, data)


def label_noise(key: Array, n_sweeps: int, data: Data) -> Array:
    """A uniform for each row and sweep."""
    n_blocks, _, width = data.rows.shape
    return philox.uniform(key, (n_sweeps, n_blocks, width))
