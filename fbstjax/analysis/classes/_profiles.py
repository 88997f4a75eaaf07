"""The table that describes the groups of any family, in that family's own terms."""

from dataclasses import dataclass, replace

import numpy as np

from fbstjax.analysis.classes._model import ClassModel
from fbstjax.analysis.results._display import (
    Columns,
    Grid,
    Report,
    Tabular,
    WideGrid,
    count,
    intervals_grid,
)
from fbstjax.analysis.results._groups import Tally


def _cells(values: np.ndarray, share: bool) -> list[str]:
    """To about three digits of what parts the groups."""
    size = np.abs(values).max()
    if share or not size:
        return [f"{value:.3f}" for value in values]
    place = (
        int(np.log10(size) // 1) - 3 - int(np.clip(np.log10(size / (np.ptp(values) or size)), 0, 8))
    )
    return [f"{v:.{max(-place, 0)}f}" if -8 <= place <= 8 else f"{v:.4g}" for v in values]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassProfiles(Tabular):
    """Each group's size and terms. A group of several components has their weighted means.

    Attributes:
        terms: Their names, such as "colour = red", "visits rate" or "slope of age".
        values: Shape (groups, terms).
        sizes: The rows, or the subjects, assigned to each group. None if saved without its rows.
        weights: Each group's fitted share.
        level, lower, upper: Credible intervals of the values, if they were asked for.
    """

    terms: tuple[str, ...]
    values: np.ndarray
    sizes: np.ndarray | None
    weights: np.ndarray
    _shares: np.ndarray  # which terms are probabilities of levels
    _unit: str
    _notes: tuple[str, ...] = ()
    level: float | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    def _columns(self) -> Columns:
        columns = [("group", np.arange(len(self.weights)))]
        columns += [] if self.sizes is None else [(self._unit, self.sizes)]
        columns += [("weight", self.weights), *zip(self.terms, self.values.T, strict=True)]
        for end, values in (("lower", self.lower), ("upper", self.upper)):
            if values is not None:
                columns += [
                    (f"{term} {end}", own) for term, own in zip(self.terms, values.T, strict=True)
                ]
        return columns

    def shortened(self, most: int) -> "ClassProfiles":
        """At most so many terms: the measurements', and the levels whose shares differ most."""
        if len(self.terms) <= most:
            return self
        spread = np.where(self._shares, np.ptp(self.values, axis=0), 2)
        kept = np.sort(np.argsort(-spread, kind="stable")[:most])
        return replace(
            self,
            terms=tuple(self.terms[j] for j in kept),
            values=self.values[:, kept],
            _shares=self._shares[kept],
            lower=None if self.lower is None else self.lower[:, kept],
            upper=None if self.upper is None else self.upper[:, kept],
            _notes=(f"{most} of the {len(self.terms):,} terms are shown; profiles() has all.",),
        )

    def _grid(self, heading: str = "group", **more: list[str]) -> Grid:
        rows = [] if self.sizes is None else [[self._unit, *(f"{size:,}" for size in self.sizes)]]
        rows.append(["weight", *_cells(self.weights, True)])
        rows += [[name, *cells] for name, cells in more.items()]
        for term, values, share in zip(self.terms, self.values.T, self._shares, strict=True):
            rows.append([term, *_cells(values, share)])
        return WideGrid([heading, *map(str, range(len(self.weights)))], rows)

    def _report(self) -> Report:
        ends = (
            [intervals_grid(self.terms, self.lower, self.upper, self.level)] if self.level else []
        )
        title = f"Profiles of {count(len(self.weights), 'group')}"
        return Report(title, self._notes, [self._grid(), *ends])


def profiles_of(model: ClassModel, joined: np.ndarray, tally: Tally | None) -> ClassProfiles:
    design, members = model._design, joined[None] == np.arange(joined.max() + 1)[:, None]
    parts = members * (model.weights + 1e-300)
    parts /= parts.sum(1, keepdims=True)
    values, moments = parts @ model.values, 2 * len(design.measurements)
    # A deviation follows its mean, and takes in the distance between the components' means.
    means, deviations = model.values[:, 0:moments:2], model.values[:, 1:moments:2]
    offsets = means - values[joined, 0:moments:2]
    values[:, 1:moments:2] = np.sqrt(parts @ (deviations**2 + offsets**2))
    levels = design.family in ("categorical", "mixed")
    return ClassProfiles(
        terms=model.terms,
        values=values,
        sizes=tally.sizes if tally else None,
        weights=members @ model.weights,
        _shares=levels & (np.arange(len(model.terms)) >= moments),
        _unit="rows" if design.subject is None else "subjects",
    )
