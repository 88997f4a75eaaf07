"""Packed moments: the sum of [1, x][1, x]ᵀ over some rows, as a vector of K terms.

The count comes first, then the d sums, then the products. All products are kept or, for a model
with diagonal covariances, the squares alone. K tells which.

A normal component's statistics are its moments. For Student's t the moments weigh each row by its
scale u, so the plain count Σz stands before them. `moments_of` reads either kind.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbstjax.core._linalg import inverse_cholesky, pack, unpack


def n_terms(d: int, squares_only: bool = False) -> int:
    return 2 * d + 1 if squares_only else (d + 1) * (d + 2) // 2


def only_squares(d: int, size: int) -> bool:
    """Whether `size` terms leave out the products of different columns."""
    return size < n_terms(d)


def pairs(d: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each term, the two entries of [1, x] that it multiplies."""
    left, right = np.triu_indices(d + 1)
    kept = (left == 0) | (left == right) | (not only_squares(d, size))
    return left[kept], right[kept]


def take(array: Array, index: np.ndarray) -> Array:
    """Entries of the last axis."""
    return array.at[..., index].get(mode="promise_in_bounds")


def moments_of(statistics: Array, size: int) -> Array:
    return statistics[..., -size:]


def with_counts(counts: Array, moments: Array) -> Array:
    return jnp.concatenate([counts[..., None], moments], axis=-1)


def packed(matrix: Array, size: int) -> Array:
    """The terms of symmetric matrices of order d + 1."""
    d = matrix.shape[-1] - 1
    if not only_squares(d, size):
        return pack(matrix)
    left, right = pairs(d, size)
    return take(matrix.reshape(*matrix.shape[:-2], -1), left * (d + 1) + right)


def unpacked(moments: Array, d: int) -> Array:
    """The whole matrices. Products that were not kept get a scatter of zero."""
    if not only_squares(d, moments.shape[-1]):
        return unpack(moments)
    first, count = moments[..., : d + 1], moments[..., :1, None]
    outer = first[..., :, None] * first[..., None, :] / jnp.where(count > 0, count, 1)
    squares = jnp.concatenate([moments[..., :1], moments[..., d + 1 :]], axis=-1)
    eye = np.eye(d + 1, dtype=bool).reshape((1,) * (moments.ndim - 1) + (d + 1, d + 1))
    return jnp.where(eye, squares[..., None], outer)


def scatter_of(moments: Array, d: int) -> Array:
    """The moments about their own mean. The first d + 1 terms are zero."""
    left, right = pairs(d, moments.shape[-1])
    count = moments[..., :1]
    centred = moments - take(moments, left) * take(moments, right) / jnp.where(count > 0, count, 1)
    return jnp.where((left > 0).reshape((1,) * (moments.ndim - 1) + (-1,)), centred, 0)


def moment_matrix(count: Array, mean: Array, scatter: Array, size: int | None = None) -> Array:
    """The moments of `count` rows with this mean, and this scatter about it."""
    lifted = jnp.concatenate([jnp.ones_like(mean[..., :1]), mean], axis=-1)
    outer = count[..., None, None] * lifted[..., :, None] * lifted[..., None, :]
    matrix = outer + jnp.pad(scatter, [(0, 0)] * (scatter.ndim - 2) + [(1, 0), (1, 0)])
    return packed(matrix, size or n_terms(mean.shape[-1]))


def split_moments(moments: Array, d: int) -> tuple[Array, Array, Array]:
    """Count, mean and scatter from one vector of moments. No rows have mean zero."""
    matrix = unpacked(moments, d)
    count = matrix[0, 0]
    mean = matrix[0, 1:] / jnp.where(count > 0, count, 1)
    return count, mean, matrix[1:, 1:] - count * jnp.outer(mean, mean)


def inverse_root(moments: Array, d: int) -> Array:
    """The inverse Cholesky factor of moments of shape (m, K). Not finite unless they are definite.

    For count n, mean u and scatter S it is G = [[n^(-1/2), 0], [-C u, C]], with CᵀC = S⁻¹.
    """
    if not only_squares(d, moments.shape[-1]):
        return inverse_cholesky(unpack(moments))
    count, sums, squares = moments[:, :1], moments[:, 1 : d + 1], moments[:, d + 1 :]
    scales = lax.rsqrt(jnp.concatenate([count, squares - sums * sums / count], axis=1))
    shifts = -scales * moments[:, : d + 1] / count
    row, column = np.indices((1, d + 1, d + 1))[1:]
    return jnp.where(row == column, scales[..., None], jnp.where(column == 0, shifts[..., None], 0))
