"""The best ways to add a component, by partial EM (Ueda and others, 2000) from every cut.

Only the two halves of one component move, and they share its rows. For normal components a step
then needs a single score on Φ, their log odds, and costs what one component of a whole step does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import dot, put, roomy_dot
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
from fbstjax.mixture.model._tails import expected_scales, log_kernel
from fbstjax.mixture.search._cuts import N_AXES, N_CUTS, View, cuts_of
from fbstjax.mixture.search._members import Weights, members_of, roster_of

_BY_CUT: Any = Natural(None, 0, 0, None, None)  # type: ignore[arg-type]


class _Halves(NamedTuple):
    """The state of partial EM, for each cut."""

    ahead: Array  # (cuts, 2, 1 + K): the scores for the next step
    plain: Array  # the same without momentum
    statistics: Array  # (cuts, 2, 1 + K)
    components: Components  # (cuts, 2)


def _scores(components: Components, size: int) -> Array:
    """Each component's log height, and the coefficients of −½ its squared distance on Φ."""
    return with_counts(log_heights(components), quadratic_terms(components, size))


def _joint(scores: Array, block: Block, rows: Data) -> tuple[Array, Array]:
    """Each row's log joint and distance, with the leading axes of `scores`."""
    flat = scores.reshape(-1, scores.shape[-1])
    distances = jnp.maximum(roomy_dot(-2 * flat[:, 1:], block.features), 0)
    kernel = -distances / 2
    if rows.tails is not None:
        kernel = log_kernel(rows.tails, distances, rows.n_features)
    shape = *scores.shape[:-1], -1
    return (flat[:, :1] + kernel).reshape(shape), distances.reshape(shape)


def _share(odds: Array) -> Array:
    return 0.5 + jnp.tanh(odds.astype(jnp.float32) / 2) / 2


