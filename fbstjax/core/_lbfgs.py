"""Unconstrained local maximisation by optax's L-BFGS, as one `while_loop`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


class Maximum(NamedTuple):
    """Where an ascent ended. `slope` is the largest entry of the gradient there."""

    point: Array
    value: Array
    slope: Array


def maximize(
    objective: Callable[[Array], Array], start: Array, max_steps: ArrayLike, tolerance: ArrayLike
) -> Maximum:
    """Climb from a flat vector until the slope is under `tolerance` or no step gains.

    The value never falls. A NaN counts as −inf, so that the line search backs away from it.
    """
    import optax  # Here, since it takes as long to import as the rest of the library.

    def loss(point: Array) -> Array:
        value = objective(point)
        return jnp.where(jnp.isnan(value), jnp.inf, -value)

    # Backtracking, unlike the default zoom search, is safe beside the edge of a domain.
    search = optax.scale_by_backtracking_linesearch(
        40, decrease_factor=0.5, increase_factor=jnp.inf
    )
    solver = optax.lbfgs(linesearch=search)

    def step(carry: tuple) -> tuple:
        point, value, gradient, state, stalls, count = carry
        move, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        new_value, new_gradient = jax.value_and_grad(loss)(point + move)
        better = (new_value < value) & jnp.isfinite(new_gradient).all()
        # Negative curvature can spoil the memory, so a failed step gets one try without it.
        new = (point + move, new_value, new_gradient, state, 0 * stalls)
        old = (point, value, gradient, solver.init(point), stalls + 1)
        chosen = jax.tree.map(
            lambda a, b, like: jnp.where(better, a, b).astype(like.dtype), new, old, carry[:5]
        )
        return *chosen, count + 1

    def unfinished(carry: tuple) -> Array:
        _, _, gradient, _, stalls, count = carry
        return (jnp.abs(gradient).max() > tolerance) & (stalls < 2) & (count < max_steps)

    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), solver.init(start))
    initial = (start, *jax.value_and_grad(loss)(start), state, jnp.int32(0), jnp.int32(0))
    point, value, gradient, *_ = lax.while_loop(unfinished, step, initial)
    return Maximum(point, -value, jnp.abs(gradient).max())
