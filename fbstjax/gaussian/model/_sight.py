"""How normal and Student's t components see a block of rows, with or without missing cells."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core._linalg import dot, roomy_dot
from fbstjax.core._variates import normal
from fbstjax.engine._allocation import FEW
from fbstjax.engine._family import Pass, Seen, Sight
from fbstjax.gaussian.model._conjugate import Components, coefficients, log_heights, quadratic_terms
from fbstjax.gaussian.model._data import Data, block_at
from fbstjax.gaussian.model._measured import measured
from fbstjax.gaussian.model._missing import common_sums, complete, own_sums
from fbstjax.gaussian.model._moments import with_counts
from fbstjax.gaussian.model._tails import drawn_scales, expected_scales, log_kernel


def _normal(components: Components, data: Data) -> Sight:
    linear = coefficients(components, data.n_terms)

    def see(index: ArrayLike) -> Seen:
        block = block_at(data, index)
        joint = (dot if len(linear) <= FEW else roomy_dot)(linear, block.features)
        return Seen(joint, block.features[0] > 0, lambda shares, _: block.sums(shares))

    if data.tails is None:
        return Sight(see)
    return Sight(see, lambda moments: with_counts(moments[:, 0], moments))


def _scales(
    key: Array | None, data: Data, distances: Array, seen: ArrayLike, shares: Array
) -> Array:
    assert data.tails is not None
    if key is None:
        return expected_scales(data.tails, distances, seen)
    own = (distances * shares).sum(0, keepdims=True)
    return drawn_scales(key, data.tails, own, seen)


def _student(components: Components, data: Data) -> Sight:
    # A spare row keeps XLA from working in place, as in `roomy_dot`.
    quadratic = jnp.pad(-2 * quadratic_terms(components, data.n_terms), ((0, 1), (0, 0)))
    heights, d = jnp.pad(log_heights(components), (0, 1))[:, None], data.n_features

    def see(index: ArrayLike) -> Seen:
        block = block_at(data, index)
        assert data.tails is not None
        distances, real = jnp.maximum(dot(quadratic, block.features), 0), block.features[0]

        def sums(shares: Array, key: Array | None) -> Array:
            weights = shares * _scales(key, data, distances[:-1], d, shares)
            return with_counts(dot(shares, real), block.sums(weights))

        joint = (heights + log_kernel(data.tails, distances, d)) * real[None]
        return Seen(joint[:-1], real > 0, sums, rough=True)

    return Sight(see)


def _incomplete(components: Components, data: Data) -> Sight:
    heights = log_heights(components)[:, None]

    def see(index: ArrayLike) -> Seen:
        assert data.tails is not None
        assert data.missing is not None
        assert data.blur is not None
        rows, missing, blur = data.rows[index], data.missing[index], data.blur[index]
        found, real = complete(components, data, rows, missing, blur), rows[:1]
        seen, tails = found.seen[None], data.tails

        def sums(shares: Array, key: Array | None) -> tuple[Array, tuple[Array, Array]]:
            noise, shares = None, shares * real
            if key is not None:
                noise = normal(key, missing.shape).astype(rows.dtype)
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
        return Seen(joint[:-1], real[0] > 0, sums)

    return Sight(see, lambda sums: with_counts(sums[0], common_sums(components, data, *sums[1])))


def sight_of(components: Components, data: Data) -> Sight:
    if data.cells is not None:
        return measured(components, data)
    if data.missing is not None:
        return _incomplete(components, data)
    return (_normal if data.tails is None else _student)(components, data)


def sweep(components: Components, data: Data, run: Pass) -> tuple[Array, Array]:
    """The more general sights would give the same numbers, in two and in four times the time."""
    if data.tails is None or data.cells is not None:
        return run(sight_of(components, data), None)
    whole = None if data.missing is None else (data.missing[:, 0] == data.n_features).all(1)
    totals = lax.cond(
        data.tails.inverse > 0,
        lambda: run(_student(components, data), whole),
        lambda: run(_normal(components, data), whole),
    )
    if whole is None:
        return totals
    return jax.tree.map(jnp.add, totals, run(_incomplete(components, data), ~whole))
