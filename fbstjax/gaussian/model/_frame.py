"""The map that whitens a dataset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbstjax.core._linalg import (
    diagonal,
    dot,
    inverse_cholesky,
    invert_lower,
)


class Frame(NamedTuple):
    """The affine map to whitened coordinates, x ↦ whiten·(x − centre), and its inverse."""

    centre: Array
    whiten: Array
    colour: Array

    @property
    def log_volume(self) -> Array:
        """The log volume, in the user's units, of a whitened unit cube."""
        return jnp.log(diagonal(self.colour)).sum()

    @property
    def deviations(self) -> Array:
        largest = jnp.abs(self.colour).max(1)
        return largest * jnp.sqrt(jnp.square(self.colour / largest[:, None]).sum(1))

    @property
    def axes(self) -> Array:
        """Column j is where one deviation along the user's column j leads."""
        return self.whiten * self.deviations[None]

    @property
    def columns(self) -> Array:
        """The inverse of `axes`."""
        return self.colour / self.deviations[:, None]


def frame_of(x: Array, seen: Array, only_scale: bool) -> Frame:
    counts = seen.sum(0, dtype=x.dtype)
    # Subtracting a value first keeps the sum accurate when the offset dwarfs the spread.
    first = jnp.where(seen, x, -jnp.inf).max(0)
    centre = first + jnp.where(seen, x - first[None], 0).sum(0) / counts
    centred = jnp.where(seen, x - centre[None], 0)
    scale = jnp.abs(centred).max(0)
    scale = jnp.where(scale > 0, scale, 1)
    unit = centred / (scale * jnp.sqrt(counts))[None]
    covariance = dot(unit.T, unit)
    root = inverse_cholesky(jnp.diag(diagonal(covariance)) if only_scale else covariance)
    # Any invertible map would do, so degenerate data is only scaled.
    inflation = jnp.square(diagonal(root)) * diagonal(covariance)
    regular = (inflation * jnp.finfo(x.dtype).eps < 1e-2).all()
    root = jnp.where(regular, root, jnp.eye(x.shape[1], dtype=x.dtype))
    return Frame(centre, root / scale[None], scale[:, None] * invert_lower(root))
