"""Starts for EM that are rearrangements of fits and draws already in hand.

Every list of starts is padded to one length, so that all share one compiled `multistart`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core._kmeans import best_of_clusters
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._moments import moments_of
from fbstjax.mixture.search._multistart import WIDTH, Modes, Starts

SPLITS = 8
"""Ways to split one component."""
FRESH = 3
"""Starts that owe nothing to an earlier fit."""


def listed(statistics: Array, copies: Array, count: ArrayLike, rough: bool = False) -> Starts:
    """Starts from statistics of shape (starts, m, K)."""
    n, m, _ = statistics.shape
    spare = SPLITS * m + WIDTH - n
    return Starts(
        jnp.pad(statistics, ((0, spare), (0, 0), (0, 0))),
        jnp.pad(jnp.broadcast_to(copies, (n, m)), ((0, spare), (0, 0))),
        jnp.asarray(count, jnp.int32),
        jnp.asarray(rough),
    )


def _found(modes: Modes) -> Array:
    """The statistics of the modes, with the best standing in for vacant ranks."""
    return jnp.where(
        (modes.values > -jnp.inf)[:, None, None], modes.statistics, modes.statistics[:1]
    )


def in_order(statistics: Array, data: Data) -> Array:
    """Slots by their mean in the first column, with empty ones last.

    Equal modes that rounding ranks differently then still give the same chains.
    """
    counts, sums = moments_of(statistics, data.n_terms)[:, :2].T
    return statistics[jnp.argsort(jnp.where(counts > 1e-3, sums / counts, jnp.inf))]


@jax.jit
def resume(first: Modes, second: Modes) -> Starts:
    """Carry on from two sets of modes of one size, as after a change of prior."""
    return listed(jnp.concatenate([_found(first), _found(second)]), first.copies[0], 2 * WIDTH)


@jax.jit
def merged(starts: Starts, modes: Modes) -> Starts:
    """The starts of `grow`, with the best of `modes` for the one that adds an empty component."""
    return starts._replace(statistics=starts.statistics.at[0].set(modes.statistics[0]))


@jax.jit
def shrink(small: Modes, large: Modes) -> Starts:
    """The modes of `small`, and the best of `large` with each component deleted in turn."""
    statistics, last = large.statistics[0], small.copies[0].sum().astype(jnp.int32)
    deleted = np.eye(statistics.shape[0], dtype=bool)[..., None]
    without = jnp.where(deleted, statistics[last][None, None], statistics[None])
    without = without * small.copies[0][None, :, None]
    return listed(jnp.concatenate([_found(small), without]), small.copies[0], WIDTH + last + 1)


def filter_draws(statistics: Array, scores: Array, data: Data, n_clusters: int) -> Array:
    """The best draw in each k-means cluster of the top half, with labels put in order first."""
    ordered = jax.vmap(in_order, (0, None))(statistics, data)
    leading = moments_of(ordered, data.n_terms)[..., : data.n_features + 1]
    points = leading.reshape(leading.shape[0], -1)  # counts and sums: weights and weighted means
    return statistics[best_of_clusters(points, scores, n_clusters, -(-scores.shape[0] // 2))]


@jax.jit
def reseed(fit: Modes, statistics: Array, scores: Array, extra: Array, data: Data) -> Starts:
    """The best modes so far, one `extra` start, and the top draws as filtered by k-means."""
    kept = jnp.concatenate([_found(fit)[: WIDTH - 1], extra[None]])
    return listed(
        jnp.concatenate([kept, filter_draws(statistics, scores, data, WIDTH)]),
        fit.copies[0],
        2 * WIDTH,
    )


def exchange(fit: Modes, slot: Array) -> Starts:
    """The best mode with `slot` swapped with each slot, for priors that tell the labels apart."""
    index = jnp.arange(fit.copies.shape[1])
    order = jnp.where(index[None] == slot, index[:, None], index[None])
    order = jnp.where(index[None] == index[:, None], slot, order)
    return listed(fit.statistics[0][order], fit.copies[0], index.shape[0])
