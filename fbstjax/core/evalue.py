"""The e-value from posterior draws, with its Monte Carlo diagnostics."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MIN_DRAWS = 4
"""The least chain length that gives each half of a chain a variance."""
BATCHES = 128


class EValue(NamedTuple):
    """The share of draws in the tangential set, and how far to trust it."""

    against: Array
    mcse: Array
    ess: Array
    rhat: Array


def e_value(log_surprise: Array, threshold: ArrayLike, length: ArrayLike | None = None) -> EValue:
    """Estimate Pr(log surprise > threshold) from draws of shape (chains, draws).

    `length` (traced, at least `BATCHES`) says that only so many draws of each chain are filled.
    `ess` belongs to the indicator, or to the log surprise where the indicator never changes.
    `rhat` is the split R-hat of the log surprise. A NaN in the input makes every field NaN.
    """
    n_chains, capacity = log_surprise.shape
    dtype = log_surprise.dtype
    count = jnp.asarray(capacity if length is None else length, jnp.int32)
    filled = jnp.arange(capacity, dtype=jnp.int32) < count
    total = n_chains * count.astype(dtype)

    inside = (filled & (log_surprise > threshold)).astype(dtype)
    against = inside.sum() / total
    series = jnp.stack([inside, jnp.where(filled, log_surprise - log_surprise[0, 0], 0)])
    series = jnp.where(filled, series - series.sum((1, 2), keepdims=True) / total, 0)
    variance = jnp.square(series).sum((1, 2)) / total

    means = _batch_means(series, count)
    ess = jnp.minimum(variance / _variance_of_mean(means), total)
    ess = jnp.where(variance[0] > 0, ess[0], jnp.where(variance[1] > 0, ess[1], total))
    # A count of 0 or of all still has an error, of about one effective draw.
    share = jnp.clip(against, 1 / (ess + 1), ess / (ess + 1))
    result = EValue(
        against, jnp.sqrt(share * (1 - share) / ess), ess, _split_rhat(means[1], variance[1])
    )
    sound = ~jnp.isnan(variance[1]) & ~jnp.isnan(threshold)
    return EValue(*(jnp.where(sound, field, jnp.nan) for field in result))


def _batch_means(series: Array, count: Array) -> Array:
    """Means of consecutive batches, so that one program serves every chain length."""
    capacity = series.shape[-1]
    n_batches = min(BATCHES, capacity - capacity % 2)
    index = jnp.arange(n_batches + 1, dtype=jnp.int32)
    edges = index * (count // n_batches) + index * (count % n_batches) // n_batches
    batch = jnp.searchsorted(edges, jnp.arange(capacity), side="right", method="compare_all") - 1
    sums = jnp.zeros((*series.shape[:-1], n_batches), series.dtype)
    sums = sums.at[..., batch].add(series, indices_are_sorted=True, mode="drop")
    return sums / jnp.diff(edges).astype(series.dtype)[None, None]


def _variance_of_mean(means: Array) -> Array:
    """Geyer's initial positive sequence. Centring on the grand mean charges for disagreement."""
    _, n_chains, size = means.shape
    lagged = jnp.arange(size)[:, None] + jnp.arange(size)[None, :]
    shifted = means.at[..., lagged].get(mode="fill", fill_value=0)
    autocovariance = (shifted * means[:, :, None, :]).mean((1, 3))
    pairs = autocovariance[:, ::2] + autocovariance[:, 1::2]
    pairs = jnp.maximum(lax.cummin(pairs, axis=1), 0)
    return jnp.maximum(2 * pairs.sum(1) - autocovariance[:, 0], 0) / (n_chains * size)


def _split_rhat(means: Array, variance: Array) -> Array:
    halves = means.reshape(2 * means.shape[0], -1).mean(1)
    within = variance - halves.var()
    return jnp.where(variance > 0, jnp.sqrt(1 + halves.var(ddof=1) / jnp.maximum(within, 0)), 1)
