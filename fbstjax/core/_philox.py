"""The kernels' generator: Philox 2x32-10 (Salmon et al. 2011) on keys of two 32-bit words.

On CPUs it runs and compiles several times as fast as Threefry. A key's first word keys the cipher
and its second is half of the counter. A key has independent streams of variates, apart from its new
keys. JAX's own Philox keys cannot be compiled in a sharded program by jaxlib 0.10.2.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import InputError

_MULTIPLIER = 0xD256D193
_KEY_STEP = 0x9E3779B9


def _high_product(word: Array) -> Array:
    """The high word of a product. A program that may be sharded cannot use `mulhi`."""
    if jax.device_count() == 1:
        return lax.mulhi(np.uint32(_MULTIPLIER), word)
    (a, b), c, d = np.array(divmod(_MULTIPLIER, 1 << 16), np.uint32), word >> 16, word & 0xFFFF
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)


@jax.jit
def _scramble(key: Array, stream: ArrayLike, counter: Array) -> tuple[Array, Array]:
    word = key[1] + jnp.asarray(stream).astype(np.uint32) * np.uint32(_MULTIPLIER)
    left, right = jnp.broadcast_to(word, counter.shape), counter
    for number in range(10):
        round_key = key[0] + np.uint32(number * _KEY_STEP % 2**32)
        left, right = _high_product(left) ^ round_key ^ right, left * np.uint32(_MULTIPLIER)
    return left, right


def check_key(key: Array) -> Array:
    kind = getattr(key, "dtype", None)
    typed = kind is not None and jax.dtypes.issubdtype(kind, jax.dtypes.prng_key)
    if not (typed or (kind == np.uint32 and key.ndim)):
        raise InputError(
            "a pure function needs a JAX key first, such as jax.random.key(0). Only the eager "
            "calls, such as fb.select, take a seed"
        )
    return key


def fast_key(key: Array) -> Array:
    """A key for this module, from any JAX key."""
    return jax.random.bits(check_key(key), (2,), jnp.uint32)


def fold_in(key: Array, number: ArrayLike) -> Array:
    """The independent key that each number, or each of an array of numbers, leads to."""
    return jnp.stack(_scramble(key, -1, jnp.asarray(number).astype(np.uint32)), axis=-1)


def beside(key: Array, number: ArrayLike) -> Array:
    """A cheaper `fold_in` for a key that it gave. The result is for variates, not for more keys."""
    return key + jnp.asarray(number + 1).astype(np.uint32) * np.array([1, 0], np.uint32)


def split(key: Array, count: int = 2) -> Array:
    return fold_in(key, lax.iota(np.uint32, count))


def uniform(key: Array, shape: tuple[int, ...], stream: ArrayLike = 0) -> Array:
    """Fewer than 2³² float32 variates, each the midpoint of one of 2²³ equal parts of (0, 1).

    XLA vectorises along the last axis only, so make that one long. Another stream costs nothing,
    where another key would be one more cipher to compile.
    """
    left, right = _scramble(key, stream, lax.iota(np.uint32, math.prod(shape)).reshape(shape))
    # Random bits under the exponent of 1.0 make a number in [1, 2).
    bits = (left ^ right) >> 9 | np.float32(1).view(np.uint32)
    return lax.bitcast_convert_type(bits, np.float32) - np.float32(1 - 2**-24)
