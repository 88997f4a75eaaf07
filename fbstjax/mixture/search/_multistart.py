"""EM from many starts: a few steps from each, then the best few run on while they may still win."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.mixture.kernels._em import Effort, blurred, em_init, run_em
from fbstjax.mixture.model._conjugate import Components, Natural, mode, update
from fbstjax.mixture.model._data import Data, sample_blocks
from fbstjax.mixture.model._priors import regular_count

WIDTH = 4
"""EM runs side by side, and modes kept."""
SHORT_STEPS = 16
FINAL_STEPS = 1000
CATCH_UP_STEPS = 100
DISTINCT = 1e-2
"""Runs whose log f are closer than this count as one mode."""


class Starts(NamedTuple):
    """Statistics to start EM from, each with its use of the slots. The first `size` are real."""

    statistics: Array  # (starts, m, K)
    copies: Array  # (starts, m)
    size: Array
    rough: Array  # whether their first steps may run on a sample of the rows


class Modes(NamedTuple):
    """The best distinct local maxima, best first. Vacant ranks have a value of −inf."""

    statistics: Array  # (WIDTH, m, K)
    copies: Array  # (WIDTH, m)
    values: Array  # (WIDTH,)
    converged: Array  # (WIDTH,)
    # Whether rounding spoiled some run, which might have been the best. Alike in every rank.
    spoiled: Array

    def components(self, prior: Natural, rank: Array | int = 0) -> Components:
        """The parameters of the mode in a given rank."""
        return mode(update(prior._replace(copies=self.copies[rank]), self.statistics[rank]))


def _leaders(entries: Modes) -> Modes:
    """The WIDTH best entries, without repeats."""
    values = entries.values
    index = jnp.arange(values.shape[0])
    earlier = index[None] < index[:, None]
    ahead = (values[None] > values[:, None]) | ((values[None] == values[:, None]) & earlier)
    repeat = (ahead & (values[None] - values[:, None] < DISTINCT)).any(1)
    values, order = lax.top_k(jnp.where(repeat, -jnp.inf, values), WIDTH)
    return jax.tree.map(lambda field: field[order], entries)._replace(values=values)


@jax.jit
def multistart(starts: Starts, data: Data, prior: Natural) -> Modes:
    """Run EM from every start, and return the best modes."""
    dtype = data.rows.dtype
    n_rounds = -(-starts.size // WIDTH)
    tolerance = jnp.maximum(1e-6, 1e-9 * data.n_rows)
    least = regular_count(prior, data, starts.copies[0].sum())

    def one_round(index: Array, best: Modes) -> Modes:
        final = index == n_rounds
        lanes = index * WIDTH + jnp.arange(WIDTH, dtype=index.dtype)
        statistics = jnp.where(final, best.statistics, starts.statistics[lanes])
        copies = jnp.where(final, best.copies, starts.copies[lanes])
        entered = jnp.where(final, best.values > -jnp.inf, lanes < starts.size)
        n_blocks = jnp.where(starts.rough & ~final, sample_blocks(data), data.rows.shape[0])

        effort = Effort(
            tolerance,
            jnp.where(final, FINAL_STEPS, SHORT_STEPS),
            jnp.where(final, CATCH_UP_STEPS, jnp.inf).astype(dtype),
            n_blocks=n_blocks,
        )
        runs = jax.vmap(em_init)(statistics)._replace(failed=~entered)
        runs, _ = run_em(runs, copies, data, prior, least, effort)
        values = jnp.where(runs.failed, -jnp.inf, runs.value)
        lost = jax.vmap(lambda s, c: blurred(s, prior._replace(copies=c)))(runs.ahead, copies)
        # Under an improper prior such a run has collapsed, and is rightly dropped.
        spoiled = best.spoiled | (entered & lost & (least == 0).all()).any()
        new = Modes(runs.statistics, copies, values, runs.converged, spoiled)
        old = best._replace(values=jnp.where(final, -jnp.inf, best.values), spoiled=spoiled)
        return _leaders(jax.tree.map(lambda a, b: jnp.concatenate([a, b]), new, old))

    vacant = Modes(
        starts.statistics[:WIDTH],
        starts.copies[:WIDTH],
        jnp.full(WIDTH, -jnp.inf, dtype),
        jnp.zeros(WIDTH, bool),
        jnp.zeros(WIDTH, bool),
    )
    return lax.fori_loop(jnp.int32(0), n_rounds + 1, one_round, vacant)
