"""A floor under the variances, for components that are too narrow for float32.

The kernels' error in log f is about n d ε over a component's share of the data's variance. Normal
noise of a known size lifts that share, and leaves a normal mixture one.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax import _rules as rules
from fbstjax.core._linalg import dot


def _standardised(x: Array, mask: Array | None) -> tuple[Array, Array]:
    """With zeros in the gaps, and the columns' deviations."""
    seen = jnp.ones(x.shape, bool) if mask is None else ~mask
    counts = seen.sum(0, keepdims=True, dtype=x.dtype)
    centred = jnp.where(seen, x - jnp.where(seen, x, 0).sum(0, keepdims=True) / counts, 0)
    largest = abs(centred).max(0, keepdims=True)
    widths = largest * jnp.sqrt(jnp.square(centred / largest).sum(0, keepdims=True) / counts)
    return centred / widths, widths


def floored(key: Array, x: Array, mask: Array | None, wanted: Array) -> Array:
    """x, with the noise if it is `wanted`. A column with no negative value gets none."""
    share = min(rules.FLOOR * x.size * float(jnp.finfo(x.dtype).eps), rules.HIGHEST_FLOOR)
    noise = jax.random.normal(jax.random.fold_in(key, 1), x.shape, x.dtype)
    moved = x + share**0.5 * _standardised(x, mask)[1] * noise
    signed = ((x < 0) if mask is None else (x < 0) & ~mask).any(0, keepdims=True)
    return jnp.where(wanted, jnp.where(signed, moved, abs(moved)), x)


def has_volume(x: Array, mask: Array | None) -> Array:
    """Whether no column follows from the others to within its rounding, by Gram and Schmidt."""
    columns, widths = _standardised(x, mask)
    sizes = (abs(x) if mask is None else jnp.where(mask, 0, abs(x))).max(0) / widths[0]

    def remove(rest: Array, j: Array) -> tuple[Array, Array]:
        own = rest[:, j] - rest[:, j].mean() * (mask is None)
        squares = jnp.square(own).sum()
        return rest - own[:, None] * (dot(own, rest) / squares)[None], jnp.sqrt(squares / len(x))

    left = lax.scan(remove, columns, jnp.arange(x.shape[1]))[1]
    return (left > 4 * jnp.finfo(x.dtype).eps * sizes).all()
