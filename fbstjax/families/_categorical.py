"""Latent classes: columns of categories, which are independent within a component."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax._errors import InputError, check_sizes
from fbstjax.families._exponential import ExponentialFamily
from fbstjax.families._rows import Values


@dataclass(frozen=True)
class Categorical(ExponentialFamily):
    """Cells are codes from 0. The values are the probabilities of each column's levels in turn.

    Under the prior each column's are Dirichlet(1 + the imaginary row's shares of its levels).
    """

    n_levels: tuple[int, ...]

    @property
    def n_parameters(self) -> int:
        return sum(self.n_levels) - len(self.n_levels)

    @property
    def n_values(self) -> int:
        return sum(self.n_levels)

    @property
    def _grid(self) -> np.ndarray:
        """Which levels each column has."""
        return np.arange(max(self.n_levels, default=1))[None] < np.c_[self.n_levels].reshape(-1, 1)

    def _shares(self, amounts: Array) -> Values:
        return amounts / self.unflattened(amounts).sum(1)[np.nonzero(self._grid)[0]]

    def unflattened(self, values: Values) -> Array:
        """Shape (columns, most levels), with zeros past a column's last."""
        places = np.where(self._grid, self._grid.cumsum().reshape(self._grid.shape), 0)
        return values.__array_namespace__().pad(values, (1, 0))[places]

    def is_possible(self, x: Array) -> Array:
        return (x >= 0) & (x % 1 == 0) & (x < jnp.broadcast_to(np.array(self.n_levels), x.shape))

    def features(self, row: Array) -> Array:
        columns, levels = np.nonzero(self._grid)
        return (row[columns] == levels.astype(row.dtype)).astype(row.dtype)

    def coefficients(self, values: Values) -> Array:
        return jnp.log(values.clip(1e-30))

    def peak(self, sums: Array) -> Values:
        return self._shares(sums.clip(1e-20))  # EM's momentum may overshoot zero.

    def shapes(self, sums: Array) -> Array:
        return sums.clip(0) + 1

    def drawn(self, sums: Array, log_gammas: Array, normals: Array) -> Values:
        return self._shares(jnp.exp(log_gammas))

    def simulate(self, key: Array, values: Values, row: Array) -> Array:
        running = self.unflattened(values).cumsum(1)
        uniform = jax.random.uniform(key, (len(row), 1), row.dtype)
        return (running < uniform * running[:, -1:]).sum(1).astype(row.dtype)


def categorical(n_levels: Sequence[int]) -> Categorical:
    """Latent classes for the pure calls, whose shapes cannot depend on the data.

    Column j of x holds the codes 0 to `n_levels[j]` − 1. A result's `parameters` have shape
    (components, columns, most levels). The eager calls take `family="categorical"`.
    """
    if not np.iterable(n_levels) or not len(n_levels):
        raise InputError(f"n_levels must list each column's number of levels, not {n_levels!r}")
    for count in n_levels:
        check_sizes(n_levels=(count, 1))
    return Categorical(tuple(map(int, n_levels)), n_columns=len(n_levels))
