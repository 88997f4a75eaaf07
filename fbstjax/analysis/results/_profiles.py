"""The tables that describe groups in a paper: their profiles, and how sure their rows are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.results._display import (
    UNSEEN_NOTE,
    Columns,
    Grid,
    Report,
    Tabular,
    WideGrid,
    count,
    intervals_grid,
    moments_grid,
)
from fbstjax.analysis.results._groups import Tally
from fbstjax.gaussian.model._types import Mixture

MOST_NAMED = 6


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, not {level!r}")


def group_intervals(
    weights: np.ndarray, values: np.ndarray, joined: np.ndarray, level: float
) -> dict[str, Any]:
    """From draws of the components' weights and values, of shapes (draws, m) and (draws, m, k)."""
    members = (joined == np.arange(joined.max() + 1)[:, None]) * (weights[:, None] + 1e-300)
    means = members @ values / members.sum(2, keepdims=True)
    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"level": level, "lower": lower, "upper": upper}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profiles(Tabular):
    """Each group's size, and its fitted means and standard deviations in the units of the data.

    Attributes:
        columns: The names of the columns.
        sizes: The rows assigned to each group. None if the result was saved without its rows.
        weights: Each group's fitted share of all rows.
        means, deviations: Shape (groups, d). NaN where no row of a group has the column.
        level, lower, upper: Credible intervals of the means, if they were asked for.
    """

    columns: tuple[str, ...]
    sizes: np.ndarray | None
    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    level: float | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    @property
    def separation(self) -> np.ndarray:
        """For each column, the share of its variance that lies between the groups."""
        _, within, between = _pooled(self.weights, np.stack([self.means, self.deviations**2]))
        return between / np.where(within + between > 0, within + between, np.inf)

    @property
    def _about_separation(self) -> list[str]:
        if len(self.weights) < 2 or len(self.columns) < 2:
            return []
        shares = np.nan_to_num(self.separation)
        order = np.argsort(-shares, kind="stable")
        parts = [f"{self.columns[j]} {shares[j]:.0%}" for j in order[:MOST_NAMED]]
        rest = [f"the others at most {shares[j]:.0%}" for j in order[MOST_NAMED:][:1]]
        return [f"variance between the groups: {', '.join(parts + rest)}"]

    def _columns(self) -> Columns:
        columns = [("group", np.arange(len(self.weights)))]
        columns += [] if self.sizes is None else [("rows", self.sizes)]
        columns.append(("weight", self.weights))
        for j, name in enumerate(self.columns):
            columns += [(f"{name} mean", self.means[:, j]), (f"{name} sd", self.deviations[:, j])]
            if self.lower is not None and self.upper is not None:
                columns += [
                    (f"{name} lower", self.lower[:, j]),
                    (f"{name} upper", self.upper[:, j]),
                ]
        return columns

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
        ends = (
            [intervals_grid(self.columns, self.lower, self.upper, self.level)] if self.level else []
        )
        return Report(title, [*self._about_separation, *self._notes], [self._grid(), *ends])


def moments_of(mixture: Mixture, unseen: np.ndarray | None) -> np.ndarray:
    """Shape (2, m, d): the means and the variances, with NaN where `unseen`."""
    both = np.stack([mixture.means, np.einsum("kii->ki", mixture.covariances)])
    return both if unseen is None else np.where(unseen, np.nan, both)


def _pooled(weights: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, and its variance within and between the parts that have it."""
    shares, (means, variances) = (
        (weights[:, None] + 1e-300) * ~np.isnan(moments[0]),
        np.nan_to_num(moments),
    )
    shares /= np.where(shares.any(0), shares.sum(0), np.nan)
    mean = (shares * means).sum(0)
    return mean, (shares * variances).sum(0), (shares * np.square(means - mean)).sum(0)


def profiles_of(
    weights: np.ndarray,
    moments: np.ndarray,
    joined: np.ndarray,
    columns: tuple[str, ...],
    tally: Tally | None,
) -> Profiles:
    """A group's moments in a column are those of its components that have the column."""
    members = joined == np.arange(joined.max() + 1)[:, None]
    means, within, between = np.stack(
        [_pooled(weights[own], moments[:, own]) for own in members], 1
    )
    return Profiles(
        columns=columns,
        sizes=tally.sizes if tally else None,
        weights=members @ weights,
        means=means,
        deviations=np.sqrt(within + between),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Membership(Tabular):
    """The average membership probabilities of the rows assigned to each group.

    Attributes:
        sizes: The rows assigned to each group. Strays are left out.
        probabilities: Entry (i, j) is the mean probability of group j among the rows of group i.
        entropy: The relative entropy, as `Selection.entropy`.
    """

    sizes: np.ndarray
    probabilities: np.ndarray
    entropy: float

    def _columns(self) -> Columns:
        each = [(f"group {j}", column) for j, column in enumerate(self.probabilities.T)]
        return [("group", np.arange(len(each))), *each]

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
