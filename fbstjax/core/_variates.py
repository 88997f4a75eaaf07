"""Random variates built from noise that is drawn ahead, many sweeps at a time.

Noise is float32 whatever the data: it resolves a probability to 1e-7, at a fifth of the cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox

CANDIDATES = 2
_BOOST = 2**16
"""A stream of a key that no retry reaches."""


class Noise(NamedTuple):
    """Standard normal variates, and the logs of uniform ones."""

    normal: Array
    log_uniform: Array


def normal(key: Array, shape: tuple[int, ...], stream: ArrayLike = 0) -> Array:
    return 2**0.5 * lax.erf_inv(2 * philox.uniform(key, shape, stream) - 1)


def make_noise(
    key: Array, normal_shape: tuple[int, ...], uniform_shape: tuple[int, ...], turn: ArrayLike = 0
) -> Noise:
    """It leaves the key's first stream free. The retries take the later turns."""
    uniform = philox.uniform(key, uniform_shape, 2 * turn + 2)
    return Noise(normal(key, normal_shape, 2 * turn + 1), jnp.log(uniform))


def _marsaglia_tsang(key: Array, shape: Array, noise: Noise) -> Array:
    """Exact Gamma(shape, 1) variates, by Marsaglia and Tsang (2000). Under 1 a shape gets 1 more.

    `key` is used only when every candidate is rejected. A shape that is not positive and finite
    gives NaN.
    """
    valid = (shape > 0) & (shape < jnp.inf)

    # A settled entry holds its variate; one still to settle holds minus its base. With all the
    # state in one array, the rare loop adds almost nothing to a sweep that never enters it.
    def attempt(state: Array, normal: Array, log_uniform: Array) -> Array:
        step = normal * lax.rsqrt(-9 * state)
        excess = step * (3 + step * (3 + step))
        accepted = log_uniform < normal * normal / 2 - state * (3 * jnp.log1p(step) - excess)
        return jnp.where((state < 0) & accepted, -state * (1 + step) ** 3, state)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fresh = make_noise(key, shape.shape, shape.shape, carry[1])
        return attempt(carry[0], *(field.astype(shape.dtype) for field in fresh)), carry[1] + 1

    state = -jnp.where(valid, jnp.where(shape < 1, shape + 1, shape) - 1 / 3, 1)
    for k in range(CANDIDATES):
        state = attempt(state, noise.normal[k], noise.log_uniform[k])
    state, _ = lax.while_loop(lambda carry: (carry[0] < 0).any(), retry, (state, jnp.int32(1)))
    return jnp.where(valid, state, jnp.nan)


def log_gamma(key: Array, shape: Array, noise: Noise) -> Array:
    """The log of Gamma(shape, 1) variates.

    `noise` stacks CANDIDATES normals and one more log-uniform than that, each like `shape` in
    shape and dtype.
    """
    boost = jnp.where(shape < 1, noise.log_uniform[CANDIDATES] / shape, 0)
    return jnp.log(_marsaglia_tsang(key, shape, noise)) + boost


def gamma(key: Array, shape: Array) -> Array:
    """The variates themselves, in float32. The exponential of `log_gamma` is much more code."""
    size = (CANDIDATES, *shape.shape)
    variates = _marsaglia_tsang(key, shape, make_noise(key, size, size))

    def boosted() -> Array:
        logs = jnp.log(philox.uniform(key, shape.shape, _BOOST))
        return variates * jnp.exp(jnp.where(shape < 1, logs / shape, 0))

    return lax.cond((shape < 1).any(), boosted, lambda: variates)
