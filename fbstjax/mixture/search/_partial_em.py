"""The best ways to add a component, by partial EM (Ueda and others, 2000) from every cut.

Only the two halves of one component move, and they share its rows. A step then needs a single
score on Φ, their log odds, so it costs what one component of a whole EM step does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import dot, roomy_dot
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    coefficients,
    log_component_priors,
    log_prior,
    mode,
    quadratic_terms,
    update,
)
from fbstjax.mixture.model._covariance import Pool, covariance_parameters
from fbstjax.mixture.model._data import Block, Data, stack_blocks, sum_blocks
from fbstjax.mixture.model._moments import counts_of, inverse_root, scatter_of
from fbstjax.mixture.search._cuts import N_AXES, N_CUTS, View, cuts_of

PARTIAL_STEPS = 10
MOMENTUM = 0.6
VIEW_BLOCKS = 4
"""Cuts are chosen on this many blocks of rows, and then refined on all."""
SAME_SPLIT = 0.1
"""Two splits are one when their counts and sums differ by less than this share."""


WEAK_TOLL = 2
"""The last cut runs under a prior worth one row, and pays this for each parameter that it adds.

A strong prior would hide the split of one of many equal components that each hold several groups.
"""
_BY_CUT: Any = Natural(None, 0, 0, None, None)  # type: ignore[arg-type]


class _Halves(NamedTuple):
    """The state of partial EM, for each cut."""

    odds: Array  # (cuts, K): the score for the next step
    plain: Array  # the same without momentum
    moved: Array  # (cuts, K): the statistics of the new half
    components: Components  # (cuts, 2)


def _split(
    cuts: Array, member: Array, parent: Array, others: Pool, pairs: Natural, data: Data
) -> tuple[Array, Array]:
    """For each cut of one component, the statistics of the new half and its part of log f."""
    size, dtype = data.n_terms, parent.dtype

    def halves(moved: Array) -> Components:
        def one(moved: Array, pair: Natural) -> Components:
            return mode(update(pair, jnp.stack([parent - moved, moved]), others))

        return jax.vmap(one, (0, _BY_CUT))(moved, pairs)

    def step(index: Array, state: _Halves) -> _Halves:
        def visit(block: Block, at: ArrayLike) -> Array:
            odds = roomy_dot(state.odds, block.features).astype(jnp.float32)
            return block.sums((member[at][None] * (0.5 + jnp.tanh(odds / 2) / 2)).astype(dtype))

        moved = sum_blocks(visit, data)
        components = halves(moved)
        both = jax.vmap(coefficients, (0, None))(components, size)
        plain = both[:, 1] - both[:, 0]
        push = jnp.where(index > 0, MOMENTUM, 0).astype(dtype)
        return _Halves(plain + push * (plain - state.plain), plain, moved, components)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(halves, cuts))
    last = lax.fori_loop(0, PARTIAL_STEPS, step, _Halves(1e3 * cuts, cuts, cuts, zeros))

    def gained(block: Block, at: ArrayLike) -> Array:
        odds = roomy_dot(last.plain, block.features)
        tail = jnp.log(1 + jnp.exp(-jnp.abs(odds).astype(jnp.float32))).astype(dtype)
        return dot(jnp.maximum(odds, 0) + tail, member[at].astype(dtype))

    def rest(components: Components, pair: Natural) -> Array:
        old = Components(*(field[:1] for field in components))
        pooled = others.shape * old.log_roots + dot(quadratic_terms(old, size), others.scatter)
        return (dot(coefficients(old, size), parent) + pooled)[0] + log_prior(components, pair)

    return last.moved, sum_blocks(gained, data) + jax.vmap(rest, (0, _BY_CUT))(
        last.components, pairs
    )


def best_splits(
    key: Array, data: Data, prior: Natural, fit: Components, count: int
) -> tuple[Array, Array]:
    """Statistics of shape (count, slots, K), with one component more than `prior.copies` uses.

    Also gives the share of the prior's strength under which the best was found.
    """
    assert prior.structure is not None
    (slots, size), d, dtype = prior.moments.shape, data.n_features, data.rows.dtype
    used, tied = prior.copies > 0, prior.structure.tied
    m = used.sum(dtype=jnp.int32)
    linear = coefficients(fit, size)

    def weigh(block: Block, _: ArrayLike) -> Array:
        joint = dot(linear, block.features)
        top = joint.max(0, keepdims=True)
        odds = jnp.exp((joint - top).astype(jnp.float32))
        members = odds / odds.sum(0, keepdims=True) * block.features[:1].astype(jnp.float32)
        return jnp.concatenate([members, top.astype(jnp.float32)])

    weighed = stack_blocks(weigh, data)
    members, heights = weighed[:, :-1], weighed[:, -1]
    parents = sum_blocks(lambda block, at: block.sums(members[at].astype(dtype)), data)
    no = jnp.zeros((), bool)
    unconstrained = prior._replace(structure=prior.structure._replace(tied=no, diagonal=no))
    free = update(unconstrained, parents)
    scatters = jnp.where((used & tied)[:, None], scatter_of(free.moments, d), 0)
    shapes = jnp.where(used & tied, free.shapes, 0)
    # One more factorisation whitens the fit's covariances, pooled.
    pooled = jnp.where(used[:, None], scatter_of(free.moments, d), 0).sum(0).at[0].set(1)
    roots = inverse_root(jnp.concatenate([free.moments, pooled[None]]), d)[:, 1:]
    own = jnp.sqrt(free.shapes)[:, None, None] * roots[:-1]

    def window(blocks: Array) -> Array:
        return blocks[:VIEW_BLOCKS].swapaxes(0, 1).reshape(blocks.shape[1], -1)

    colour = data.frame.colour / jnp.abs(data.frame.colour).max(1, keepdims=True)
    columns = colour * lax.rsqrt(jnp.square(colour).sum(1, keepdims=True))
    view = View(
        window(data.rows), jnp.pad(columns, ((0, 0), (1, 0))), roots[-1] * jnp.sqrt(data.n_rows)
    )
    seen = window(members)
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

    def try_parent(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        member = members[:, k]
        block, row = jnp.divmod(jnp.where(member > 0.5, heights, jnp.inf).argmin(), member.shape[1])
        cuts = cuts_of(own[k], seen[k], data.rows[block, :, row], view, tied, noise[k], size)
        others = Pool(scatters.sum(0) - scatters[k], shapes.sum() - shapes[k])
        moved, value = _split(cuts, member, parents[k], others, pairs, data)
        # The same part of log f at the mode of the whole component, less a constant.
        shape, rows = free.shapes[k] + others.shape, counts_of(parents)[k]
        before = shape * (fit.log_roots[k] - d / 2) - rows * d * float(np.log(2 * np.pi)) / 2
        # A weaker prior leaves out part of the g of the parent, and of the doubled component on H.
        value += (1 - strengths) * (g[k] + g.max()) - jnp.where(weak, WEAK_TOLL * added, 0)
        gain = jnp.where(jnp.isfinite(value), value - before, -jnp.inf)
        return found[0].at[k].set(moved), found[1].at[k].set(gain)

    nothing = jnp.zeros((slots, N_CUTS, size), dtype), jnp.full((slots, N_CUTS), -jnp.inf, dtype)
    moved, gains = lax.fori_loop(0, m, try_parent, nothing)
    return _distinct(parents, moved, gains, m, d, count), strengths[gains.argmax() % N_CUTS]


def _distinct(parents: Array, moved: Array, gains: Array, new: Array, d: int, count: int) -> Array:
    """The best splits that differ. Failing those, the new component is left empty."""
    slot = jnp.arange(len(parents))

    def pick(gains: Array, _: None) -> tuple[Array, Array]:
        k, cut = jnp.divmod(gains.argmax(), N_CUTS)
        half = jnp.where(gains.max() > -jnp.inf, moved[k, cut], 0)
        lead = moved[k, :, : d + 1]
        apart = jnp.minimum(
            *(jnp.abs(lead - side[None, : d + 1]).max(1) for side in (half, parents[k] - half))
        )
        same = apart <= SAME_SPLIT * jnp.minimum(half[0], parents[k, 0] - half[0])
        change = (slot == new).astype(half.dtype) - (slot == k).astype(half.dtype)
        left = jnp.where((slot == k)[:, None] & same[None], -jnp.inf, gains)
        return left.at[k, cut].set(-jnp.inf), parents + change[:, None] * half[None]

    return lax.scan(pick, gains, length=count)[1]
