"""The integration step: run chains until the e-value is clear of its level."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._compile import program
from fbstjax.core._evalue import EValue, chains_disagree, e_value, is_clear
from fbstjax.mixture.fbst._chain_starts import starts_for_test
from fbstjax.mixture.kernels._gibbs import Chain, Rules, block_length, run_block, start_chain
from fbstjax.mixture.model._conjugate import Natural, mode
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import regular_count
from fbstjax.mixture.search._multistart import Modes
from fbstjax.mixture.search._starts import filter_draws

RESOLVED = 10.0
"""A level is resolved when this many draws would be expected in a tangential set of its size."""
PATIENCE = 512
"""Draws a chain to look for the tangential set, when the level cannot be resolved anyway."""
TOP_DRAWS = 8

Surprise = Callable[[Chain, Data, Natural], Array]


class Budget(NamedTuple):
    """Draws per chain. After `first`, their number doubles up to `most` while `level` is near."""

    burn_in: ArrayLike
    first: ArrayLike
    most: ArrayLike
    level: ArrayLike


class Integral(NamedTuple):
    """The e-value, the draws of the log surprise behind it, and each chain's best states."""

    value: EValue
    clear: Array
    length: Array
    draws: Array  # (chains, capacity), filled to `length`
    top_statistics: Array
    top_scores: Array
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


def _sampler(key: Array, starts: Array, data: Data, prior: Natural, capacity: int) -> _Sampler:
    # The first sweep draws the parameters from the statistics, and never reads these.
    unread = jax.tree.map(jnp.zeros_like, jax.eval_shape(mode, prior))
    size, dtype = block_length(data), starts.dtype
    walkers = _Walker(
        jax.vmap(lambda start: start_chain(unread, start))(starts),
        jnp.repeat(starts[:, None], TOP_DRAWS, axis=1),
        jnp.full((len(starts), TOP_DRAWS), -jnp.inf, dtype),
    )
    draws = jnp.zeros((len(starts), -(-capacity // size) * size), dtype)
    return _Sampler(key, draws, jnp.ones((), bool), walkers)


def _advance(
    sampler: _Sampler,
    blocks: tuple[Array, Array],
    data: Data,
    prior: Natural,
    rules: Rules,
    surprise: Surprise,
) -> _Sampler:
    """Run the chains over a range of blocks of sweeps. Those of the burn-in are negative."""
    size = block_length(data)

    def keep(chain: Chain) -> tuple[Array, Array]:
        return surprise(chain, data, prior), chain.statistics

    def walk(key: Array, walker: _Walker) -> tuple[Array, _Walker]:
        chain, top, top_scores = walker
        chain, (scores, statistics) = run_block(key, chain, data, prior, rules, size, keep)
        best, worst = scores.argmax(), top_scores.argmin()
        wins = (jnp.arange(TOP_DRAWS) == worst) & (scores[best] > top_scores)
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


def _top_draws(sampler: _Sampler) -> tuple[Array, Array]:
    _, statistics, scores = sampler.walkers
    return statistics.reshape(-1, *statistics.shape[2:]), scores.ravel()


@jax.jit(static_argnames=("surprise", "n_chains", "capacity"))
def integrate(
    key: Array,
    data: Data,
    prior: Natural,
    full: Modes,
    doubled: Modes,
    log_f_star: Array,
    budget: Budget,
    surprise: Surprise,
    n_chains: int,
    capacity: int,
) -> Integral:
    """Estimate Pr(surprise > f*). `capacity` is the most draws that `budget` may ask for."""
    dtype, size = data.rows.dtype, block_length(data)
    rules = Rules(prior.copies * regular_count(prior, data, prior.copies.sum()))
    key = philox.fold_in(key, 2**16 + prior.copies.sum().astype(jnp.int32))
    burn_in, first, most = (jnp.asarray(count, jnp.int32) for count in budget[:3])
    level = jnp.asarray(budget.level, dtype)

    def extend(state: _Progress) -> _Progress:
        length = jnp.clip(2 * state.length, first, most)
        stop = -(-length // size)
        sampler = _advance(state.sampler, (state.blocks_done, stop), data, prior, rules, surprise)
        value = e_value(sampler.draws[:, :capacity], log_f_star, length)
        return _Progress(value, length, stop, sampler)

    def undecided(state: _Progress) -> Array:
        value, length = state.value, state.length
        unresolved = level * (most * n_chains).astype(dtype) < RESOLVED
        futile = unresolved & (value.against == 0) & (length >= jnp.minimum(PATIENCE, most // 4))
        near = ~is_clear(value, level) | chains_disagree(value.against, value.rhat)
        near &= ~futile & ~jnp.isnan(value.against)
        return (length == 0) | (near & (length < most))

    starts = starts_for_test(full, doubled, data, prior, n_chains)
    sampler, unknown = _sampler(key, starts, data, prior, capacity), EValue(*jnp.zeros(4, dtype))
    value, length, _, sampler = lax.while_loop(
        undecided, extend, _Progress(unknown, jnp.int32(0), -burn_in // size, sampler)
    )
    draws, clear = sampler.draws[:, :capacity], is_clear(value, level)
    return Integral(value, clear, length, draws, *_top_draws(sampler), sampler.allowed)


class Draws(NamedTuple):
    log_f: Array  # (chains, capacity)
    seeds: Array  # the statistics of two top draws that lie apart


@partial(program, static_argnums=7)
def run_chains(
    key: Array,
    count: Array,
    starts: Array,
    data: Data,
    prior: Natural,
    burn_in: Array,
    length: Array,
    capacity: int,
) -> Draws:
    """A fixed number of draws per chain, under a proper prior. The key folds in `count`."""
    sampler, size = (
        _sampler(philox.fold_in(key, count), starts, data, prior, capacity),
        block_length(data),
    )
    blocks = jnp.int32(-burn_in // size), jnp.int32(-(-length // size))
    sampler = _advance(sampler, blocks, data, prior, Rules(), lambda chain, *_: chain.log_posterior)
    return Draws(sampler.draws[:, :capacity], filter_draws(*_top_draws(sampler), data, 2))
