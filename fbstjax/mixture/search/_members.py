"""The rows of one component, gathered into blocks of their own, since a split is local."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core._linalg import dot
from fbstjax.mixture.kernels._allocation import memberships
from fbstjax.mixture.kernels._gaps import colouring, column_precisions, complete
from fbstjax.mixture.model._conjugate import Components
from fbstjax.mixture.model._data import Data, blocks_in_use, refilled
from fbstjax.mixture.model._tails import expected_scales

LEAST_SHARE = 0.01
"""A row with less of a share in a component plays no part in its split."""


class Roster(NamedTuple):
    """Which rows belong to each component."""

    shares: Array  # (blocks, slots, width)
    places: Array  # (slots, blocks × width): the members' flat positions come first
    counts: Array  # (slots,)


class Weights(NamedTuple):
    """For each gathered row, shape (blocks, width)."""

    shares: Array
    scales: Array  # the expected u of a t row
    distances: Array


def roster_of(fit: Components, data: Data) -> Roster:
    shares = memberships(fit, data)
    capacity, slots, width = shares.shape
    slot, place = jnp.indices((slots, width), jnp.int32)

    def enrol(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        places, counts = state
        kept = shares[block] > LEAST_SHARE
        ranks = counts[:, None] + jnp.cumsum(kept, axis=1, dtype=jnp.int32)
        at = jnp.where(kept, ranks - 1, capacity * width)
        return places.at[slot, at].set(block * width + place, mode="drop"), ranks[:, -1]

    start = jnp.zeros((slots, capacity * width), jnp.int32), jnp.zeros(slots, jnp.int32)
    stop = jnp.asarray(blocks_in_use(data), jnp.int32)
    return Roster(shares, *lax.fori_loop(jnp.int32(0), stop, enrol, start))


def members_of(
    k: Array, fit: Components, roster: Roster, data: Data, room: Data
) -> tuple[Data, Weights]:
    """Component k's rows, written over `room`. A gap takes its conditional mean and variance."""
    width, d, dtype = data.rows.shape[2], data.n_features, data.rows.dtype
    own = Components(*(field[k][None] for field in fit))

    def gather(index: Array) -> tuple[Array, Array | None, Weights]:
        places = lax.dynamic_slice_in_dim(roster.places[k], index * width, width)
        block, place = jnp.divmod(places, width)
        real = (index * width + jnp.arange(width, dtype=jnp.int32) < roster.counts[k])[None]

        def taken(blocks: Array, filler: int = 0) -> Array:
            return jnp.where(real, blocks.at[block, :, place].get(mode="clip").T, filler)

        rows, blur = taken(data.rows), None if data.blur is None else taken(data.blur)
        distances, seen = jnp.square(dot(own.maps[0], rows)).sum(0), jnp.int32(d)
        if data.gaps is not None and blur is not None:
            gaps = taken(data.gaps, d)
            found = complete(own, data, rows, gaps, blur)
            rows = dot(colouring(own)[0], found.residuals[0])
            empty = (gaps[None] == jnp.arange(d, dtype=gaps.dtype)[:, None, None]).any(1)
            blur = jnp.where(empty, 1 / column_precisions(own, data).T, blur)
            distances, seen = found.distances[0], found.seen
        scales = jnp.ones(width, dtype)
        if data.tails is not None:
            scales = expected_scales(data.tails, distances, seen.astype(dtype))
        shares = jnp.where(real[0], roster.shares.at[block, k, place].get(mode="clip"), 0)
        return rows, blur, Weights(shares, scales.astype(jnp.float32), distances)

    return refilled(room, -(-roster.counts[k] // width), gather)
