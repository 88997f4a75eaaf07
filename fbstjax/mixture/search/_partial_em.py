"""The best ways to add a component, by partial EM (Ueda and others, 2000) from every cut.

Only the two halves of one component move, and they share its rows. With the scales of t rows
frozen, a step needs a single score, their log odds, which is linear in a row's statistics.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import dot, roomy_dot
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_component_priors,
    log_heights,
    log_prior,
    mode,
    quadratic_terms,
    update,
)
from fbstjax.mixture.model._covariance import Pool, covariance_parameters
from fbstjax.mixture.model._data import Block, Data, sum_blocks
from fbstjax.mixture.model._moments import counts_of, inverse_root, scatter_of, with_counts
from fbstjax.mixture.search._cuts import N_AXES, N_CUTS, View, cuts_of
from fbstjax.mixture.search._members import Weights, members_of, roster_of

_BY_CUT: Any = Natural(None, 0, 0, None, None)  # type: ignore[arg-type]


class _Halves(NamedTuple):
    """The state of partial EM, for each cut."""

    odds: Array  # (cuts, 1 + K): the score for the next step
    plain: Array  # the same without momentum
    statistics: Array  # (cuts, 2, 1 + K)
    components: Components  # (cuts, 2)


def _scores(components: Components, size: int) -> Array:
    """Their product with a row's statistics is its log joint, given its scale."""
    return with_counts(log_heights(components), quadratic_terms(components, size))


def _as_one(component: Components, parent: Array, others: Pool) -> Array:
    """The part of log f that one component makes of all the rows, and of a pooled covariance."""
    size = len(others.scatter)
    pooled = others.shape * component.log_roots
    pooled += dot(quadratic_terms(component, size), others.scatter)
    return (dot(_scores(component, size), parent) + pooled)[0]


def _split(
    cuts: Array, rows: Data, weights: Weights, others: Pool, pairs: Natural
) -> tuple[Array, Array]:
    """For each cut of one component, the statistics of both halves and their part of log f."""
    size, dtype = rows.n_terms, cuts.dtype

    def odds_of(scores: Array, block: Block, at: ArrayLike) -> Array:
        quadratic = roomy_dot(scores[:, 1:], block.features)
        return scores[:, :1] + quadratic * weights.scales[at].astype(dtype)[None]

    def sums(shares: Array, block: Block, at: ArrayLike) -> Array:
        shares = shares.astype(dtype)
        scaled = shares * weights.scales[at].astype(dtype)[None]
        return with_counts(dot(shares, block.features[0]), block.sums(scaled))

    parent = sum_blocks(lambda block, at: sums(weights.shares[at][None], block, at)[0], rows)

    def step(index: Array, state: _Halves) -> _Halves:
        def visit(block: Block, at: ArrayLike) -> Array:
            odds = odds_of(state.odds, block, at).astype(jnp.float32)
            return sums(weights.shares[at][None] * (0.5 + jnp.tanh(odds / 2) / 2), block, at)

        moved = sum_blocks(visit, rows)
        statistics = jnp.stack([parent[None] - moved, moved], axis=1)
        components = jax.vmap(lambda s, pair: mode(update(pair, s, others)), (0, _BY_CUT))(
            statistics, pairs
        )
        both = jax.vmap(_scores, (0, None))(components, size)
        plain = both[:, 1] - both[:, 0]
        push = jnp.where(index > 0, rules.PARTIAL_MOMENTUM, 0).astype(dtype)
        return _Halves(plain + push * (plain - state.plain), plain, statistics, components)

    d, hard = rows.n_features, 1e3 * with_counts(jnp.zeros(N_CUTS, dtype), cuts)
    unset = Components(jnp.zeros((N_CUTS, 2), dtype), jnp.zeros((N_CUTS, 2, d, d + 1), dtype))
    start = _Halves(hard, hard, jnp.zeros((N_CUTS, 2, size + 1), dtype), unset)
    last = lax.fori_loop(0, rules.PARTIAL_STEPS, step, start)

    def gained(block: Block, at: ArrayLike) -> Array:
        odds = odds_of(last.plain, block, at)
        tail = jnp.log(1 + jnp.exp(-jnp.abs(odds).astype(jnp.float32))).astype(dtype)
        return dot(jnp.maximum(odds, 0) + tail, weights.shares[at].astype(dtype))

    def rest(components: Components, pair: Natural) -> Array:
        old = Components(*(field[:1] for field in components))
        return _as_one(old, parent, others) + log_prior(components, pair)

    rests = jax.vmap(rest, (0, _BY_CUT))(last.components, pairs)
    return last.statistics, sum_blocks(gained, rows) + rests


