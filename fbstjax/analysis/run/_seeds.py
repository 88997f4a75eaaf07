"""Seeds. The eager layer reduces any key to one integer, which it can print, store and ship."""

import enum
import numbers
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from fbstjax._errors import InputError


class Stream(enum.IntEnum):
    """Independent uses of one seed."""

    DATASET = 0
    SIMULATION = 1
    NULL = 2
    ALTERNATIVE = 3
    POWER = 4
    LIKELIHOOD_RATIO = 5


def as_seed(key: Any) -> int:
    """An integer in [0, 2⁶⁴). `jax.random.key(s)` and `PRNGKey(s)` give s."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**64:
            raise InputError(f"a seed must lie between 0 and 2**64 - 1, not {key}")
        return int(key)
    if isinstance(key, jax.core.Tracer):
        raise InputError("this function is eager; under jit or vmap, use fb.pure or fb.evidence")
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.ndim != 1:
        raise InputError(
            f"the first argument must be one PRNG key or an int seed, not a {type(key).__name__}"
            + (f" of shape {key.shape}" if hasattr(key, "shape") else "")
        )
    words = np.asarray(words).tolist()
    return words[0] << 32 | words[1] if len(words) == 2 else derive(0, *words)


def derive(seed: int, *path: int) -> int:
    """An independent seed for each path. It fits an int64, so that it survives any table."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0] >> 1)


def words_of(seed: int) -> jax.Array:
    """The kernels' key for a seed. It stays on the host, like all that an eager flow holds."""
    return cast(jax.Array, np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32))


def key_of(seed: int) -> jax.Array:
    """A JAX key for a seed, of the kind that compiles fastest. Not for use under a mesh."""
    return jax.random.wrap_key_data(jnp.asarray(words_of(seed)), impl="philox4x32")
