"""Several Gibbs chains: where they start, their draws of log f, and the best of those."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core import _philox as philox
from fbstjax.core._compile import program
from fbstjax.core._evalue import EValue, chains_disagree, e_value, is_clear
from fbstjax.core._kmeans import best_of_clusters
from fbstjax.engine._family import DataLike, Family, PerSlot, PriorLike, Statistics, counts_of
from fbstjax.engine._gibbs import Chain, Target, block_length, run_block, start_chain

Surprise = Callable[[Chain], Array]


class Budget(NamedTuple):
    """Draws per chain. After `first`, their number doubles up to `most` while `level` is near."""

    burn_in: ArrayLike
    first: ArrayLike
    most: ArrayLike
    level: ArrayLike


class Integral(NamedTuple):
    """The e-value, the draws of the log surprise behind it, and the best of them."""

    value: EValue
    clear: Array
    length: Array
    draws: Array  # (chains, capacity), filled to `length`
    seeds: Array  # the statistics of top draws that lie apart
    top: Array
    allowed: Array


class _Walker(NamedTuple):
    """A chain, and its best states so far."""

    chain: Chain
    top_statistics: Array
    top_scores: Array


class _Sampler(NamedTuple):
    key: Array
    draws: Array
    allowed: Array
    walkers: _Walker


class _Progress(NamedTuple):
    value: EValue
    length: Array
    blocks_done: Array
    sampler: _Sampler


def slot_order(positions: Array, used: Array) -> Array:
    """The slots by their first mean, then the empty ones, then the unused."""
    xp, counts = positions.__array_namespace__(), counts_of(positions)
    means = xp.where(counts > 1e-3, xp.nan_to_num(positions[..., 1] / (counts + 1e-6)), 1e30)
    return xp.argsort(xp.where(used, means, np.inf), stable=True)


def is_trap(hat: Statistics, star: Statistics, gap: ArrayLike, size: ArrayLike) -> Array:
    """Whether the best mode's extra component would last, though it holds too little mass.

    Splitting a + b rows adds a component of, in effect, ab / (a + b) rows. Even if it overlaps
    another, its `size` parameters are each held to about rows^(-1/4), which its gap must repay.
    """
    xp = hat.__array_namespace__()
    log_rows = xp.log1p(counts_of(hat)).sum() - xp.log1p(counts_of(star)).sum()
    return (xp.exp(log_rows) > rules.LASTING_ROWS) & (gap < size * log_rows / 4)


def _sampler(key: Array, starts: Array, target: Target, capacity: int) -> _Sampler:
    # The first sweep draws the parameters from the statistics, and never reads these.
    unread = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(target.family.mode, target.prior, starts[0])
    )
    size, dtype = block_length(target.data), starts.dtype
    walkers = _Walker(
        jax.vmap(lambda start: start_chain(unread, start))(starts),
        jnp.repeat(starts[:, None], rules.TOP_DRAWS, axis=1),
        jnp.full((len(starts), rules.TOP_DRAWS), -jnp.inf, dtype),
    )
    draws = jnp.zeros((len(starts), -(-capacity // size) * size), dtype)
    return _Sampler(key, draws, jnp.ones((), bool), walkers)


def _advance(
    sampler: _Sampler, blocks: tuple[Array, Array], target: Target, surprise: Surprise
) -> _Sampler:
    """Run the chains over a range of blocks of sweeps. Those of the burn-in are negative."""
    size = block_length(target.data)

    def keep(chain: Chain) -> tuple[Array, Array]:
        return surprise(chain), chain.statistics

    def walk(key: Array, walker: _Walker) -> tuple[Array, _Walker]:
        chain, top, top_scores = walker
        chain, (scores, statistics) = run_block(key, chain, target, size, keep)
        best, worst = scores.argmax(), top_scores.argmin()
        wins = (jnp.arange(rules.TOP_DRAWS) == worst) & (scores[best] > top_scores)
        top = jnp.where(wins[:, None, None], statistics[best][None], top)
        return scores, _Walker(chain, top, jnp.where(wins, scores[best], top_scores))

    def block(index: Array, sampler: _Sampler) -> _Sampler:
        keys = philox.split(sampler.key, len(sampler.draws) + 1)
        allowed = sampler.allowed & ((index < 0) | sampler.walkers.chain.allowed.all())
        scores, walkers = jax.vmap(walk)(keys[1:], sampler.walkers)
        # Burn-in lands on the first block and is overwritten.
        at = jnp.maximum(index, 0) * size
        draws = lax.dynamic_update_slice_in_dim(sampler.draws, scores, at, 1)
        return _Sampler(keys[0], draws, allowed, walkers)

    return lax.fori_loop(*blocks, block, sampler)


def _seeds(sampler: _Sampler, target: Target, count: int) -> Array:
    """The best draw in each k-means cluster of the top half, with labels put in order first."""
    _, statistics, scores = sampler.walkers
    statistics, scores = statistics.reshape(-1, *statistics.shape[2:]), scores.ravel()
    positions = target.family.positions(statistics, target.data)
    order = slot_order(positions, target.prior.copies[None] > 0)
    points = jnp.take_along_axis(positions, order[..., None], 1).reshape(len(scores), -1)
    return statistics[best_of_clusters(points, scores, count, -(-len(scores) // 2))]


def integrate(
    key: Array,
    starts: Array,
    target: Target,
    surprise: Surprise,
    log_f_star: Array,
    budget: Budget,
    capacity: int,
) -> Integral:
    """Estimate Pr(surprise > f*). `capacity` is the most draws that `budget` may ask for."""
    dtype, size, n_chains = starts.dtype, block_length(target.data), len(starts)
    burn_in, first, most = (jnp.asarray(count, jnp.int32) for count in budget[:3])
    level = jnp.asarray(budget.level, dtype)

    def extend(state: _Progress) -> _Progress:
        length = jnp.clip(2 * state.length, first, most)
        stop = -(-length // size)
        sampler = _advance(state.sampler, (state.blocks_done, stop), target, surprise)
        value = e_value(sampler.draws[:, :capacity], log_f_star, length)
        return _Progress(value, length, stop, sampler)

    def undecided(state: _Progress) -> Array:
        value, length = state.value, state.length
        unresolved = level * (most * n_chains).astype(dtype) < rules.RESOLVED
        futile = (
            unresolved
            & (value.against == 0)
            & (length >= jnp.minimum(rules.FUTILE_DRAWS, most // 4))
        )
        near = ~is_clear(value, level) | chains_disagree(value.against, value.rhat)
        near &= ~futile & ~jnp.isnan(value.against)
        return (length == 0) | (near & (length < most))

    sampler, unknown = _sampler(key, starts, target, capacity), EValue(*jnp.zeros(4, dtype))
    value, length, _, sampler = lax.while_loop(
        undecided, extend, _Progress(unknown, jnp.int32(0), -burn_in // size, sampler)
    )
    draws, clear = sampler.draws[:, :capacity], is_clear(value, level)
    seeds, top = _seeds(sampler, target, rules.THOROUGH_STARTS), sampler.walkers.top_scores.max()
    return Integral(value, clear, length, draws, seeds, top, sampler.allowed)


class Draws(NamedTuple):
    log_f: Array  # (chains, capacity)
    seeds: Array


@partial(program, static_argnums=(0, 1, 2))
def run_chains(
    family: Family,
    capacity: int,
    n_seeds: int,
    key: Array,
    count: Array,
    starts: Array,
    data: DataLike,
    prior: PriorLike,
    least: PerSlot | None,
    burn_in: Array,
    length: Array,
) -> Draws:
    """A fixed number of draws per chain. The key folds in `count`."""
    target, size = Target(family, data, prior, least), block_length(data)
    sampler = _sampler(philox.fold_in(key, count), starts, target, capacity)
    blocks = jnp.int32(-burn_in // size), jnp.int32(-(-length // size))
    sampler = _advance(sampler, blocks, target, lambda chain: chain.log_posterior)
    return Draws(sampler.draws[:, :capacity], _seeds(sampler, target, n_seeds))
