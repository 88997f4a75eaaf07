"""Starts for one component more: split each component of a fit in several ways, or start afresh.

This is the search of the released priors with full covariances. The others use partial EM.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbstjax.core import _philox as philox
from fbstjax.core._linalg import dot, inverse_cholesky, unpack
from fbstjax.mixture.model._conjugate import Natural, coefficients
from fbstjax.mixture.model._data import Data, features_of, sample_rows
from fbstjax.mixture.search._cuts import CROWD_CANDIDATES, CROWD_RADIUS, PURSUIT_STEPS, most_crowded
from fbstjax.mixture.search._multistart import Modes, Starts
from fbstjax.mixture.search._partial_em import best_splits
from fbstjax.mixture.search._starts import FRESH, SPLITS, listed

AXES = ("width", "kurtosis", "kurtosis", "skew", "random", "random")
CUTS = (0.0, 0.0, 0.0, 0.7, 0.0, 1.0)
"""Where each direction of `_directions` is cut, in standard deviations."""


def _directions(z: Array, x: Array, share: Array, noise: Array) -> Array:
    """The widest axis by power iteration; two of extreme kurtosis and one of skew, by FastICA's
    fixed points v ← E[z (v·z)³] − 3v and v ← E[z (v·z)²]; and two left random."""
    widest, kurtic, skewed = (
        np.array(AXES)[:, None] == name for name in ("width", "kurtosis", "skew")
    )
    cross = dot(z * share[None], x.T)
    width = dot(cross, cross.T)

    def unit(v: Array) -> Array:
        return v * lax.rsqrt(jnp.square(v).sum(1, keepdims=True) + 1e-30)

    def pursue(_: Array, v: Array) -> Array:
        along = dot(v, z)
        pull = dot(share[None] * along * along * jnp.where(skewed, 1, along), z.T)
        moved = jnp.where(widest, dot(v, width), jnp.where(skewed, pull, pull - 3 * v))
        return unit(jnp.where(widest | kurtic | skewed, moved, v))

    return lax.fori_loop(0, PURSUIT_STEPS, pursue, unit(noise))


def _crowd(z: Array, member: Array, lottery: Array) -> Array:
    """The rows round the point where they crowd most, beyond what one normal would give."""
    centres = z.T[lax.top_k(member * lottery, min(CROWD_CANDIDATES, z.shape[1]))[1]]
    best, distances = most_crowded(centres, z, member)
    return distances[best] < CROWD_RADIUS * z.shape[0]


def _children(member: Array, statistics: Array, noise: Array, rows: Array, lottery: Array) -> Array:
    """For one component, each row's share in the new component under each of the SPLITS ways."""
    z = jnp.sqrt(statistics[0]) * dot(inverse_cholesky(unpack(statistics))[1:], rows)
    along = dot(_directions(z, rows[1:], member / statistics[0], noise), z)
    halves = along > np.asarray(CUTS, z.dtype)[:, None]
    core = jnp.square(z).sum(0) < 0.7 * z.shape[0]
    return jnp.concatenate([halves, core[None], _crowd(z, member, lottery)[None]]) * member[None]


def _fresh(rows: Array, picks: Array, copies: Array) -> Array:
    """Each row's membership of the nearest of some random rows."""
    seeds = rows.T[picks]
    distances = jnp.square(seeds).sum(1, keepdims=True) - 2 * dot(seeds, rows)
    nearest = jnp.where(copies[:, None] > 0, distances, jnp.inf).argmin(0)
    return (nearest[None] == jnp.arange(copies.shape[0])[:, None]).astype(rows.dtype)


def _by_partial_em(key: Array, data: Data, prior: Natural, fit: Modes) -> Starts:
    copies = fit.copies[0] + (jnp.arange(len(prior.copies)) == (fit.copies[0] > 0).sum())
    splits, _ = best_splits(
        key, data, prior._replace(copies=fit.copies[0]), fit.statistics[0], fit.components(prior), 7
    )
    return listed(jnp.concatenate([fit.statistics[:1], splits]), copies, 1 + len(splits))


@jax.jit
def grow(key: Array, data: Data, prior: Natural, fit: Modes) -> Starts:
    """Starts with one component more than the best of `fit`."""
    if prior.structure is not None:
        return _by_partial_em(key, data, prior, fit)
    rows = sample_rows(data)
    features = features_of(rows, None, data)
    m, d, n = prior.copies.shape[0], data.n_features, rows.shape[1]
    size = fit.copies[0].sum().astype(jnp.int32)
    new = jnp.arange(m) == size
    copies = fit.copies[0] + new

    ends = np.cumsum([n, FRESH * m, (m - 1) * len(CUTS) * d])
    uniform = philox.uniform(philox.fold_in(key, size), (int(ends[-1]),)).astype(rows.dtype)
    lottery, picks, noise = jnp.split(uniform, ends[:-1])

    members = (
        jax.nn.softmax(dot(coefficients(fit.components(prior), data.n_terms), features), axis=0)
        * rows[:1]
    )
    parents = dot(members, features.T)
    children = jax.vmap(_children, (0, 0, 0, None, None))(
        members[:-1], parents[:-1], noise.reshape(m - 1, -1, d) - 0.5, rows, lottery
    )
    moved = dot(children.reshape(-1, n), features.T)
    source = np.repeat(np.eye(m - 1, m, dtype=rows.dtype), SPLITS, axis=0)
    splits = parents[None] + (new[None] - source)[..., None] * moved[:, None]

    picks = (picks.reshape(FRESH, m) * data.rows[0, 0].sum()).astype(jnp.int32)
    fresh = jax.vmap(_fresh, (None, 0, None))(rows, picks, copies)
    fresh = dot(fresh.reshape(-1, n), features.T).reshape(FRESH, m, -1)
    # Leaving the new component empty always gives a start that works under a proper prior.
    statistics = jnp.concatenate([parents[None], fresh, splits]) * (data.n_rows / rows[0].sum())
    return listed(statistics, copies, 1 + FRESH + SPLITS * size, rough=True)
