"""Ways to cut one component in two, each as a score on Φ that is positive for the new half."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbstjax._rules import CORE, CROWD_CANDIDATES, CROWD_RADIUS, PURSUIT_STEPS
from fbstjax.core._linalg import dot, roomy_dot
from fbstjax.gaussian.model._conjugate import Components, quadratic_terms

N_CUTS = 8
N_AXES = 6
BY_COLUMN = 4
"""The place among the cuts of that which follows one of the user's columns."""


class Sample(NamedTuple):
    """Some rows, and two ways to measure them. Each map takes [1, x] to d coordinates."""

    rows: Array  # (d + 1, rows)
    columns: Array  # the user's columns, standardised but not whitened
    common: Array  # whitened by the covariance that the components have in common
    observed: Array | None  # (d, rows), if cells can be missing


class Ways(NamedTuple):
    """To cut one component."""

    scores: Array  # (N_CUTS, K)
    axes: Array  # (N_AXES, d + 1)
    column_gain: Array | None  # with missing cells: what its own cells gain from the column's cut


def _unit(v: Array) -> Array:
    return v * lax.rsqrt(jnp.square(v).sum(1, keepdims=True) + 1e-30)


def _pursued_axes(z: Array, share: Array, metrics: Array, noise: Array) -> Array:
    """Unit directions for whitened rows z, by power iteration and by FastICA's fixed point.

    In order: the widest in each of two metrics, one of extreme skew, and three of extreme kurtosis.
    """
    kind = np.arange(N_AXES)[:, None]
    widest, skewed = kind < 2, kind == 2

    def pursue(_: Array, v: Array) -> Array:
        along = roomy_dot(v, z)
        power = jnp.where(widest, along, along * along * jnp.where(skewed, 1, along))
        pull = dot(share[None] * power, z.T)
        stretched = (metrics * pull[:2, None]).sum(2)
        return _unit(jnp.concatenate([stretched, pull[2:3], pull[3:] - 3 * v[3:]]))

    return lax.fori_loop(0, PURSUIT_STEPS, pursue, _unit(noise))


def _two_point_cuts(along: Array, shares: Array) -> tuple[Array, Array]:
    """Where to cut each projection, and how far it is from taking two values only.

    Pearson's kurtosis − skewness² is 1 for two values, which lie either side of half the skewness.
    """
    mean = (along * shares).sum(1, keepdims=True)
    second, third, fourth = (((along - mean) ** k * shares).sum(1) for k in (2, 3, 4))
    second = second + 1e-12
    return mean[:, 0] + third / second / 2, (fourth - third * third / second) / second / second


def _parting_gain(along: Array, member: Array, place: Array) -> Array:
    """The log-likelihood that two normals gain over one, even if each row keeps to its side."""
    sides = jnp.stack([member * (along > place), member * (along <= place), member])
    counts, sums, squares = dot(jnp.stack([along**k for k in range(3)]), sides.T) + 1e-6
    # One more row of the whole's variance keeps tied cells from gaining without bound.
    scatters = squares - sums * sums / counts
    within = (scatters[:2].sum() + scatters[2] / counts[2]) / scatters[2]
    return (counts[:2] * jnp.log(counts[:2] / counts[2])).sum() - counts[2] * jnp.log(within) / 2


def _crowd(z: Array, member: Array, lottery: Array) -> Array:
    """Of some rows, that round which the others crowd most beyond what one normal gives."""
    # Systematic sampling: cheaper than a sort, and rows are in no order that matters.
    steps = (np.arange(CROWD_CANDIDATES, dtype=z.dtype) + lottery) / CROWD_CANDIDATES
    picks = jnp.searchsorted(jnp.cumsum(member), steps * member.sum(), method="compare_all")
    centres, bandwidth = z.T.at[picks].get(mode="clip"), CROWD_RADIUS / 3 * len(z)
    radii = jnp.square(centres).sum(1)
    distances = radii[:, None] - 2 * roomy_dot(centres, z) + jnp.square(z).sum(0)[None]
    seen = dot(jnp.exp(-distances / (2 * bandwidth)), member)
    volume = (bandwidth / (1 + bandwidth)) ** (len(z) / 2)
    expected = 1 + member.sum() * volume * jnp.exp(-radii / (2 + 2 * bandwidth))
    return centres[((seen - expected) * lax.rsqrt(expected)).argmax()]


def cuts_of(
    own: Array, member: Array, farthest: Array, sample: Sample, tied: Array, noise: Array, size: int
) -> Ways:
    """For the component that the map `own` whitens.

    Whitening shrinks the direction between two groups to the size of all others, so in many
    columns only the unwhitened principal axis, or a single column, finds it.
    """
    d, dtype = len(own), own.dtype
    z = dot(own, sample.rows).astype(jnp.float32)
    member = member.astype(jnp.float32)
    share = member / (member.sum() + 1e-6)

    def metric(other: Array) -> tuple[Array, Array]:
        # The other coordinates of the rows, regressed on z. No inverse of `own` is needed.
        values = dot(other, sample.rows)
        values = (values - dot(values, share.astype(dtype))[:, None]).astype(jnp.float32)
        cross = dot(values * share[None], z.T)
        return values, dot(cross.T, cross)

    (columns, by_columns), (_, by_common) = metric(sample.columns), metric(sample.common)
    axes = _pursued_axes(
        z, share, jnp.stack([by_columns, by_common]), noise[:-1].reshape(N_AXES, d) - 0.5
    )
    shares, seen = share[None], sample.observed
    if seen is not None:
        shares = jnp.pad(seen, ((N_AXES, 0), (0, 0)), constant_values=True) * shares
        shares /= shares.sum(1, keepdims=True) + 1e-6
    places, closeness = _two_point_cuts(jnp.concatenate([dot(axes, z), columns]), shares)

    def plane(direction: Array, place: Array) -> Array:
        return direction - jnp.where(np.arange(d + 1)[None] == 0, place[:, None], 0)

    column = closeness[N_AXES:].argmin()
    along_column = sample.columns[column]
    middle = dot(dot(along_column, sample.rows), share.astype(dtype))
    far = dot(own, farthest)
    centre = _crowd(z, member, noise[-1]).astype(dtype)
    planes = plane(
        jnp.concatenate([along_column[None], dot(jnp.stack([far, 2 * centre]), own)]),
        jnp.stack(
            [
                middle + places[N_AXES + column].astype(dtype),
                CORE * jnp.square(far).sum(),
                jnp.square(centre).sum() - CROWD_RADIUS * d,
            ]
        ),
    )
    by_axis = plane(dot(axes.astype(dtype), own), places[:N_AXES].astype(dtype))
    linear = jnp.pad(jnp.concatenate([by_axis, planes]), ((0, 0), (0, size - d - 1)))
    sphere = 2 * quadratic_terms(Components(jnp.zeros(1, dtype), own[None]), size)
    core = sphere.at[:, 0].add(CORE * d)
    # Halves that must share a covariance cannot differ in spread, so they try more axes instead.
    by_spread = jnp.where(tied, linear[4:6], jnp.concatenate([core, sphere + linear[-1:]]))
    scores, gain = jnp.concatenate([linear[:BY_COLUMN], linear[N_AXES:-1], by_spread]), None
    if seen is not None:
        gain = _parting_gain(columns[column], member * seen[column], places[N_AXES + column])
    return Ways(scores, by_axis, gain)
