"""The global optimiser: EM restarted from splits, from SEM and from filtered Gibbs draws."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core import _philox as philox
from fbstjax.mixture.kernels._em import stochastic_em
from fbstjax.mixture.kernels._gibbs import Chain, Rules, block_length, run_block, start_chain
from fbstjax.mixture.model._conjugate import Natural, mode, update
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import least_count
from fbstjax.mixture.search._multistart import WIDTH, Modes, multistart
from fbstjax.mixture.search._path import fit_path
from fbstjax.mixture.search._splits import grow
from fbstjax.mixture.search._starts import FRESH, exchange, filter_draws, listed

PILOT_BLOCKS = 8
SEM_STEPS = 50


def _pilot(key: Array, start: Array, data: Data, prior: Natural) -> tuple[Array, Array]:
    """The statistics and log f of the best draw in each block of a short chain."""
    rules = Rules(least_count(prior))

    def block(chain: Chain, key: Array) -> tuple[Chain, tuple[Array, Array]]:
        chain, (statistics, values) = run_block(
            key,
            chain,
            data,
            prior,
            rules,
            block_length(data),
            lambda chain: (chain.statistics, chain.log_posterior),
        )
        return chain, (statistics[values.argmax()], values.max())

    chain = start_chain(mode(update(prior, start)), start)
    return lax.scan(block, chain, philox.split(key, PILOT_BLOCKS))[1]


def global_modes(
    key: Array, data: Data, base: Natural, prior_name: str, exchangeable: bool
) -> tuple[Natural, Modes]:
    """The prior, and the best modes found, with every slot of `base` in use."""
    m = base.copies.shape[0]
    prior, null, modes = fit_path(key, data, base, m, prior_name, sort=exchangeable)
    if m == 1:
        return prior, modes

    spread_key, gibbs_key, sem_key = philox.split(philox.fold_in(key, 2**17), 3)
    fresh = grow(spread_key, data, prior, null).statistics[1 : 1 + FRESH]
    starts = jnp.concatenate([modes.statistics, fresh])
    n_starts = starts.shape[0]
    draws, values = jax.vmap(_pilot, (0, 0, None, None))(
        philox.split(gibbs_key, n_starts), starts, data, prior
    )
    wandered, _ = jax.vmap(stochastic_em, (0, 0, None, None, None))(
        philox.split(sem_key, n_starts), starts, data, prior, SEM_STEPS
    )
    seeds = filter_draws(draws.reshape(-1, *starts.shape[1:]), values.ravel(), data, 2 * WIDTH)
    entries = jnp.concatenate([modes.statistics, seeds, wandered])
    spoiled = modes.spoiled
    modes = multistart(listed(entries, prior.copies, entries.shape[0]), data, prior)
    if not exchangeable:
        modes = lax.fori_loop(
            0, 2 * m, lambda turn, modes: multistart(exchange(modes, turn % m), data, prior), modes
        )
    return prior, modes._replace(spoiled=spoiled | modes.spoiled)
