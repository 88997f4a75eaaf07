"""Cuts for any family. They need only its sight and its mode.

Two random halves of a component differ a little. Giving each row wholly to the half that suits it
magnifies the difference, in the direction along which the rows vary more than the component says.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core import _philox as philox
from fbstjax.core._linalg import put
from fbstjax.engine._allocation import memberships
from fbstjax.engine._blocks import SAMPLE_BLOCKS, blocks_in_use, sum_blocks, weighed
from fbstjax.engine._family import Cuts, DataLike, Family, PriorLike, counts_of


def halvings(
    family: Family,
    key: Array,
    statistics: Array,
    prior: PriorLike,
    data: DataLike,
    scout: Array,
    seeds: Array | None = None,
) -> Cuts:
    """On a sample of the rows. `seeds` are halves that take the place of the first random ones."""
    fit, n_blocks = family.mode(prior, statistics), blocks_in_use(data).clip(0, SAMPLE_BLOCKS)
    dtype, width = statistics.dtype, data.rows.shape[2]
    shares = memberships(family.see(fit, data), data, n_blocks).astype(dtype)
    pair, seeded = family.for_two(prior), 0 if seeds is None else seeds.shape[1]
    lots = philox.uniform(key, (rules.HALVINGS, min(len(data.rows), SAMPLE_BLOCKS), width)) < 0.5

    def try_parent(k: Array, found: Cuts) -> Cuts:
        twins = jnp.stack([statistics[k] / 2] * 2)

        def step(cut: Array, index: Array, halves: Array) -> tuple[Array, Array]:
            """The next halves, and the log f of these."""
            sight = family.see(two := family.mode(pair, halves), data)

            def visit(block: ArrayLike) -> tuple[Array, object]:
                seen, member = sight.block(block), weighed(shares[block, k][None], data, block)[0]
                odds, total = seen.joint[1] - seen.joint[0], jnp.logaddexp(*seen.joint)
                # Every other cut ignores the halves' sizes, which would soon drift apart.
                edge = jnp.where(cut % 2 == 0, two.log_weights[1] - two.log_weights[0], 0)
                hard = jnp.where(index > 0, odds > edge, lots[cut, block]).astype(odds.dtype)
                soft = (index >= rules.HARD_STEPS) | (cut < seeded)
                side = jnp.where(soft, jax.nn.sigmoid(odds), hard)
                both = jnp.stack([1 - side, side]).astype(dtype) * member[None]
                return (member * total).sum(), seen.sums(both, None)

            log_likelihood, sums = sum_blocks(visit, data, n_blocks)
            new = sight.statistics(sums)
            ratio = counts_of(statistics[k]) / (counts_of(new).sum() + 1e-30)
            return ratio * new, ratio * log_likelihood + family.log_prior(two, pair)

        def refined(cut: Array) -> tuple[Array, Array]:
            indices = jnp.arange(rules.PARTIAL_STEPS + 1)
            start = (
                twins if seeds is None else jnp.where(cut < seeded, seeds[k, cut % seeded], twins)
            )
            return lax.scan(lambda halves, i: step(cut, i, halves), start, indices)

        halves, log_f = jax.vmap(refined)(jnp.arange(rules.HALVINGS))
        gains = log_f[:, -1] - log_f[-1, 0]  # The last cut starts from the twins.
        return Cuts(put(found.halves, k, halves), put(found.gains, k, gains + g[k]))

    g, (slots, terms) = family.log_component_priors(fit, prior), statistics.shape
    shape = slots, rules.HALVINGS
    none = Cuts(jnp.zeros((*shape, 2, terms), dtype), jnp.full(shape, -jnp.inf, dtype))
    return lax.fori_loop(jnp.int32(0), (prior.copies > 0).sum(dtype=jnp.int32), try_parent, none)
