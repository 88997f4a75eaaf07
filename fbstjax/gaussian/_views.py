"""The data on each scale, and the values that its columns can record."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._compile import light_program
from fbstjax.core._linalg import diagonal, dot, inverse_cholesky
from fbstjax.core._marks import Marks
from fbstjax.gaussian.model._covariance import Structure, structure_in
from fbstjax.gaussian.model._data import Data, Reading, build
from fbstjax.gaussian.model._scale import Scale
from fbstjax.gaussian.model._units import log_offset


class Recording(NamedTuple):
    """The values that each column can record."""

    steps: Array  # if negative, on the log scale
    origin: Array
    low: Array
    high: Array


class View(NamedTuple):
    """The data on one scale."""

    data: Data
    scale: Scale
    structure: Structure
    log_unit: Array  # turns a whitened log-likelihood into the user's; NaN if there is no fit


def is_rating(spans: Any, steps: Any) -> Any:
    """Which columns have so few levels that their ends hold all that lies beyond them."""
    return spans <= (rules.FEW_LEVELS - 0.5) * steps


@light_program
def survey(
    x: Array, n_rows: Array, steps: Array, marks: Marks
) -> tuple[Recording, Array, Array, Array]:
    """The grid, and for each column a floor, whether it can be transformed, and whether to try."""
    seen = (jnp.arange(len(x)) < n_rows)[:, None] & ~jnp.isnan(x) & ~jnp.asarray(marks.censored(x))
    low, high = jnp.where(seen, x, jnp.inf).min(0), jnp.where(seen, x, -jnp.inf).max(0)
    mean = jnp.where(seen, x, 0).sum(0) / seen.sum(0, dtype=x.dtype)
    nearest = jnp.where(seen, jnp.abs(x - mean[None]), jnp.inf).argmin(0)
    rating = jnp.asarray(is_rating(high - low, steps))
    # Replicates must be free to pass a limit.
    below, above = (
        np.False_ if end is None else (jnp.isfinite(end) & seen).any(0) for end in marks[2:]
    )
    ends = jnp.where(rating & ~below, low, -jnp.inf), jnp.where(rating & ~above, high, jnp.inf)
    grid = Recording(steps, jnp.take_along_axis(x, nearest[None], 0)[0], *ends)
    # A zero goes just below the least other value. With no zero the floor is out of the way.
    least = jnp.where(seen & (x > 0), x, jnp.inf).min(0)
    floors = jnp.maximum(jnp.where(low > 0, 1e-6 * least, least), steps / 2)
    possible = (low >= 0) & (high > 0)
    return grid, jnp.where(possible, floors, 1), possible, possible & ~rating


@partial(light_program, static_argnums=(3, 4, 5))
def view_of(
    x: Array, n_rows: Array, reading: Reading, squares_only: bool, most_missing: int, dtype: str
) -> View:
    data = build(x, n_rows, squares_only, reading, most_missing)
    structure = structure_in("full", data.frame.colour, data.frame.whiten, data.n_terms)
    # Only degenerate rows are left with a covariance that is not the identity.
    rows = data.rows[:, 1:]
    scatter = jnp.square(rows).sum((0, 2)) / data.n_rows
    if not squares_only:
        scatter = diagonal(inverse_cholesky(dot(rows, rows.swapaxes(1, 2)).sum(0) / data.n_rows))
    sound = jnp.isfinite(data.moments).all() & ((scatter > 1e-6) & (scatter < 1e6)).all()

    def cast(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    unit = jnp.where(sound, log_offset(data), jnp.nan)
    return jax.tree.map(cast, View(data, reading.scale, structure, unit))._replace(log_unit=unit)
