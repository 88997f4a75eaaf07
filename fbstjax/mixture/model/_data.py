"""The data as the kernels want it: whitened once, padded, and cut into blocks of rows.

A row x becomes [1, x]; a padding row is all zeros, so it adds nothing to any sum. The upper
triangle of that vector's outer product, or its first row and diagonal, is the row's features Φ.
A component's log density is linear in Φ, and its sufficient statistics are sums of Φ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import InputError
from fbstjax.core._linalg import LANES, diagonal, dot, inverse_cholesky, invert_lower, padded
from fbstjax.mixture.model._moments import blur_of, n_terms, packed, pairs

SAMPLE_ROWS = 8192
"""Starts are proposed and compared on about this many rows."""


class Frame(NamedTuple):
    """The affine map to whitened coordinates, x ↦ whiten·(x − centre), and its inverse."""

    centre: Array
    whiten: Array
    colour: Array

    @property
    def log_volume(self) -> Array:
        """The log volume, in the user's units, of a whitened unit cube."""
        return jnp.log(diagonal(self.colour)).sum()


class Block(NamedTuple):
    """Φ for some rows, shape (K, rows)."""

    features: Array
    # Φᵀ with its columns padded to a vector's width. Stored, it makes `sums` twice as fast.
    transposed: Array | None = None

    def sums(self, shares: Array) -> Array:
        """The statistics, shape (m, K), of rows shared among components."""
        if self.transposed is None:  # The shares are cheaper to transpose than Φ.
            return dot(self.features, shares.T).T
        return dot(shares, self.transposed)[:, : self.features.shape[0]]


class Data(NamedTuple):
    """One dataset. Rows run along the last axis."""

    rows: Array  # (blocks, d + 1, rows per block)
    only_block: Block | None  # Φ is stored only when there is one block
    moments: Array  # the sum of Φ over all rows
    frame: Frame
    n_blocks: Array | None = None  # the blocks in use, if the rest are spare
    blur: Array | None = None  # what rounding adds to each row's Φ

    @property
    def n_terms(self) -> int:
        return self.moments.shape[0]

    @property
    def n_rows(self) -> Array:
        return self.moments[0]

    @property
    def n_features(self) -> int:
        return self.rows.shape[1] - 1


def as_matrix(x: ArrayLike) -> Array:
    """A floating (n, d) array. A vector is n rows of one column."""
    x = jnp.asarray(x)
    if x.ndim not in (1, 2):
        raise InputError(f"x must have shape (n,) or (n, d), not {x.shape}; use vmap for batches")
    x = x[:, None] if x.ndim == 1 else x
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x if x.dtype.itemsize >= 4 else x.astype(jnp.float32)
    return x.astype(float)


