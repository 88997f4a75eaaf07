"""Linear algebra on stacks of small matrices, where a library call costs more than the sums."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

UNROLL_LIMIT = 5
LAPACK_WORK = 100_000
"""Matrices times their order cubed. jaxlib shares out a call of about twice this."""
LANES = 8
"""The width of a CPU's vectors, in float32."""


def padded(length: int) -> int:
    """The length rounded up to whole vectors."""
    return length + -length % LANES


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision: accelerators round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def log_weights(weights: Array) -> Array:
    """Their logarithms. A spare slot's is −inf, and does not make a gradient NaN."""
    xp = weights.__array_namespace__()
    return xp.where(weights == 0, -np.inf, xp.log(xp.where(weights == 0, 1, weights)))


def quick_log(x: Array) -> Array:
    """XLA vectorises only a float32 logarithm. One Newton step restores the other digits."""
    rough = jnp.log(x.astype(jnp.float32)).astype(x.dtype)
    return rough + (x * jnp.exp(-rough) - 1)


def roomy_dot(a: Array, b: Array) -> Array:
    """`dot`, into a buffer with a spare row, which the next step therefore cannot overwrite.

    Under `QUICK_OPTIONS`, XLA does not vectorise a loop that works in place.
    """
    return dot(jnp.pad(a, ((0, 1), (0, 0))), b)[:-1]


def row_dots(a: Array, b: Array) -> Array:
    """`dot(a, bᵀ)`. Unless stopped, XLA folds transposes into it, and takes three times as long."""
    return lax.optimization_barrier(dot(a, lax.optimization_barrier(b.swapaxes(-1, -2))))


def put(stack: Array, index: ArrayLike, entry: Array) -> Array:
    """`stack.at[index].set(entry)` for an index in range, without the check that slows it."""
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)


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


def _few_at_a_time(
    name: str, routine: Callable[[Array], Array], slope: Callable[[Array, Array], Array]
) -> Callable[[Array], Array]:
    """A LAPACK routine on a stack of square matrices, in calls too small to be shared out.

    jaxlib shares a large stack among XLA's threads, and waits on one of them. When all of them
    wait so, as two programs on two cores can, the process hangs. `slope(result, change)` is the
    derivative, which must not call LAPACK. This is a primitive because a `scan` drops the rule of
    a `custom_jvp` after the first derivative.
    """

    def in_chunks(stack: Array) -> Array:
        size = stack.shape[-1]
        flat = stack.reshape(-1, size, size)
        return lax.map(routine, flat, batch_size=max(LAPACK_WORK // size**3, 1)).reshape(
            stack.shape
        )

    def run(stack: Array) -> Array:
        if stack.ndim == 2 or stack.size * stack.shape[-1] <= LAPACK_WORK:
            return routine(stack)
        return lax.platform_dependent(stack, cpu=in_chunks, default=routine)

    def batched(stacks: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
        return primitive.bind(jnp.moveaxis(stacks[0], axes[0], 0)), 0

    primitive = Primitive(name)
    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda stack: stack)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    ad.defjvp2(primitive, lambda change, result, _: slope(result, change))
    return primitive.bind


def _solved(matrix: Array) -> Array:
    return solve_triangular(matrix, _identity_like(matrix), lower=True)


def _root_slope(root: Array, change: Array) -> Array:
    """W·matrix·Wᵀ stays I, so dW·W⁻¹ is the lower half of −W·change·Wᵀ."""
    whitened = dot(dot(root, change + change.mT), root.mT)
    return -dot(jnp.tril(whitened) + jnp.tril(whitened, -1), root) / 4


_large_inverse = _few_at_a_time(
    "invert_lower", _solved, lambda inverse, change: -dot(dot(inverse, jnp.tril(change)), inverse)
)
_large_root = _few_at_a_time(
    "inverse_cholesky", lambda stack: _solved(jnp.linalg.cholesky(stack)), _root_slope
)


def invert_lower(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    if matrix.shape[-1] > UNROLL_LIMIT:
        return _large_inverse(matrix)
    cleared, pivots = _eliminate(matrix)
    return cleared / pivots


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular W with W·matrix·Wᵀ = I. Not finite unless positive definite."""
    if matrix.shape[-1] > UNROLL_LIMIT:
        return _large_root(matrix)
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
