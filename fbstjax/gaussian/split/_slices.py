"""Whether a component holds a row of groups, which no single split would show.

Two halves fit ten groups in a row hardly better than they fit one flat slab. Ten slices do. So
each component's rows are binned along some directions, and cut into the best run of normal slices.
Slices of a normal or of a uniform law gain nothing, as each row must keep to its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbstjax import _rules as rules
from fbstjax.core import _philox as philox
from fbstjax.core._compile import light_program
from fbstjax.core._linalg import dot
from fbstjax.engine._allocation import memberships
from fbstjax.engine._blocks import SAMPLE_BLOCKS, blocks_in_use
from fbstjax.gaussian.model._conjugate import Natural, mode, update
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._sight import sight_of
from fbstjax.gaussian.split._cuts import N_AXES, pursued_axes

BINS, REACH = 192, 3.0
"""They span so many deviations either side, and can tell 64 groups apart."""


def slicing_gains(along: Array, weights: Array, blur: Array) -> Array:
    """For standardised values of shape (directions, rows): what the best slices gain, by BIC.

    This is optimal partitioning (Jackson and others, 2005) on a histogram.
    """
    width, direction = 2 * REACH / BINS, np.arange(len(along))[:, None]
    bins = jnp.floor((along + REACH) / width).astype(jnp.int32)
    weights = jnp.where((bins >= 0) & (bins < BINS), weights, 0)
    each = jnp.stack([weights, weights * along, weights * (along * along + blur)], axis=-1)
    tallies = jnp.zeros((len(along), BINS + 1, 3), along.dtype)
    sums = tallies.at[direction, bins.clip(0, BINS - 1) + 1].add(each).cumsum(1)
    price = 1.5 * jnp.log(sums[:, -1:, 0] + 2)  # A slice has a weight, a mean and a variance.

    def score(stop: Array | int) -> Array:
        """Of the slices from each bin to this one."""
        count, first, second = jnp.moveaxis(sums[:, stop, None] - sums, -1, 0)
        size = jnp.maximum(count, 1e-3)
        variance = jnp.maximum(second / size - jnp.square(first / size), 0) + width * width / 12
        # One imaginary row as wide as the slice's share keeps a few close rows from gaining.
        variance = (size * variance + jnp.square(size / sums[:, -1:, 0].clip(1))) / (size + 1)
        return count * jnp.log(size * lax.rsqrt(variance)) - price

    def extend(stop: Array, best: Array) -> Array:
        earlier = np.arange(BINS + 1)[None] < stop
        return best.at[:, stop].set(jnp.where(earlier, best + score(stop), -jnp.inf).max(1))

    best = lax.fori_loop(1, BINS + 1, extend, jnp.zeros(sums.shape[:2], along.dtype))
    return best[:, -1] - score(BINS)[:, 0]


@light_program
def holds_slices(key: Array, statistics: Array, prior: Natural, data: Data) -> Array:
    """Along any column, or any axis that the cuts pursue, of any component of a fit."""
    assert data.blur is not None
    fit, d = mode(update(prior, statistics)), data.n_features
    n_blocks = min(len(data.rows), SAMPLE_BLOCKS, -(-rules.REPLICATE_ROWS // data.rows.shape[2]))
    if data.missing is not None:  # Rows are then sorted within the sample.
        n_blocks = min(len(data.rows), SAMPLE_BLOCKS)

    def flat(blocks: Array) -> Array:
        return blocks[:n_blocks].swapaxes(0, 1).reshape(blocks.shape[1], -1)

    shares = flat(memberships(sight_of(fit, data), data, blocks_in_use(data).clip(0, n_blocks)))
    rows, blur = flat(data.rows), flat(data.blur).astype(jnp.float32)
    seen = jnp.ones((d, rows.shape[1]), bool)
    if data.missing is not None:
        seen = (flat(data.missing)[None] != np.arange(d)[:, None, None]).all(1)
    columns = data.frame.colour / data.frame.deviations[:, None]
    noise = philox.uniform(philox.fold_in(key, 2**31 - 1), (N_AXES, d)) - 0.5

    def check(k: Array, found: Array) -> Array:
        member, maps = shares[k] * seen.all(0), fit.maps[k]
        z, share = dot(maps, rows).astype(jnp.float32), member / (member.sum() + 1e-6)
        values = dot(columns, rows[1:]).astype(jnp.float32)
        cross = dot((values - dot(values, share)[:, None]) * share[None], z.T)
        axes = pursued_axes(z, share, jnp.stack([dot(cross.T, cross)] * 2), noise)[1:]
        loadings = dot(axes, dot(maps[:, 1:], data.frame.axes).astype(jnp.float32))
        along = jnp.concatenate([values, dot(axes, z)])
        weights = jnp.concatenate([shares[k][None] * seen, jnp.stack([member] * len(axes))])
        total = weights.sum(1, keepdims=True) + 1e-6
        along -= (weights * along).sum(1, keepdims=True) / total
        variance = (weights * along * along).sum(1, keepdims=True) / total + 1e-30
        spread = jnp.concatenate([blur, dot(loadings * loadings, blur)]) / variance
        gains = slicing_gains(along * lax.rsqrt(variance), weights, spread)
        return found | (gains > rules.SLICES_GAIN * jnp.log(total[:, 0] + 2)).any()

    return lax.fori_loop(0, (prior.copies > 0).sum(), check, jnp.zeros((), bool))
