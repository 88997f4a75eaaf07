"""One dataset as the default search wants it: its layout, its structures and their priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from fbstjax.analysis.inputs._rounding import steps_of
from fbstjax.analysis.run._layout import Layout, layout_of
from fbstjax.analysis.run._settings import LARGE, Case, Settings, needs_correlations
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._covariance import KINDS, Structure, structure_in
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.search._learned import Pair

AUTO = ("tied_diagonal", "tied", "diagonal", "full")
"""Spherical structures are left out: they would make the answer depend on the columns' units."""


def slots_for(m: int) -> int:
    """Few sizes, so that few programs are compiled."""
    return next(slots for slots in (5, 10, 20, 40, 65) if slots >= m)


@dataclass(frozen=True)
class Problem:
    """One dataset, ready for the search."""

    seed: int
    x: np.ndarray
    layout: Layout
    data: Data
    structures: dict[str, Structure]
    _bases: dict[tuple[str, int], Natural] = field(default_factory=dict)

    @property
    def large(self) -> bool:
        return len(self.x) * self.layout.size > LARGE

    def base(self, name: str, slots: int) -> Natural:
        """A structure's prior before anything is learned."""
        if (name, slots) not in self._bases:
            ones: Any = np.ones(slots, self.layout.dtype)
            moments: Any = np.zeros((slots, self.layout.size), ones.dtype)
            blank = Natural(0 * ones, ones, moments, ones, self.structures[name])
            self._bases[name, slots] = jax.device_put(blank)
        return self._bases[name, slots]


def problem_of(case: Case, settings: Settings, names: Sequence[str] = ()) -> Problem:
    """Needs 64-bit mode. `names` overrides the structures of the settings."""
    n, d = case.x.shape
    if not names and settings.covariance == "auto":
        correlated = needs_correlations("auto", n, d)
        # In one column a diagonal covariance is a full one.
        names = ["tied", "full"] if d == 1 else [s for s in AUTO if correlated or KINDS[s].diagonal]
    names = names or [settings.covariance]
    x = np.asarray(case.x, float)
    squares_only = all(KINDS[name].diagonal for name in names)
    layout = layout_of(x, squares_only, steps_of(x, settings.rounding), settings.dtype)
    colour, whiten = (
        np.asarray(m, settings.dtype) for m in (layout.frame.colour, layout.frame.whiten)
    )
    structures = {name: structure_in(name, colour, whiten, layout.size) for name in names}
    return Problem(case.seed, x, layout, layout.data(layout.whitened(x)), structures)


def pair_of(first: Any, second: Any, m: int, slots: int) -> Pair:
    """Two fits of m components as starts."""
    statistics = np.zeros((2, slots, first.shape[1]), first.dtype)
    statistics[0, :m], statistics[1, :m] = first[:m], second[:m]
    starts: Any = statistics, np.tile(np.arange(slots) < m, (2, 1)).astype(first.dtype)
    return Pair(*starts)


def prior_for(problem: Problem, name: str, learned: Natural, slots: int) -> Natural:
    """A learned prior as NumPy arrays, ready to use again with so many slots."""
    tiled: Any = {
        part: np.repeat(getattr(learned, part)[:1], slots, axis=0) for part in ("shapes", "moments")
    }
    return problem.base(name, slots)._replace(**tiled)
