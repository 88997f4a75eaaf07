"""A fitted mixture of any family, applied to coded rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from fbstjax._errors import InputError
from fbstjax.analysis.classes._design import Design
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._groups import Groups
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._seeds import words_of
from fbstjax.core._compile import light_program, program
from fbstjax.engine._tree import STRAY
from fbstjax.families._rows import RowFamily
from fbstjax.gaussian.model._rows import normalised, scale_of
from fbstjax.gaussian.model._types import Mixture, Model

CHUNK, SLOTS = 1024, 8
"""Rows and components come in multiples of these, so that few programs are compiled."""


@partial(program, static_argnums=0)
def _densities(family: RowFamily, values: Array, units: Array) -> Array:
    return jax.vmap(jax.vmap(family.unit_density, (0, None)), (None, 0))(values, units)


@partial(light_program, static_argnums=0)
def _simulated(family: RowFamily, key: Array, values: Array, units: Array) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), len(units))
    return jax.vmap(family.unit_like)(keys, values, units)


def simulated(family: RowFamily, seed: int, values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A new unit in the place of each, from its own line of `values`."""
    with in_float64():
        return np.asarray(_simulated(family, words_of(seed), values, units))


def log_densities(family: RowFamily, values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Shape (units, components). A unit with no cell has zeros."""
    found, m, size = np.zeros((len(units), len(values))), len(values), -(-CHUNK // units.shape[1])
    family, values = replace(family, repeats=units.shape[1]), values[np.arange(m + -m % SLOTS) % m]
    with in_float64():
        for start in range(0, len(units), size):
            part = units[start : start + size]
            each = _densities(family, values, part[np.arange(size) % len(part)])
            found[start : start + size] = np.asarray(each)[: len(part), :m]
    return np.where(np.isnan(units).all((1, 2))[:, None], 0, found)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassModel:
    """A mixture of a family other than the Gaussian, by falling weight.

    Attributes:
        weights: Shape (m,).
        terms: The names of what describes a component, such as "colour = red" or "slope of age".
        values: Shape (m, terms), in the units of the data.
        log_likelihood: Of the rows that were fitted.
        n_parameters: The free ones.
        normal: A mixed family's normal block, as for the Gaussian. Otherwise None.
    """

    weights: np.ndarray
    terms: tuple[str, ...]
    values: np.ndarray
    log_likelihood: float
    n_parameters: int
    normal: Model | None
    _design: Design
    _numbers: np.ndarray  # (m, numbers): the parameters as the family holds them

    def __repr__(self) -> str:
        return (
            f"ClassModel(weights={self.weights.round(3)}, log_likelihood={self.log_likelihood:.3f})"
        )

    @property
    def parameters(self) -> Any:
        """A custom family's pytree, with a leading axis of components. For the other families,
        a dictionary from each of the `terms` to its values."""
        if (custom := self._design.custom) is None:
            return dict(zip(self.terms, self.values.T, strict=True))
        return jax.tree.map(lambda *each: np.stack(each), *map(custom.unflattened, self._numbers))

    def _only(self, kept: np.ndarray) -> "ClassModel":
        weights, normal = self.weights[kept] / self.weights[kept].sum(), self.normal
        if normal is not None:
            mixture = Mixture(*(field[kept] for field in normal.mixture))
            normal = normal._replace(mixture=mixture._replace(weights=weights))
        fields = {"values": self.values[kept], "_numbers": self._numbers[kept]}
        return replace(self, weights=weights, normal=normal, **fields)  # type: ignore[arg-type]

    def _joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each unit its log joint and whether it has any cell, and for each row its unit."""
        design, m = self._design, len(self.weights)
        units, unit = design.units(x), design.places(x)[0]
        joint = log_densities(design.kernel, self._numbers, units)
        n_seen = (~np.isnan(units).all(2)).sum(1)
        if design.spreads is not None:
            joint -= n_seen[:, None] * np.log(design.spreads[0])
        if self.normal is not None:
            y = x[:, design.measurements]
            even = self.normal._replace(mixture=self.normal.mixture._replace(weights=np.ones(m)))
            joint += _predict.by_chunk(even, y, lambda joint: joint)
            n_seen += ~np.isnan(y).all(1)
        with np.errstate(divide="ignore"):
            joint += np.log(self.weights)
        if not (sound := np.isfinite(joint.max(1, initial=-np.inf))).all():
            cause = (
                "a log density of NaN" if np.isnan(joint).any() else "no density in any component"
            )
            raise InputError(f"the row at index {sound[unit].argmin()} has {cause}")
        return joint, n_seen > 0, unit

    def _log_densities(self, x: np.ndarray) -> np.ndarray:
        joint, _, unit = self._joint(x)
        return (np.logaddexp.reduce(joint, axis=1) / np.bincount(unit))[unit]

    def _simulate(self, seed: int, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New rows in the place of some coded ones, with no gap, and their components."""
        design, rng, x = self._design, np.random.default_rng(seed), like.copy()
        units, places = design.units(x), design.places(x)
        labels = rng.choice(len(self.weights), len(units), p=self.weights)
        cells = simulated(design.kernel, seed, self._numbers[labels], units)
        cells, labels = cells[places], labels[places[0]]
        if design.centres is not None and design.spreads is not None:
            x[:, len(design.columns) - 1] = design.centres[0] + design.spreads[0] * cells[:, 0]
        elif self.normal is None:
            x[:, : len(design.columns)] = cells
        else:
            (_, means, covariances), nu = self.normal.mixture, self.normal.tails
            noise = rng.normal(size=(len(x), means.shape[1]))
            noise /= np.sqrt(rng.chisquare(nu, (len(x), 1)) / nu) if np.isfinite(nu) else 1
            for k, root in enumerate(np.linalg.cholesky(covariances)):
                noise[labels == k] = means[k] + noise[labels == k] @ root.T
            x[:, design.categories] = cells
            x[:, design.measurements] = scale_of(self.normal).inverse(noise)
        return x, labels


class ClassGroups(Groups):
    """No row strays from these families, and all rows of a subject share their probabilities."""

    model: ClassModel  # type: ignore[assignment]

    def _chunks(
        self, x: _predict.Rows, units: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        joint, seen, unit = self.model._joint(np.asarray(x))
        shares = normalised(joint) @ (self.joined[:, None] == np.arange(self.number))
        rows = slice(None) if units else unit
        yield np.where(seen, shares.argmax(1), STRAY)[rows], shares[rows]
