"""Lifetime distributions, each a function (x, mean, variance) ↦ log density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

Family = Callable[[Array, Array, Array], Array]


def log_normal(x: Array, mean: Array, variance: Array) -> Array:
    """The log density of the log-normal distribution with this mean and variance."""
    spread = jnp.log1p(variance / mean**2)
    deviation = jnp.log(x / mean) + spread / 2
    return -jnp.log(x) - (jnp.log(2 * jnp.pi * spread) + deviation**2 / spread) / 2


def gamma(x: Array, mean: Array, variance: Array) -> Array:
    """The log density of the gamma distribution with this mean and variance."""
    shape, ratio = mean**2 / variance, x / mean
    return shape * (jnp.log(shape) + jnp.log(ratio) - ratio) - jnp.log(x) - gammaln(shape)


def _inverse_shape(spread: Array) -> Array:
    """The 1/k at which log Γ(1 + 2/k) − 2 log Γ(1 + 1/k) = log(1 + variance / mean²)."""

    def curve(a: Array) -> Array:
        return jnp.log(gammaln(1 + 2 * jnp.exp(a)) - 2 * gammaln(1 + jnp.exp(a)))

    def newton(a: Array, target: Array) -> Array:
        value, slope = jax.jvp(curve, (a,), (jnp.ones_like(a),))
        return a - (value - target) / slope

    # On log scales the curve is nearly straight. Only the last step needs a derivative.
    target = jnp.log(spread)
    fixed = lax.stop_gradient(target)
    return jnp.exp(newton(lax.fori_loop(0, 3, lambda _, a: newton(a, fixed), fixed / 2), target))


def weibull(x: Array, mean: Array, variance: Array) -> Array:
    """The log density of the Weibull distribution with this mean and variance."""
    inverse = _inverse_shape(jnp.log1p(variance / mean**2))
    power = (jnp.log(x / mean) + gammaln(1 + inverse)) / inverse
    # The cap keeps gradients finite where the density has long underflowed.
    return power - jnp.exp(jnp.minimum(power, 60)) - jnp.log(inverse * x)


BUILT_IN: dict[str, Family] = {"log-normal": log_normal, "gamma": gamma, "Weibull": weibull}
