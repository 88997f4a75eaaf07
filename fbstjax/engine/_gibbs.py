"""The Gibbs kernel, and a block of sweeps that shares one draw of noise."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core import _philox as philox
from fbstjax.engine._allocation import allocate, label_noise, labels_of
from fbstjax.engine._family import (
    Components,
    ComponentsLike,
    DataLike,
    Family,
    PerSlot,
    PriorLike,
    Statistics,
    counts_of,
)

T = TypeVar("T")


class Chain(NamedTuple, Generic[Components]):
    """Parameters, their densities, and the statistics of labels drawn given them."""

    components: Components
    statistics: Statistics
    log_likelihood: Array
    log_prior: Array
    allowed: Array  # whether the state is not a forbidden one
    labels: Array | None = None  # carried only when asked for

    @property
    def log_posterior(self) -> Array:
        return self.log_likelihood + self.log_prior


class Target(NamedTuple):
    """A posterior. Rejecting a move into a forbidden state samples it restricted to the rest."""

    family: Family
    data: DataLike
    prior: PriorLike
    least: PerSlot | None = None  # rows that each slot must keep
    allow: Callable[..., Array] | None = None  # of the components


def start_chain(components: ComponentsLike, statistics: Statistics) -> Chain:
    """A chain whose first sweep draws parameters given `statistics`."""
    zero = jnp.zeros((), statistics.dtype)
    return Chain(components, statistics, zero, zero, jnp.ones((), bool))


def _choose(condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def sweep(key: Array, chain: Chain, target: Target, noise: tuple, uniform: Array) -> Chain:
    """Draw the parameters given the labels, then the labels given the parameters."""
    family, data, prior, least, allow = target
    drawn, allowed = family.draw(key, prior, chain.statistics, noise), jnp.ones((), bool)
    if allow is not None:
        allowed, was_allowed = allow(drawn), allow(chain.components)
        # A chain that starts in a forbidden state moves freely until it leaves it.
        drawn = _choose(allowed | ~was_allowed, drawn, chain.components)
        allowed |= was_allowed

    log_likelihood, statistics = allocate(family, drawn, data, uniform, key)
    labels = chain.labels
    if labels is not None:
        labels = labels_of(family.see(drawn, data), data, uniform).T.ravel()
    if least is not None:
        short, was_short = (
            jnp.maximum(least - counts_of(sums), 0).sum() for sums in (statistics, chain.statistics)
        )
        statistics, labels = _choose(
            short <= was_short, (statistics, labels), (chain.statistics, chain.labels)
        )
        allowed &= jnp.minimum(short, was_short) == 0
    return Chain(drawn, statistics, log_likelihood, family.log_prior(drawn, prior), allowed, labels)


def block_length(data: DataLike) -> int:
    """Sweeps per draw of noise: a power of two, as many as keep the noise in cache."""
    n_blocks, _, width = data.rows.shape
    return min(32, 1 << max(16 - (n_blocks * width).bit_length(), 0))


def run_block(
    key: Array, chain: Chain, target: Target, n_sweeps: int, keep: Callable[[Chain], T]
) -> tuple[Chain, T]:
    """Run `n_sweeps` sweeps, and stack `keep(chain)` after each."""
    keys, noise = philox.split(key, n_sweeps), target.family.noise(key, n_sweeps, target.prior)

    def step(chain: Chain, inputs: tuple[Array, tuple, Array]) -> tuple[Chain, T]:
        chain = sweep(inputs[0], chain, target, *inputs[1:])
        return chain, keep(chain)

    return lax.scan(step, chain, (keys, noise, label_noise(key, n_sweeps, target.data)))
