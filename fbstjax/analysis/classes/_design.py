"""Between a coded table and a family: its cells, its units, and the names of its parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._rounding import recording_step
from fbstjax.analysis.inputs._table import MAX_CELLS, Levels
from fbstjax.families._categorical import Categorical
from fbstjax.families._poisson import Poisson
from fbstjax.families._regression import LinearRegression, PoissonRegression, Trajectories
from fbstjax.families._rows import RowFamily


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The table has the response and then the subject as its last columns, if it has those."""

    family: str
    columns: tuple[str, ...]  # without the subject
    levels: tuple[Levels, ...]
    response: bool = False
    subject: str | None = None
    # A regression is fitted to standardised predictors, and a linear one to such a response too.
    centres: np.ndarray | None = None
    spreads: np.ndarray | None = None
    names: tuple[str, ...] = ()  # of a custom family's numbers
    custom: RowFamily | None = None  # It is code, so a saved file lacks it.

    @property
    def categories(self) -> list[int]:
        return [j for j, levels in enumerate(self.levels) if levels is not None]

    @property
    def measurements(self) -> list[int]:
        """The columns of a mixed family's normal block."""
        return [j for j, own in enumerate(self.levels) if own is None and self.family == "mixed"]

    @property
    def predictors(self) -> list[str]:
        """A category has one for each level but its first."""
        pairs = zip(self.columns[:-1], self.levels, strict=False)
        return [
            name
            for column, levels in pairs
            for name in ([column] if levels is None else [f"{column} = {v}" for v in levels[1:]])
        ]

    @property
    def kernel(self) -> RowFamily:
        """The family of a row's `cells`. For a mixed one, that of its categories."""
        if self.response:
            linear = LinearRegression if self.subject is None else Trajectories
            kind = PoissonRegression if self.family == "poisson" else linear
            return kind(n_columns=2 + len(self.predictors))
        if self.family == "poisson":
            return Poisson(n_columns=len(self.columns))
        if self.family != "custom":
            counts = tuple(len(levels) for levels in self.levels if levels is not None)
            return Categorical(counts, n_columns=len(counts))
        if self.custom is None:
            raise InputError("a saved file holds no code; give it with fb.load(path, family=...)")
        return replace(self.custom, n_columns=len(self.columns))

    def expanded(self, x: np.ndarray) -> np.ndarray:
        """A regression's response, and then its predictors."""
        parts = [x[:, [len(self.columns) - 1]]]
        for column, levels in zip(x.T, self.levels[:-1], strict=False):
            own = column[:, None]
            parts.append(own if levels is None else (own == np.arange(1, len(levels))) + 0 * own)
        return np.hstack(parts)

    def fitted_to(self, x: np.ndarray) -> "Design":
        if not self.response:
            return self
        centres, spreads = (moment(self.expanded(x), axis=0) for moment in (np.mean, np.std))
        if self.family == "poisson":
            centres[0], spreads[0] = 0, 1
        return replace(self, centres=centres, spreads=spreads)

    def cells(self, x: np.ndarray, rounded: bool = False) -> np.ndarray:
        """`rounded` says whether a linear regression allows for the step of its response."""
        if self.centres is None or self.spreads is None:
            return x[:, self.categories] if self.family == "mixed" else x[:, : len(self.columns)]
        raw = self.expanded(x)
        step = recording_step(raw[:, 0]) if rounded and self.family != "poisson" else 0
        cells = np.insert((raw - self.centres) / self.spreads, 1, step / self.spreads[0], axis=1)
        return np.where(np.isnan(cells).any(1, keepdims=True), np.nan, cells)

    def places(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's unit, and its place in that. A row with no subject stands alone."""
        rows = np.arange(len(x))
        if self.subject is None:
            return rows, 0 * rows
        unit = np.unique(np.where(np.isnan(x[:, -1]), -1.0 - rows, x[:, -1]), return_inverse=True)[
            1
        ]
        sizes, place = np.bincount(unit), np.empty_like(unit)
        place[np.argsort(unit, kind="stable")] = rows - np.repeat(sizes.cumsum() - sizes, sizes)
        return unit, place

    def unit_weights(self, x: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """From those of the rows."""
        unit = self.places(x)[0]
        return np.bincount(unit, weights) / np.bincount(unit)

    def units(self, x: np.ndarray, rounded: bool = False) -> np.ndarray:
        """The cells in the shape (units, repeats, cells), with NaN where a unit has fewer rows."""
        cells, (unit, place) = self.cells(x, rounded), self.places(x)
        if self.subject is None or not len(x):
            return cells[:, None]
        shape = unit.max() + 1, place.max() + 1, cells.shape[1]
        if max(shape[0], 2048) * shape[1] * shape[2] > MAX_CELLS:
            raise InputError(
                f"a subject has {shape[1]:,} rows, and each subject takes room for as many, "
                f"which is past the limit of {MAX_CELLS:,} cells. Thin the longest"
            )
        found = np.full(shape, np.nan)
        found[unit, place] = cells
        return found

    def described(self, values: np.ndarray) -> dict[str, Any]:
        """Each term's value in each component, in the user's units."""
        if self.centres is not None and self.spreads is not None:
            count = len(self.centres)
            slopes = values[:, 1:count] * self.spreads[0] / self.spreads[1:]
            level = self.centres[0] + self.spreads[0] * values[:, 0] - slopes @ self.centres[1:]
            terms = {"intercept": level}
            terms |= {f"slope of {name}": slopes[:, j] for j, name in enumerate(self.predictors)}
            if self.family != "poisson" and self.subject is None:
                terms["residual sd"] = self.spreads[0] / np.sqrt(values[:, -1])
            elif self.family != "poisson":
                terms["residual sd"], terms["sd of levels"] = self.spreads[0] * np.exp(
                    values.T[-2:]
                )
            return terms
        if self.family == "poisson":
            names = [f"{name} rate" for name in self.columns]
        elif self.family == "custom":
            names = [*self.names] or [f"parameter[{j}]" for j in range(values.shape[1])]
        else:
            pairs = zip(self.columns, self.levels, strict=True)
            names = [f"{name} = {level}" for name, levels in pairs for level in levels or ()]
        return dict(zip(names, values.T, strict=True))