def best_splits(
    key: Array,
    data: Data,
    prior: Natural,
    statistics: Array,
    fit: Components,
    count: int,
    fewest: ArrayLike = 0.0,
) -> tuple[Array, Array]:
    """Starts of shape (count, slots, terms), with one component more than `prior.copies` uses.

    `fit` is the mode of `statistics`, and each half must have `fewest` rows.
    Also gives the share of the prior's strength under which
    the best split was found.
    """
    assert prior.structure is not None
    (slots, size), d, dtype = prior.moments.shape, data.n_features, data.rows.dtype
    used, tied = prior.copies > 0, prior.structure.tied
    m, roster = used.sum(dtype=jnp.int32), roster_of(fit, data)
    no = jnp.zeros((), bool)
    unconstrained = prior._replace(structure=prior.structure._replace(tied=no, diagonal=no))
    free = update(unconstrained, statistics)
    scatters = jnp.where(used[:, None], scatter_of(free.moments, d), 0)
    # One more factorisation whitens the fit's covariances, pooled.
    roots = inverse_root(jnp.concatenate([free.moments, scatters.sum(0).at[0].set(1)[None]]), d)
    own = jnp.sqrt(free.shapes)[:, None, None] * roots[:-1, 1:]
    common = roots[-1, 1:] * jnp.sqrt(data.n_rows)
    scatters, shapes = jnp.where(tied, scatters, 0), jnp.where(used & tied, free.shapes, 0)
    columns = jnp.pad(data.frame.colour / data.frame.deviations[:, None], ((0, 0), (1, 0)))

    noise = philox.uniform(philox.fold_in(key, m), (slots, N_AXES * d + 1))
    weak = np.arange(N_CUTS) == N_CUTS - 1
    strengths = jnp.where(weak, 1 / jnp.maximum(prior.shapes[0], 1), 1)
    pairs = Natural(
        prior.counts[:2],
        strengths[:, None] * prior.shapes[None, :2],
        strengths[:, None, None] * prior.moments[None, :2],
        jnp.ones(2, dtype),
        prior.structure,
    )
    g = jnp.where(used, log_component_priors(fit, prior), -jnp.inf)
    added = d + 1 + covariance_parameters(prior.structure.diagonal, prior.structure.spherical, d)

    def window(blocks: Array) -> Array:
        return blocks[: rules.VIEW_BLOCKS].swapaxes(0, 1).reshape(blocks.shape[1], -1)

    def try_parent(k: Array, found: tuple[Data, Array, Array]) -> tuple[Data, Array, Array]:
        rows, weights = members_of(k, fit, roster, data, found[0])
        far = jnp.where(weights.shares > 0.5, weights.distances, -1).argmax()
        block, place = jnp.divmod(far, weights.shares.shape[1])
        view = View(window(rows.rows), columns, common)
        member = (window(weights.shares[:, None]) * window(weights.scales[:, None]))[0]
        cuts = cuts_of(own[k], member, rows.rows[block, :, place], view, tied, noise[k], size)
        others = Pool(scatters.sum(0) - scatters[k], shapes.sum() - shapes[k])
        halves, value = _split(cuts, rows, weights, others, pairs)
        whole = Components(jnp.zeros(1, dtype), fit.maps[k][None])
        gain = value - _as_one(whole, halves[0].sum(0), others) - g[k]
        # A weaker prior leaves out part of the g of the parent, and of the doubled component on H.
        gain += (1 - strengths) * (g[k] + g.max()) - jnp.where(weak, rules.WEAK_TOLL * added, 0)
        gain = jnp.where(jnp.isfinite(gain) & (counts_of(halves).min(1) >= fewest), gain, -jnp.inf)
        return rows, found[1].at[k].set(halves), found[2].at[k].set(gain)

    room = data._replace(only_block=None, n_blocks=jnp.int32(0))
    nothing = jnp.zeros((slots, N_CUTS, 2, size + 1), dtype)
    start = room, nothing, jnp.full((slots, N_CUTS), -jnp.inf, dtype)
    _, halves, gains = lax.fori_loop(jnp.int32(0), m, try_parent, start)
    starts = _distinct(statistics, halves[..., -statistics.shape[1] :], gains, m, count)
    return starts, strengths[gains.argmax() % N_CUTS]


def _distinct(parents: Array, halves: Array, gains: Array, new: Array, count: int) -> Array:
    """The best splits that differ. Failing those, the new component is left empty."""
    slot = jnp.arange(len(parents), dtype=jnp.int32)[:, None]

    def pick(gains: Array, _: None) -> tuple[Array, Array]:
        k, cut = jnp.divmod(gains.argmax().astype(jnp.int32), N_CUTS)
        old, young = halves[k, cut]
        split = jnp.where(slot == k, old[None], jnp.where(slot == new, young[None], parents))
        same = (slot == k) & (gains > gains.max() - rules.SAME_GAIN)
        return jnp.where(same, -jnp.inf, gains), jnp.where(gains.max() > -jnp.inf, split, parents)

    return lax.scan(pick, gains, length=count)[1]
