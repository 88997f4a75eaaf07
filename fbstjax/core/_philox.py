"""The kernels' generator: Philox 4x32-10 (Salmon et al. 2011) on keys of two 32-bit words.

Philox runs and compiles faster than Threefry on CPUs. These functions give the same numbers as
JAX's own `philox4x32` keys, whose `mulhi` jaxlib 0.10.2 cannot compile in a sharded program.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def _wide_product(constant: int, word: Array) -> tuple[Array, Array]:
    """The high and low words of a product: from 16-bit halves, if the program may be sharded."""
    if jax.device_count() == 1:
        return lax.mulhi(np.uint32(constant), word), word * np.uint32(constant)
    (a, b), c, d = np.array(divmod(constant, 1 << 16), np.uint32), word >> 16, word & 0xFFFF
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16), word * np.uint32(constant)


@jax.jit
def _scramble(key: Array, words: tuple[Array, ...]) -> tuple[Array, ...]:
    for number in range(10):
        first, second = (key[i] + np.uint32(number * _KEY_STEPS[i] % 2**32) for i in range(2))
        high, low = zip(*map(_wide_product, _MULTIPLIERS, words[::2]), strict=True)
        words = high[1] ^ words[1] ^ first, low[1], high[0] ^ words[3] ^ second, low[0]
    return words


def fast_key(key: Array) -> Array:
    """A key for this module, from any JAX key."""
    return jax.random.bits(key, (2,), jnp.uint32)


def fold_in(key: Array, number: ArrayLike) -> Array:
    """The independent key that each number, or each of an array of numbers, leads to."""
    number = jnp.asarray(number).astype(np.uint32)
    zero = jnp.zeros_like(number)
    return jnp.stack(_scramble(key, (zero, zero, zero, number))[:2], axis=-1)


def split(key: Array, count: int = 2) -> Array:
    return fold_in(key, lax.iota(np.uint32, count))


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform variates on [0, 1), fewer than 2³² of them."""
    # Made flat and stored, or XLA would recompute them, unvectorised, for each use.
    return lax.optimization_barrier(_flat_uniform(key, math.prod(shape), dtype)).reshape(shape)


def _flat_uniform(key: Array, count: int, dtype: DTypeLike) -> Array:
    index = lax.iota(np.uint32, count)
    zero = jnp.zeros_like(index)
    words = _scramble(key, (zero, index, zero, zero))
    # Random bits under the exponent of 1.0 make a number in [1, 2).
    if np.dtype(dtype) == np.float64:
        bits = (words[0].astype(np.uint64) << 32 | words[1].astype(np.uint64)) >> 12
        return lax.bitcast_convert_type(bits | np.float64(1).view(np.uint64), dtype) - 1
    bits = (words[0] ^ words[1] ^ words[2] ^ words[3]) >> 9
    return lax.bitcast_convert_type(bits | np.float32(1).view(np.uint32), dtype) - 1
