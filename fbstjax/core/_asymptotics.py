"""The e-value's large-sample law, for a hypothesis of dimension h in a space of dimension t."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc
from jax.typing import ArrayLike


def chi_square_at(deviate: Any, degrees: Any) -> Any:
    """Roughly the chi-square value that is as rare as a normal deviate (Wilson and Hilferty)."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + deviate * spread**0.5) ** 3


def deviate_of(value: Any, degrees: Any) -> Any:
    """The inverse of `chi_square_at`."""
    spread = 2 / (9 * degrees)
    root = abs(value / degrees) ** (1 / 3) * (1 - 2 * (value < 0))
    return (root - 1 + spread) / spread**0.5


def chi_square_quantile(tail: float, degrees: int) -> float:
    return chi_square_at(-NormalDist().inv_cdf(tail), degrees)


def normal_tail(deviate: float) -> float:
    return math.erfc(deviate / math.sqrt(2)) / 2


def _solve(below: Callable[[Array], Array], like: Array) -> Array:
    """The x > 0 at which `below(x)` turns false, by bisection on log x."""

    def halve(step: Array, log_x: Array) -> Array:
        stride = 32 * jnp.exp2(-step.astype(log_x.dtype))
        return log_x + jnp.where(below(jnp.exp(log_x)), stride, -stride)

    return jnp.exp(lax.fori_loop(0, jnp.finfo(like.dtype).nmant, halve, jnp.zeros_like(like) - 44))


def _halves(p: ArrayLike, t: ArrayLike, h: ArrayLike) -> tuple[Array, ...]:
    dtype = jnp.result_type(p, float)
    p, t, h = (jnp.asarray(value, dtype) for value in (p, t, h))
    return tuple(jnp.broadcast_arrays(p, t / 2, (t - h) / 2))


@jax.jit
def asymptotic_level(alpha: ArrayLike, t: ArrayLike, h: ArrayLike) -> Array:
    """c = F_t(F_{t−h}⁻¹(1−α)), F_k being the chi-square CDF. NaN unless 0 < α < 1 and 0 ≤ h < t."""
    p, full, lost = _halves(alpha, t, h)
    x = _solve(lambda x: gammaincc(lost, x) > p, p)
    valid = (p > 0) & (p < 1) & (lost > 0) & (lost <= full)
    return jnp.where(valid, gammainc(full, x), jnp.nan)


@jax.jit
def standardized_e_value(against: ArrayLike, t: ArrayLike, h: ArrayLike) -> Array:
    """1 − F_{t−h}(F_t⁻¹(against)): the e-value on the scale of a p-value."""
    p, full, lost = _halves(against, t, h)
    x = _solve(lambda x: gammainc(full, x) < p, p)
    return jnp.where((p > 0) & (p < 1), gammaincc(lost, x), 1 - p)
