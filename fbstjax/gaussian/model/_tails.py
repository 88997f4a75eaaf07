"""The tails of the components: Student's t with ν degrees of freedom, or the normal.

A t row is a normal one whose precision is multiplied by u ~ Gamma(ν / 2, rate ν / 2). Given a
squared distance δ over p observed cells, u is Gamma((ν + p) / 2, rate (ν + δ) / 2).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbstjax.core._variates import gamma


class Tails(NamedTuple):
    """Traced, so that one compiled program serves every ν."""

    inverse: Any  # 1 / ν, which is 0 for the normal
    constants: Any  # (d + 1,): the log normaliser over the normal's, for 0 to d observed cells


def tails_of(nu: float, d: int, dtype: Any) -> Tails:
    def constant(p: int) -> float:
        return math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) - p / 2 * math.log(nu / 2)

    constants = [constant(p) if math.isfinite(nu) else 0.0 for p in range(d + 1)]
    return Tails(np.asarray(1 / nu, dtype), np.array(constants, dtype))


def traced_tails(nu: Array, d: int) -> Tails:
    finite, halves = jnp.where(nu < np.inf, nu / 2, 1), jnp.arange(d + 1, dtype=nu.dtype) / 2
    constants = lax.lgamma(finite + halves) - lax.lgamma(finite) - halves * jnp.log(finite)
    return Tails(1 / nu, jnp.where(nu < np.inf, constants, 0))


def _log1p(x: Array) -> Array:
    """To float32's relative precision, in which alone XLA vectorises a logarithm."""
    rounded = jnp.minimum(1 + x, 1e38).astype(jnp.float32)
    return jnp.log(rounded).astype(x.dtype) + jnp.where(x < 1, 1 + x - rounded.astype(x.dtype), 0)


def log_kernel(tails: Tails, distances: Array, seen: Any) -> Array:
    """What stands for the normal's −δ / 2, for rows with `seen` observed cells."""
    inverse = jnp.where(tails.inverse > 0, tails.inverse, 1)
    constant = jnp.asarray(tails.constants)[seen]
    heavy = constant - (1 / inverse + seen) / 2 * _log1p(distances * inverse)
    return jnp.where(tails.inverse > 0, heavy, -distances / 2)


def expected_scales(tails: Tails, distances: Array, seen: Any) -> Array:
    return (1 + seen * tails.inverse) / (1 + distances * tails.inverse)


def drawn_scales(key: Array, tails: Tails, distances: Array, seen: Any) -> Array:
    """u for each row. With no cell seen and no distance, that is a draw from its prior."""
    inverse = jnp.where(tails.inverse > 0, tails.inverse, 1)

    def heavy() -> Array:
        shape = jnp.broadcast_to((1 / inverse + seen) / 2, distances.shape).astype(jnp.float32)
        return 2 * inverse * gamma(key, shape).astype(distances.dtype) / (1 + distances * inverse)

    return lax.cond(tails.inverse > 0, heavy, lambda: jnp.ones_like(distances))
