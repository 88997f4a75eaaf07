"""Covariance structures. Each is the one posterior f, restricted to a subspace of the precisions.

On a subspace f stays conjugate: the scatter matrices are projected onto it, and the degrees of
freedom add up. The flags are traced, so that one compiled program serves every structure.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax._errors import InputError
from fbstjax.core._linalg import dot
from fbstjax.gaussian.model._moments import pairs, scatter_of


class Kind(NamedTuple):
    """What a structure constrains, and how to say so."""

    tied: bool
    diagonal: bool
    spherical: bool
    words: str

    def within(self, other: "Kind") -> bool:
        """Whether every mixture of this structure is also one of the other."""
        return all(mine >= theirs for mine, theirs in zip(self[:3], other[:3], strict=True))


KINDS = {
    "full": Kind(False, False, False, "each component has its own covariance"),
    "tied": Kind(True, False, False, "the components share one covariance"),
    "diagonal": Kind(False, True, False, "each component has its own variances, no correlations"),
    "tied_diagonal": Kind(True, True, False, "the components share variances, no correlations"),
    "spherical": Kind(False, True, True, "each component has one variance for all columns"),
    "tied_spherical": Kind(True, True, True, "one variance for all components and columns"),
}


class Structure(NamedTuple):
    """A structure in the coordinates of one dataset."""

    tied: Array
    diagonal: Array
    spherical: Array
    read: Array  # (K, d): from a packed scatter to its variances along the user's columns
    write: Array  # (d, K): and back, with no correlation between those columns


class Pool(NamedTuple):
    """What further components add to a tied covariance."""

    scatter: Array  # (K,)
    shape: Array


def check_covariance(name: Any, *also: str) -> str:
    if not isinstance(name, str) or name not in (*KINDS, *also):
        raise InputError(f"covariance must be one of {', '.join((*KINDS, *also))}, not {name!r}")
    return name


def structure_in(name: str, colour: Array, whiten: Array, size: int) -> Structure:
    """A named structure for whitened moments of `size` terms."""
    unit = abs(colour).max()
    left, right = pairs(len(colour), size)
    # Rows of `out` are the user's columns, and rows of `back` their images; term 0 is no product.
    out, back = (jnp.pad(matrix, ((0, 0), (1, 0))) for matrix in (colour / unit, whiten.T * unit))
    twice = np.where(left == right, 1, 2).astype(colour.dtype)[None]
    tied, diagonal, spherical = (jnp.asarray(flag) for flag in KINDS[name][:3])
    read, write = (twice * out[:, left] * out[:, right]).T, back[:, left] * back[:, right]
    return Structure(tied, diagonal, spherical, read, write)


def covariance_parameters(diagonal: Any, spherical: Any, d: int) -> Any:
    """The free entries of one covariance matrix."""
    return d * (d + 1) // 2 - diagonal * (d * (d - 1) // 2) - spherical * (d - 1)


def n_parameters(n_components: Any, n_features: Any, covariance: str = "full") -> Any:
    """The dimension of a mixture's parameter space."""
    kind = KINDS[covariance]
    each = covariance_parameters(kind.diagonal, kind.spherical, n_features)
    return n_components * (n_features + 1) - 1 + (1 if kind.tied else n_components) * each


def project(
    structure: Structure, moments: Array, shapes: Array, used: Array, others: Pool | None = None
) -> tuple[Array, Array]:
    """A posterior's moments and shapes, such that the unconstrained mode obeys the structure."""
    own = scatter_of(moments, structure.read.shape[1])
    pool = Pool(jnp.where(used[:, None], own, 0).sum(0), jnp.where(used, shapes, 0).sum())
    if others is not None:
        pool = Pool(pool.scatter + others.scatter, pool.shape + others.shape)
    scatter = jnp.where(structure.tied, pool.scatter[None], own)
    variances = dot(scatter, structure.read)
    variances = jnp.where(structure.spherical, variances.mean(1, keepdims=True), variances)
    scatter = jnp.where(structure.diagonal, dot(variances, structure.write), scatter)
    return moments - own + scatter, jnp.where(structure.tied, pool.shape, shapes)


def bartlett_degrees(structure: Structure | None, shapes: Array, used: Array, d: int) -> Array:
    """The degrees of freedom on the diagonal of Bartlett's factor, from projected shapes."""
    rising = np.arange(1, d + 1, dtype=shapes.dtype)[None]
    if structure is None:
        return shapes[:, None] + rising
    # Each mean that is integrated out takes one degree from the covariance that it belongs to.
    left = (shapes - jnp.where(structure.tied, used.sum(dtype=shapes.dtype), 1))[:, None]
    plain = left + 1 + jnp.where(structure.diagonal, 1, rising)
    return jnp.where(structure.spherical, d * left + 2, plain)


def share_bartlett(structure: Structure, chi: Array, below: Array) -> tuple[Array, Array]:
    """Bartlett's diagonal (m, d) and the entries below it, as the structure constrains them."""
    chi = jnp.where(structure.spherical, chi[:, :1] / chi.shape[1] ** 0.5, chi)
    chi, below = (jnp.where(structure.tied, part[:1], part) for part in (chi, below))
    return chi, jnp.where(structure.diagonal, 0, below)