def padded_length(n: int) -> int:
    """The row count that n is rounded up to, so that nearby sizes share compiled programs."""
    step = max(32, 1 << max(n.bit_length() - 4, 0))
    return max(64, -(-n // step) * step)


def features_of(rows: Array, size: int, blur: Array | None = None) -> Array:
    """Φ for rows of shape (d + 1, n)."""
    # Gathers are vectorised, and four times as fast as concatenating products.
    left, right = (rows.at[i].get(mode="promise_in_bounds") for i in pairs(len(rows) - 1, size))
    return left * right if blur is None else left * right + blur[:, None] * rows[:1]


@jax.jit(static_argnames="squares_only")
def prepare(x: Array, n_rows: ArrayLike | None = None, squares_only: bool = False) -> Data:
    """Whiten and lay out the first `n_rows` rows of x (all of them by default)."""
    n, d = x.shape
    real = (jnp.arange(n) < (n if n_rows is None else n_rows))[:, None]
    frame, size = _frame(lax.stop_gradient(x), real, squares_only), n_terms(d, squares_only)
    white = dot(x - frame.centre[None], frame.whiten.T)
    rows = jnp.where(real, jnp.pad(white, ((0, 0), (1, 0)), constant_values=1), 0)

    # Blocks are sized so that Φ stays in cache. Row j goes to block j mod n_blocks, which makes
    # the first few blocks a fair sample even of sorted data.
    limit = 2048 if d <= 8 else 1024 if d <= 16 else 512
    n_blocks = -(-n // limit)
    width = padded(-(-n // n_blocks))
    # Rows of Φ that lie whole pages apart compete for the same few cache lines.
    width += LANES * (width % 512 == 0)
    blocks = jnp.pad(rows, ((0, n_blocks * width - n), (0, 0)))
    blocks = blocks.reshape(width, n_blocks, d + 1).transpose(1, 2, 0)
    only_block = None
    if n_blocks == 1:
        features = features_of(blocks[0], size)
        only_block = Block(features, jnp.pad(features.T, ((0, 0), (0, -len(features) % LANES))))
    return Data(blocks, only_block, packed(dot(rows.T, rows), size), frame)


def with_rounding(data: Data, steps: Array) -> Data:
    """The same rows, as recorded in these steps."""
    blur = blur_of(data.frame.whiten, steps, data.n_terms)
    return data._replace(only_block=None, moments=data.moments + data.n_rows * blur, blur=blur)


def _frame(x: Array, real: Array, only_scale: bool) -> Frame:
    count = real.sum(dtype=x.dtype)
    # Subtracting a row first keeps the sum accurate when the offset dwarfs the spread.
    centre = x[0] + jnp.where(real, x - x[:1], 0).sum(0) / count
    centred = jnp.where(real, x - centre[None], 0)
    scale = jnp.abs(centred).max(0)
    scale = jnp.where(scale > 0, scale, 1)
    unit = centred / scale[None]
    covariance = dot(unit.T, unit) / count
    root = inverse_cholesky(jnp.diag(diagonal(covariance)) if only_scale else covariance)
    # Any invertible map would do, so degenerate data is only scaled.
    inflation = jnp.square(diagonal(root)) * diagonal(covariance)
    regular = (inflation * jnp.finfo(x.dtype).eps < 1e-2).all()
    root = jnp.where(regular, root, jnp.eye(x.shape[1], dtype=x.dtype))
    return Frame(centre, root / scale[None], scale[:, None] * invert_lower(root))


def sample_blocks(data: Data) -> int:
    """How many leading blocks make the sample on which starts are compared."""
    n_blocks, _, width = data.rows.shape
    return min(n_blocks, -(-SAMPLE_ROWS // width))


def sample_rows(data: Data) -> Array:
    """The rows of that sample, shape (d + 1, rows)."""
    return data.rows[: sample_blocks(data)].swapaxes(0, 1).reshape(data.n_features + 1, -1)


def blocks_in_use(data: Data) -> ArrayLike:
    return data.rows.shape[0] if data.n_blocks is None else data.n_blocks


def block_at(data: Data, index: ArrayLike) -> Block:
    return Block(features_of(data.rows[index], data.n_terms, data.blur))


def sum_blocks(
    visit: Callable[[Block, ArrayLike], Any], data: Data, n_blocks: ArrayLike | None = None
) -> Any:
    """Add up `visit(block, its index)` over the blocks, or over the first `n_blocks` of them."""
    if data.only_block is not None:
        return visit(data.only_block, 0)

    def on(index: ArrayLike) -> Any:
        return visit(block_at(data, index), index)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(on, 0))
    stop = blocks_in_use(data) if n_blocks is None else n_blocks
    return lax.fori_loop(0, stop, lambda i, total: jax.tree.map(jnp.add, total, on(i)), zeros)


def stack_blocks(visit: Callable[[Block, ArrayLike], Array], data: Data) -> Array:
    """Stack `visit(block, its index)` over the blocks."""
    if data.only_block is not None:
        return visit(data.only_block, 0)[None]

    def store(index: ArrayLike, stack: Array) -> Array:
        return stack.at[index].set(visit(block_at(data, index), index))

    one = jax.eval_shape(lambda: visit(block_at(data, 0), 0))
    return lax.fori_loop(
        0, blocks_in_use(data), store, jnp.zeros((len(data.rows), *one.shape), one.dtype)
    )
