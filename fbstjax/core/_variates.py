"""Random variates built from noise that is drawn ahead, many sweeps at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from fbstjax.core import _philox as philox

CANDIDATES = 2


class GammaNoise(NamedTuple):
    """What `log_gamma` consumes. The last axis of `normal` and `log_uniform` lists candidates."""

    normal: Array
    log_uniform: Array
    log_boost: Array


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform variates that are never 0 or 1, so their logs and normal quantiles are finite."""
    return jnp.maximum(philox.uniform(key, shape, dtype), jnp.finfo(dtype).eps / 4)


def to_normal(uniform: Array) -> Array:
    """Standard normal variates from `open_uniform` ones."""
    return 2**0.5 * lax.erf_inv(2 * uniform - 1)


GAMMA_UNIFORMS = 2 * CANDIDATES + 1


def gamma_noise(uniform: Array) -> GammaNoise:
    """Noise for `log_gamma` from uniforms with a last axis of `GAMMA_UNIFORMS`."""
    logs = jnp.log(uniform[..., CANDIDATES:])
    return GammaNoise(to_normal(uniform[..., :CANDIDATES]), logs[..., :-1], logs[..., -1])


def log_gamma(key: Array, shape: Array, noise: GammaNoise) -> Array:
    """The log of exact Gamma(shape, 1) variates, by Marsaglia and Tsang (2000).

    `key` is used only when every candidate in `noise` is rejected. A shape that is not
    positive and finite gives NaN.
    """
    boosted, valid = shape < 1, (shape > 0) & (shape < jnp.inf)
    base = jnp.where(valid, jnp.where(boosted, shape + 1, shape) - 1 / 3, 1)

    # A settled entry holds its variate; one still to settle holds minus its base. With all the
    # state in one array, the rare loop adds almost nothing to a sweep that never enters it.
    def attempt(state: Array, normal: Array, log_uniform: Array) -> Array:
        step = normal * lax.rsqrt(-9 * state)
        excess = step * (3 + step * (3 + step))
        accepted = log_uniform < normal * normal / 2 - state * (3 * jnp.log1p(step) - excess)
        return jnp.where((state < 0) & accepted, -state * (1 + step) ** 3, state)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, use = philox.split(carry[1])
        uniform = open_uniform(use, (2, *shape.shape), shape.dtype)
        return attempt(carry[0], to_normal(uniform[0]), jnp.log(uniform[1])), key

    state = -base
    for k in range(CANDIDATES):
        state = attempt(state, noise.normal[..., k], noise.log_uniform[..., k])
    state, _ = lax.while_loop(lambda carry: (carry[0] < 0).any(), retry, (state, key))
    return jnp.where(
        valid, jnp.log(state) + jnp.where(boosted, noise.log_boost / shape, 0), jnp.nan
    )
