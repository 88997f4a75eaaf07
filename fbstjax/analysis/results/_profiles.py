"""The tables that describe groups in a paper: their profiles, and how sure their rows are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax._errors import import_extra
from fbstjax.analysis.results._display import (
    UNSEEN_NOTE,
    Grid,
    Printable,
    Report,
    WideGrid,
    count,
    moments_grid,
)
from fbstjax.analysis.results._groups import Tally
from fbstjax.analysis.results._predict import pooled
from fbstjax.gaussian.model._types import Mixture


def frame_of(columns: list[tuple[str, np.ndarray]]) -> Any:
    """A row for each group. A list, since a user's column may repeat one of our names."""
    pandas = import_extra("pandas", "pandas", "to_frame()")
    series = [pandas.Series(values, name=name) for name, values in columns]
    return pandas.concat(series, axis=1).rename_axis("group")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profiles(Printable):
    """Each group's size, and its fitted means and standard deviations in the units of the data.

    Attributes:
        columns: The names of the columns.
        sizes: The rows assigned to each group. None if the result was saved without its rows.
        weights: Each group's fitted share of all rows.
        means, deviations: Shape (groups, d). NaN where no row of a group has the column.
    """

    columns: tuple[str, ...]
    sizes: np.ndarray | None
    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def to_frame(self) -> Any:
        """A pandas frame with a row for each group: rows, weight, and each mean and sd."""
        columns = [] if self.sizes is None else [("rows", self.sizes)]
        columns.append(("weight", self.weights))
        for j, name in enumerate(self.columns):
            columns += [(f"{name} mean", self.means[:, j]), (f"{name} sd", self.deviations[:, j])]
        return frame_of(columns)

    def _grid(self, **more: list[str]) -> Grid:
        leading = {"group": [str(group) for group in range(len(self.weights))]}
        if self.sizes is not None:
            leading["rows"] = [f"{size:,}" for size in self.sizes]
        leading["weight"] = [f"{weight:.3f}" for weight in self.weights]
        return moments_grid(leading | more, self.columns, self.means, self.deviations)

    @property
    def _notes(self) -> list[str]:
        return [UNSEEN_NOTE] if np.isnan(self.means).any() else []

    def _report(self) -> Report:
        title = f"Means and standard deviations of {count(len(self.weights), 'group')}"
        return Report(title, self._notes, [self._grid()])


def profiles_of(
    mixture: Mixture,
    joined: np.ndarray,
    unseen: np.ndarray | None,
    columns: tuple[str, ...],
    tally: Tally | None,
) -> Profiles:
    """A group's moments in a column are those of its components that have the column."""
    g, d = joined.max() + 1, len(columns)
    seen = np.ones((len(joined), d), bool) if unseen is None else ~unseen
    means, deviations = np.full((2, g, d), np.nan)
    for group in range(g):
        members = seen & (joined == group)[:, None]
        for pattern in np.unique(members[:, members.any(0)], axis=1).T:
            where = (pattern == members.T).all(1)
            mean, covariance = pooled(mixture, pattern)
            means[group, where] = mean[where]
            deviations[group, where] = np.sqrt(np.diag(covariance))[where]
    return Profiles(
        columns=columns,
        sizes=tally.sizes if tally else None,
        weights=mixture.weights @ (joined[:, None] == np.arange(g)),
        means=means,
        deviations=deviations,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Membership(Printable):
    """The average membership probabilities of the rows assigned to each group.

    Attributes:
        sizes: The rows assigned to each group. Strays are left out.
        probabilities: Entry (i, j) is the mean probability of group j among the rows of group i.
        entropy: The relative entropy, as `Selection.entropy`.
    """

    sizes: np.ndarray
    probabilities: np.ndarray
    entropy: float

    def to_frame(self) -> Any:
        """`probabilities` as a pandas frame, with a row for each assigned group."""
        return frame_of([(f"group {j}", column) for j, column in enumerate(self.probabilities.T)])

    def _report(self) -> Report:
        rows = [
            [str(i), f"{size:,}", *("-" if np.isnan(p) else f"{p:.3f}" for p in row)]
            for i, (size, row) in enumerate(zip(self.sizes, self.probabilities, strict=True))
        ]
        header = ["assigned to", "rows", *(f"group {j}" for j in range(len(rows)))]
        facts = [f"relative entropy {self.entropy:.3f}"]
        return Report("Average membership probabilities", facts, [WideGrid(header, rows)])


def membership_of(tally: Tally) -> Membership:
    means = tally.sums / np.where(tally.sizes, tally.sizes, np.nan)[:, None]
    return Membership(sizes=tally.sizes, probabilities=means, entropy=tally.entropy)
