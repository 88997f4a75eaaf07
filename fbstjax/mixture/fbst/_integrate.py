"""The integration step: run chains until the e-value is clear of its level."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._evalue import EValue, chains_disagree, e_value, is_clear
from fbstjax.mixture.fbst._chain_starts import starts_for_test
from fbstjax.mixture.kernels._gibbs import Chain, Rules, block_length, run_block, start_chain
from fbstjax.mixture.model._conjugate import Natural, mode, update
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import regular_count
from fbstjax.mixture.search._multistart import Modes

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

    def keep(chain: Chain) -> tuple[Array, Array]:
        return surprise(chain, data, prior), chain.statistics

    def advance(key: Array, chain: Chain, top: Array, top_scores: Array) -> tuple:
        chain, (scores, statistics) = run_block(key, chain, data, prior, rules, size, keep)
        best, worst = scores.argmax(), top_scores.argmin()
        wins = (jnp.arange(TOP_DRAWS) == worst) & (scores[best] > top_scores)
        top = jnp.where(wins[:, None, None], statistics[best][None], top)
        return scores, (chain, top, jnp.where(wins, scores[best], top_scores))

    def block(index: Array, carry: tuple) -> tuple:
        key, draws, allowed, chains = carry
        keys = philox.split(key, n_chains + 1)
        allowed &= (index < 0) | chains[0].allowed.all()
        scores, chains = jax.vmap(advance)(keys[1:], *chains)
        # Burn-in has negative indices: it lands on the first block and is overwritten.
        draws = lax.dynamic_update_slice_in_dim(draws, scores, jnp.maximum(index, 0) * size, 1)
        return keys[0], draws, allowed, chains

    def extend(state: tuple) -> tuple:
        _, length, done, carry = state
        length = jnp.clip(2 * length, first, most)
        stop = -(-length // size)
        carry = lax.fori_loop(done, stop, block, carry)
        return e_value(carry[1][:, :capacity], log_f_star, length), length, stop, carry

    def undecided(state: tuple) -> Array:
        value, length, *_ = state
        unresolved = level * most * n_chains < RESOLVED
        futile = unresolved & (value.against == 0) & (length >= jnp.minimum(PATIENCE, most // 4))
        near = ~is_clear(value, level) | chains_disagree(value.against, value.rhat)
        near &= ~futile & ~jnp.isnan(value.against)
        return (length == 0) | (near & (length < most))

    starts = starts_for_test(full, doubled, prior, n_chains)
    chains = jax.vmap(lambda start: start_chain(mode(update(prior, start)), start))(starts)
    top = jnp.repeat(starts[:, None], TOP_DRAWS, axis=1)
    carry = (
        key,
        jnp.zeros((n_chains, -(-capacity // size) * size), dtype),
        jnp.ones((), bool),
        (chains, top, jnp.full((n_chains, TOP_DRAWS), -jnp.inf, dtype)),
    )
    unknown = EValue(*jnp.zeros(4, dtype))
    value, length, _, (_, draws, allowed, (_, top, top_scores)) = lax.while_loop(
        undecided, extend, (unknown, jnp.int32(0), -burn_in // size, carry)
    )
    return Integral(
        value,
        is_clear(value, level),
        length,
        draws[:, :capacity],
        top.reshape(-1, *top.shape[2:]),
        top_scores.ravel(),
        allowed,
    )
