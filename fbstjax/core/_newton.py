"""One safe step of Newton's method on a weighted log-likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fbstjax.core._linalg import diagonal, dot, inverse_cholesky


def ascend(
    log_densities: Callable[[Array], Array],
    log_prior: Callable[[Array], Array],
    start: Array,
    weights: Array,
) -> Array:
    """A point that is no worse than `start`, whatever the units of its entries."""
    import optax  # It takes long to import, and few calls need it.

    total, eps = weights.sum() + 1e-9, jnp.finfo(start.dtype).eps

    def loss(point: Array) -> Array:
        return -(dot(weights, log_densities(point)) + log_prior(point)) / total

    (value, slope), curvature = jax.value_and_grad(loss)(start), jax.jacfwd(jax.grad(loss))(start)
    # Where an entry has no curvature, as at a kink, the variance of its score stands in.
    spread = dot(weights, jnp.square(jax.jacfwd(log_densities)(start))) / total
    own = diagonal(curvature)
    scale = jax.lax.rsqrt(jnp.where(own > 1e-4 * spread, own, spread) + 1e-30)
    unit = jnp.eye(len(start), dtype=bool)
    root = inverse_cholesky(jnp.where(unit, 1 + eps**0.5, curvature * scale[:, None] * scale[None]))
    pull = dot(jnp.where(jnp.isfinite(root).all(), root, unit.astype(root.dtype)), scale * slope)
    step = -scale * jnp.where(jnp.isfinite(root).all(), dot(pull, root), pull)
    step /= 1 + jnp.sqrt(dot(pull, pull))  # Far from the peak a whole step would overshoot.

    search = optax.scale_by_backtracking_linesearch(
        8, decrease_factor=0.3, atol=float(64 * eps), rtol=0, store_grad=False
    )
    step, _ = search.update(step, search.init(start), start, value=value, grad=slope, value_fn=loss)
    return start + step
