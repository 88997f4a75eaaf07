"""Rows with missing cells, in the coordinates that whiten each component.

There the empty cells span a subspace. Projecting it out leaves the row at its conditional mean,
whose length is the distance over the observed cells. The projector is the conditional covariance.
Each missing cell costs one step of Gram and Schmidt, for all rows of a block at once.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core._linalg import dot, invert_lower, put, quick_log, row_dots
from fbstjax.gaussian.model._conjugate import Components
from fbstjax.gaussian.model._data import Data, blur_terms
from fbstjax.gaussian.model._moments import packed


class Completed(NamedTuple):
    """One block of rows as each of m components sees it."""

    residuals: Array  # (m, d + 1, width): a row of ones first, as in the data
    basis: Array  # (most missing, m, d + 1, width): orthonormal, and zero past a row's last
    n_missing: Array  # the most in any row of the block
    distances: Array  # (m, width)
    log_volumes: Array  # (m, width): what integrating them out adds to the log density
    seen: Array  # (width,): the observed cells


def lifted(components: Components) -> Array:
    """(m, d + 1, d + 1): from [1, x] to [1, a component's own coordinates]."""
    return jnp.pad(components.maps, ((0, 0), (1, 0), (0, 0))).at[:, 0, 0].set(1)


def column_axes(components: Components, data: Data) -> Array:
    """(m, d, d): the user's columns in each component's coordinates."""
    return dot(components.maps[..., 1:], data.frame.axes[None])


def column_precisions(components: Components, data: Data) -> Array:
    """(m, d): the precision of each column given all the others."""
    return jnp.square(column_axes(components, data)).sum(1)


def complete(
    components: Components, data: Data, rows: Array, missing: Array | None, blur: Array
) -> Completed:
    m, d, _ = components.maps.shape
    whole = dot(lifted(components).reshape(-1, d + 1), rows).reshape(m, d + 1, -1)
    blurred, zeros = dot(column_precisions(components, data), blur), jnp.zeros_like(whole[:, 0])

    def distances(residuals: Array) -> Array:
        return jnp.maximum(jnp.square(residuals).sum(1) - rows[:1], 0) + blurred

    if missing is None:
        seen = jnp.full(rows.shape[1], d, jnp.int32)
        return Completed(whole, whole[None][:0], jnp.int32(0), distances(whole), zeros, seen)
    axes = jnp.pad(column_axes(components, data), ((0, 0), (1, 0), (0, 0))).reshape(-1, d)
    counts = (missing < d).sum(0, dtype=jnp.int32)

    def without(vectors: Array, unit: Array) -> Array:
        # The choices change nothing. They keep XLA from a fused sum that is ten times as slow.
        along = jnp.where(vectors * unit == 0, 0, vectors * unit).sum(1, keepdims=True)
        return vectors - unit * jnp.where(along == 0, 0, along)

    def remove(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        residuals, basis, mantissas, exponents = state
        chosen = (missing[i][None] == jnp.arange(d, dtype=missing.dtype)[:, None]).astype(
            axes.dtype
        )
        axis = dot(axes, chosen).reshape(residuals.shape)
        axis = lax.fori_loop(jnp.int32(0), i, lambda j, axis: without(axis, basis[j]), axis)
        squares = jnp.where((missing[i] < d)[None], jnp.square(axis).sum(1), 1)
        unit = axis * lax.rsqrt(squares)[:, None]
        # The squares share one logarithm, and their product must not overflow.
        mantissas, more = jnp.frexp(mantissas * squares)
        return without(residuals, unit), put(basis, i, unit), mantissas, exponents + more

    basis = jnp.zeros((len(missing), *whole.shape), rows.dtype)
    start = whole, basis, zeros + 1, zeros.astype(jnp.int32)
    residuals, basis, mantissas, exponents = lax.fori_loop(
        jnp.int32(0), counts.max(), remove, start
    )
    logs = quick_log(mantissas) + exponents.astype(rows.dtype) * math.log(2)
    log_volumes = (counts.astype(rows.dtype)[None] * math.log(2 * math.pi) - logs) / 2
    return Completed(residuals, basis, counts.max(), distances(residuals), log_volumes, d - counts)


def own_sums(
    found: Completed, shares: Array, scales: Array, blur: Array, noise: Array | None
) -> tuple[Array, Array]:
    """Each component's moments in its own coordinates, and its blur.

    Missing cells add their covariance or, given `noise` of shape (most missing, width), are drawn.
    """
    residuals, weights = found.residuals, shares * scales

    def drawn(i: ArrayLike, residuals: Array) -> Array:
        assert noise is not None
        return residuals + found.basis[i] * (noise[i][None] * lax.rsqrt(scales))[:, None]

    def spread(i: ArrayLike, total: Array) -> Array:
        unit = found.basis[i]
        return total + row_dots(unit, unit * shares[:, None])

    (m, size, _), first = residuals.shape, jnp.int32(0)
    covariances = jnp.zeros((m, size, size), residuals.dtype)
    if noise is not None:
        residuals = lax.fori_loop(first, found.n_missing, drawn, residuals)
    elif len(found.basis):
        covariances = lax.fori_loop(first, found.n_missing, spread, covariances)
    moments = covariances + row_dots(residuals, residuals * weights[:, None])
    return moments, row_dots(blur, weights).T


def colouring(components: Components) -> Array:
    """(m, d + 1, d + 1): from [1, a component's own coordinates] back to [1, x]."""
    return invert_lower(lifted(components))


def common_sums(components: Components, data: Data, own: Array, blur: Array) -> Array:
    """The totals of `own_sums` as packed moments."""
    back = colouring(components)
    moments = packed(dot(dot(back, own), back.swapaxes(1, 2)), data.n_terms)
    return moments + dot(blur, blur_terms(data.frame, data.n_terms).T)
