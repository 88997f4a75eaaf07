"""Linear algebra on stacks of small matrices, where a library call costs more than the sums."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

UNROLL_LIMIT = 5
LANES = 8
"""The width of a CPU's vectors, in float32."""


def padded(length: int) -> int:
    """The length rounded up to whole vectors."""
    return length + -length % LANES


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision: accelerators round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def roomy_dot(a: Array, b: Array) -> Array:
    """`dot`, into a buffer with a spare row, which the next step therefore cannot overwrite.

    Under `QUICK_OPTIONS`, XLA does not vectorise a loop that works in place.
    """
    return dot(jnp.pad(a, ((0, 1), (0, 0))), b)[:-1]


def small_dot(a: Array, b: Array) -> Array:
    """A product of stacked matrices, as sums that fuse with their neighbours when small."""
    inner = a.shape[-1]
    if inner > UNROLL_LIMIT:
        return dot(a, b)
    terms = [a[..., :, k, None] * b[..., None, k, :] for k in range(inner)]
    return sum(terms[1:], terms[0])


def diagonal(matrix: Array) -> Array:
    """The diagonals of a stack of square matrices, as a strided slice."""
    size = matrix.shape[-1]
    return matrix.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1]


def _identity_like(matrix: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gaussian elimination: the unit lower triangular map that does it, and the pivots."""
    size = matrix.shape[-1]
    row = np.arange(size).reshape((1,) * (matrix.ndim - 2) + (size, 1))
    work = jnp.concatenate([matrix, _identity_like(matrix)], axis=-1)
    for j in range(size - 1):
        ratio = jnp.where(row > j, work[..., :, j, None] / work[..., j, None, j, None], 0)
        work = work - ratio * work[..., j, None, :]
    return work[..., size:], diagonal(work[..., :size])[..., None]


def invert_lower(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if matrix.shape[-1] > UNROLL_LIMIT:
        return solve_triangular(matrix, _identity_like(matrix), lower=True)
    cleared, pivots = _eliminate(matrix)
    return cleared / pivots


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular W with W·matrix·Wᵀ = I. Not finite unless positive definite."""
    if matrix.shape[-1] > UNROLL_LIMIT:
        return invert_lower(jnp.linalg.cholesky(matrix))
    cleared, pivots = _eliminate(matrix)
    return cleared * lax.rsqrt(pivots)


def order_of(n_packed: int) -> int:
    """The size of the symmetric matrix whose triangle has `n_packed` entries."""
    return math.isqrt(2 * n_packed)


def pack(matrix: Array) -> Array:
    """The upper triangle, row by row, so that the first row comes first."""
    return jnp.concatenate([matrix[..., i, i:] for i in range(matrix.shape[-1])], axis=-1)


def unpack(packed: Array) -> Array:
    """The symmetric matrix that `pack` flattened."""
    size = order_of(packed.shape[-1])
    index = np.zeros((size, size), np.int32)
    index[np.triu_indices(size)] = np.arange(packed.shape[-1])
    return packed.at[..., np.maximum(index, index.T)].get(mode="promise_in_bounds")
