"""The e-value from posterior draws, with its Monte Carlo diagnostics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MIN_DRAWS = 4
"""The least chain length that gives each half of a chain a variance."""
BATCHES = 128
CLEAR = 3.0
"""An e-value is clear of its level at this many standard errors."""
RHAT_LIMIT = 1.1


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
    dtype = log_surprise.dtype
    count = jnp.asarray(log_surprise.shape[1] if length is None else length, jnp.int32)
    total = log_surprise.shape[0] * count.astype(dtype)
    batches, filled = _batches(log_surprise, count)
    sizes = filled.sum(-1, dtype=dtype)

    inside = (filled & (batches > threshold)).sum(-1, dtype=dtype)
    against = inside.sum() / total
    offsets = jnp.where(filled, batches - log_surprise[0, 0], 0)
    sums = offsets.sum(-1)
    centre = sums.sum() / total
    spread = jnp.where(filled, jnp.square(offsets - centre), 0).sum() / total
    variance = jnp.stack([against * (1 - against), spread])
    means = jnp.stack([inside / sizes - against, sums / sizes - centre])

    ess = jnp.minimum(variance / _variance_of_mean(means), total)
    ess = jnp.where(variance[0] > 0, ess[0], jnp.where(variance[1] > 0, ess[1], total))
    # A count of 0 or of all still has an error, of about one effective draw.
    share = jnp.clip(against, 1 / (ess + 1), ess / (ess + 1))
    result = EValue(
        against, jnp.sqrt(share * (1 - share) / ess), ess, _split_rhat(means[1], variance[1])
    )
    sound = ~jnp.isnan(variance[1]) & ~jnp.isnan(threshold)
    return EValue(*(jnp.where(sound, field, jnp.nan) for field in result))


def chains_disagree(against: Array, rhat: Array) -> Array:
    """Chains that lie wholly on one side of f* agree on all that the test asks."""
    return (rhat > RHAT_LIMIT) & (against > 0) & (against < 1)


def is_clear(value: EValue, level: Array) -> Array:
    """Whether the e-value is far from the level, by its own error and by one at the level."""
    error = jnp.maximum(value.mcse, jnp.sqrt(level * (1 - level) / value.ess))
    return jnp.abs(value.against - level) > CLEAR * error


def _batches(draws: Array, count: Array) -> tuple[Array, Array]:
    """The first `count` draws in consecutive batches, and a mask, at one shape for any count."""
    capacity = draws.shape[1]
    n_batches = min(BATCHES, capacity - capacity % 2)
    batch = jnp.arange(n_batches + 1, dtype=jnp.int32)
    edges = batch * (count // n_batches) + batch * (count % n_batches) // n_batches
    width = -(-capacity // n_batches)
    windows = jax.vmap(lambda start: lax.dynamic_slice_in_dim(draws, start, width, 1), out_axes=1)
    return windows(edges[:-1]), (jnp.arange(width)[None] < jnp.diff(edges)[:, None])[None]


def _variance_of_mean(means: Array) -> Array:
    """Geyer's initial positive sequence. Centring on the grand mean charges for disagreement."""
    _, n_chains, size = means.shape
    spectrum = jnp.fft.rfft(means, 2 * size)
    power = (jnp.square(spectrum.real) + jnp.square(spectrum.imag)).mean(1)
    autocovariance = jnp.fft.irfft(power)[:, :size] / size
    pairs = autocovariance[:, ::2] + autocovariance[:, 1::2]
    pairs = jnp.maximum(lax.cummin(pairs, axis=1), 0)
    return jnp.maximum(2 * pairs.sum(1) - autocovariance[:, 0], 0) / (n_chains * size)


def _split_rhat(means: Array, variance: Array) -> Array:
    halves = means.reshape(2 * means.shape[0], -1).mean(1)
    within = variance - halves.var()
    return jnp.where(variance > 0, jnp.sqrt(1 + halves.var(ddof=1) / jnp.maximum(within, 0)), 1)
