"""The cheapest way to match one set of slots to another."""

import jax.numpy as jnp
from jax import Array


def matching(cost: Array, ours_used: Array, theirs_used: Array) -> Array:
    """For each column of `cost`, its row. A spare slot takes a used one only if it must."""
    from optax.assignment import hungarian_algorithm  # Slow to import, and rarely needed.

    cost = jnp.nan_to_num(cost)
    penalty = jnp.nan_to_num(2 * abs(cost).sum() + 1)
    ours, theirs = hungarian_algorithm(
        jnp.where(ours_used[:, None], cost, penalty * theirs_used[None])
    )
    return jnp.zeros_like(ours).at[theirs].set(ours)