def _split(
    cuts: Array, whole: Components, rows: Data, weights: Weights, others: Pool, pairs: Natural
) -> tuple[Array, Array]:
    """For each cut of one component, the statistics of both halves, and what they add to log f.

    That leaves out the g of the `whole` component.
    """
    size, dtype, d = rows.n_terms, cuts.dtype, rows.n_features

    def sums(shares: Array, scales: Array, block: Block) -> Array:
        counts, weighted = shares.sum(1).astype(dtype), shares.astype(dtype) * scales.astype(dtype)
        return with_counts(counts, block.sums(weighted))

    def own(at: ArrayLike) -> tuple[Array, Array]:
        return weights.shares[at][None], weights.scales[at][None]

    parent = sum_blocks(lambda block, at: sums(*own(at), block), rows)

    def by_one_score(scores: Array) -> Array:
        linear = scores[:, 1] - scores[:, 0]
        linear = linear[:, 1:].at[:, 0].add(linear[:, 0])

        def visit(block: Block, at: ArrayLike) -> Array:
            member, scales = own(at)
            return sums(member * _share(roomy_dot(linear, block.features)), scales, block)

        moved = sum_blocks(visit, rows)
        return jnp.stack([parent - moved, moved], axis=1)

    def by_distances(scores: Array) -> Array:
        def visit(block: Block, at: ArrayLike) -> Array:
            assert rows.tails is not None
            joint, distances = _joint(scores, block, rows)
            odds = (joint[:, 1:] - joint[:, :1]) * np.array([-1, 1], dtype)[None, :, None]
            shares = _share(odds).reshape(2 * N_CUTS, -1) * own(at)[0]
            scales = expected_scales(rows.tails, distances.reshape(shares.shape), d)
            return sums(shares, scales, block)

        return sum_blocks(visit, rows).reshape(scores.shape)

    def step(index: Array, state: _Halves) -> _Halves:
        if rows.tails is None:
            statistics = by_one_score(state.ahead)
        else:
            heavy = (rows.tails.inverse > 0) & (index > 0)
            statistics = lax.cond(heavy, by_distances, by_one_score, state.ahead)
        components = jax.vmap(lambda s, pair: mode(update(pair, s, others)), (0, _BY_CUT))(
            statistics, pairs
        )
        plain = jax.vmap(_scores, (0, None))(components, size)
        push = jnp.where(index > 0, rules.PARTIAL_MOMENTUM, 0).astype(dtype)
        return _Halves(plain + push * (plain - state.plain), plain, statistics, components)

    hard = jnp.pad(1e3 * cuts[:, None], ((0, 0), (1, 0), (1, 0)))
    unset = Components(jnp.zeros((N_CUTS, 2), dtype), jnp.zeros((N_CUTS, 2, d, d + 1), dtype))
    last = lax.fori_loop(0, rules.PARTIAL_STEPS, step, _Halves(hard, hard, hard, unset))
    scores = jnp.concatenate([last.plain[:, 0], last.plain[:, 1], _scores(whole, size)])

    def gained(block: Block, at: ArrayLike) -> Array:
        old, young, before = jnp.split(_joint(scores, block, rows)[0], [N_CUTS, 2 * N_CUTS])
        tail = jnp.log(1 + jnp.exp(-jnp.abs(young - old).astype(jnp.float32))).astype(dtype)
        return dot(jnp.maximum(old, young) + tail - before, weights.shares[at].astype(dtype))

    # A tied covariance also changes the fit of the other components.
    roots = last.components.log_roots[:, 0] - whole.log_roots
    rest = others.shape * roots + dot(scores[:N_CUTS, 1:] - scores[-1:, 1:], others.scatter)
    priors = jax.vmap(log_prior, (0, _BY_CUT))(last.components, pairs)
    return last.statistics, sum_blocks(gained, rows) + rest + priors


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
        whole = Components(jnp.zeros(1, dtype), fit.maps[k][None])
        halves, gain = _split(cuts, whole, rows, weights, others, pairs)
        gain -= g[k]
        # A weaker prior leaves out part of the g of the parent, and of the doubled component on H.
        gain += (1 - strengths) * (g[k] + g.max()) - jnp.where(weak, rules.WEAK_TOLL * added, 0)
        gain = jnp.where(jnp.isfinite(gain) & (counts_of(halves).min(1) >= fewest), gain, -jnp.inf)
        return rows, put(found[1], k, halves), put(found[2], k, gain)

    room = data._replace(only_block=None, n_blocks=jnp.int32(0))
    nothing = jnp.zeros((slots, N_CUTS, 2, size + 1), dtype)
    start = room, nothing, jnp.full((slots, N_CUTS), -jnp.inf, dtype)
    _, halves, gains = lax.fori_loop(jnp.int32(0), m, try_parent, start)
    starts = _distinct(statistics, halves[..., -statistics.shape[1] :], gains, m, count)
    return starts, strengths[gains.argmax() % N_CUTS]


def _distinct(parents: Array, halves: Array, gains: Array, new: Array, count: int) -> Array:
    """The best splits that differ. Failing those, the new component is left empty.

    Cuts of one component often end in one mode, so the last split is of another if it can be.
    """
    slot = jnp.arange(len(parents), dtype=jnp.int32)[:, None]
    elsewhere = slot != gains.argmax().astype(jnp.int32) // N_CUTS

    def pick(gains: Array, last: Array) -> tuple[Array, Array]:
        others = jnp.where(elsewhere, gains, -jnp.inf)
        gains = jnp.where(last & (others.max() > -jnp.inf), others, gains)
        k, cut = jnp.divmod(gains.argmax().astype(jnp.int32), N_CUTS)
        old, young = halves[k, cut]
        split = jnp.where(slot == k, old[None], jnp.where(slot == new, young[None], parents))
        same = (slot == k) & (gains > gains.max() - rules.SAME_GAIN)
        return jnp.where(same, -jnp.inf, gains), jnp.where(gains.max() > -jnp.inf, split, parents)

    return lax.scan(pick, gains, np.arange(count) == max(count - 1, 1))[1]
