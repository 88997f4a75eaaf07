"""The e-value from posterior draws, with its Monte Carlo diagnostics.

It takes NumPy arrays too, so that eager code need compile nothing for it.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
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


def e_value(log_surprise: Any, threshold: ArrayLike, length: ArrayLike | None = None) -> EValue:
    """Estimate Pr(log surprise > threshold) from draws of shape (chains, draws).

    `length` (traced, at least `BATCHES`) says that only so many draws of each chain are filled.
    `ess` belongs to the indicator, or to the log surprise where the indicator never changes.
    `rhat` is the split R-hat of the log surprise. A NaN in the input makes every field NaN.
    """
    xp, dtype = log_surprise.__array_namespace__(), log_surprise.dtype
    count = xp.asarray(log_surprise.shape[1] if length is None else length, np.int32)
    total = log_surprise.shape[0] * count.astype(dtype)
    batches, filled = _batches(log_surprise, count)
    sizes = filled.sum(-1, dtype=dtype)

    inside = (filled & (batches > threshold)).sum(-1, dtype=dtype)
    against = inside.sum() / total
    offsets = xp.where(filled, batches - log_surprise[0, 0], 0)
    sums = offsets.sum(-1)
    centre = sums.sum() / total
    spread = xp.where(filled, xp.square(offsets - centre), 0).sum() / total
    variance = xp.stack([against * (1 - against), spread])
    means = xp.stack([inside / sizes - against, sums / sizes - centre])

    ess = xp.minimum(variance / _variance_of_mean(means), total)
    ess = xp.where(variance[0] > 0, ess[0], xp.where(variance[1] > 0, ess[1], total))
    # A count of 0 or of all still has an error, of about one effective draw.
    share = xp.clip(against, 1 / (ess + 1), ess / (ess + 1))
    result = EValue(
        against, xp.sqrt(share * (1 - share) / ess), ess, _split_rhat(means[1], variance[1])
    )
    sound = ~xp.isnan(variance[1]) & ~xp.isnan(threshold)
    return EValue(*(xp.where(sound, field, np.nan) for field in result))


def chains_disagree(against: Array, rhat: Array) -> Array:
    """Chains that lie wholly on one side of f* agree on all that the test asks."""
    return (rhat > RHAT_LIMIT) & (against > 0) & (against < 1)


def is_clear(value: EValue, level: Array) -> Array:
    """Whether the e-value is far from the level, by its own error and by one at the level."""
    distance, at_level = abs(value.against - level), (level * (1 - level) / value.ess) ** 0.5
    return (distance > CLEAR * value.mcse) & (distance > CLEAR * at_level)


def _batches(draws: Any, count: Array) -> tuple[Array, Array]:
    """The first `count` draws in consecutive batches, and a mask, at one shape for any count."""
    xp, capacity = draws.__array_namespace__(), draws.shape[1]
    n_batches = min(BATCHES, capacity - capacity % 2)
    batch = xp.arange(n_batches + 1, dtype=np.int32)
    edges = batch * (count // n_batches) + batch * (count % n_batches) // n_batches
    offsets = xp.arange(-(-capacity // n_batches), dtype=np.int32)[None]
    windows = draws[:, xp.minimum(edges[:-1, None] + offsets, capacity - 1)]
    return windows, (offsets < xp.diff(edges)[:, None])[None]


def _variance_of_mean(means: Any) -> Array:
    """Geyer's initial positive sequence. Centring on the grand mean charges for disagreement."""
    xp, (_, n_chains, size) = means.__array_namespace__(), means.shape
    # Direct sums: an FFT would need complex numbers, which some accelerators lack in float64.
    lagged = xp.pad(means, ((0, 0), (0, 0), (0, size)))[..., np.add.outer(*[np.arange(size)] * 2)]
    autocovariance = (lagged * means[:, :, None]).mean((1, 3))
    pairs = autocovariance[:, ::2] + autocovariance[:, 1::2]
    earlier = np.tri(size // 2, dtype=bool)[None]
    pairs = xp.maximum(xp.where(earlier, pairs[:, None], np.inf).min(2), 0)
    return xp.maximum(2 * pairs.sum(1) - autocovariance[:, 0], 0) / (n_chains * size)


def _split_rhat(means: Any, variance: Array) -> Array:
    xp, halves = means.__array_namespace__(), means.reshape(2 * means.shape[0], -1).mean(1)
    within = variance - halves.var()
    return xp.where(variance > 0, xp.sqrt(1 + halves.var(ddof=1) / xp.maximum(within, 0)), 1)
