"""The groups' means of outside variables, corrected for rows that are in the wrong group.

Bolck, Croon and Hagenaars (2004) weigh each row by the inverse of the table of misclassification.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._table import Levels
from fbstjax.analysis.results._display import (
    Columns,
    Report,
    Tabular,
    WideGrid,
    count,
    mean_and_deviation,
    probability,
)

MOST_LEVELS = 30
LEAST_ENTROPY = 0.6
"""Below it the errors are too small, since they take the fit as known (Bakk and others 2014)."""


class Assigned(NamedTuple):
    """For each row that was fitted."""

    groups: np.ndarray
    shares: np.ndarray
    counts: np.ndarray
    units: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Relation(Tabular):
    """Outside variables by group. A category has a term for the share of each level.

    Attributes:
        terms: Their names, such as "age" or "sex = female".
        means, standard_errors: Shape (groups, terms). A corrected share can fall outside 0 to 1.
        columns: The variables.
        statistics, degrees, p_values: For each, Wald's test that all groups are alike.
        sizes: For each, the rows that have both a value and a group.
        warnings: Caveats.
    """

    terms: tuple[str, ...]
    means: np.ndarray
    standard_errors: np.ndarray
    columns: tuple[str, ...]
    statistics: np.ndarray
    degrees: np.ndarray
    p_values: np.ndarray
    sizes: np.ndarray
    warnings: tuple[str, ...]
    _owners: np.ndarray  # each term's column

    def _columns(self) -> Columns:
        found: Columns = [("term", np.array(self.terms))]
        for k, both in enumerate(zip(self.means, self.standard_errors, strict=True)):
            found += zip((f"group {k} mean", f"group {k} se"), both, strict=True)
        tests = {
            "rows": self.sizes,
            "statistic": self.statistics,
            "df": self.degrees,
            "p_value": self.p_values,
        }
        return [*found, *((name, values[self._owners]) for name, values in tests.items())]

    def _report(self) -> Report:
        rows = []
        for i, (term, j) in enumerate(zip(self.terms, self._owners, strict=True)):
            p_value = "< 0.001" if self.p_values[j] < 0.001 else probability(self.p_values[j])
            test = [f"{self.sizes[j]:,}", f"{self.statistics[j]:.1f} ({self.degrees[j]})", p_value]
            shown = mean_and_deviation if term == self.columns[j] else "{:z.3f} ({:.3f})".format
            cells = map(shown, self.means[:, i], self.standard_errors[:, i])
            rows.append([term, *cells, *(test if j not in self._owners[:i] else [""] * 3)])
        header = [
            "mean (se)",
            *(f"group {k}" for k in range(len(self.means))),
            "rows",
            "Wald (df)",
            "p-value",
        ]
        facts = [
            "Means and shares are corrected for misclassification. The test is that all are equal."
        ]
        return Report("Outside variables by group", facts, [WideGrid(header, rows)], self.warnings)


def _corrections(rows: Assigned) -> np.ndarray:
    """Each row's weight in each group: 0 for a stray, and negative where it is not assigned."""
    assigned = (rows.groups[:, None] == np.arange(rows.shares.shape[1])) * rows.counts[:, None]
    table = rows.shares.T @ assigned
    table /= table.sum(1, keepdims=True) + 1e-300
    if np.linalg.cond(table) > 1e6:
        raise InputError(
            "the groups cannot be told apart, or one is assigned no row, so their errors cannot be "
            "corrected. Use fewer, with with_groups()"
        )
    return assigned @ np.linalg.inv(table)


def _compared(y: np.ndarray, weights: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """For terms y: the means, their errors by the sandwich formula, Wald's statistic and its df."""
    totals, g = weights.sum(0), weights.shape[1]
    shares = weights / np.where(totals > 1e-9 * abs(weights).sum(), totals, np.nan)
    means = y[0] + shares.T @ (y - y[0])
    pulls = (shares[:, :, None] * (y[:, None] - means[None])).reshape(len(y), -1)
    pulls = np.transpose([np.bincount(units, own) for own in pulls.T])
    covariance = pulls.T @ pulls
    errors = np.sqrt(np.diag(covariance)).reshape(means.shape)
    if np.isnan(means).any() or not errors.any():
        return means, errors, np.array(np.nan), np.array(0)
    contrasts = np.kron(np.diff(np.eye(g), axis=0), np.eye(y.shape[1])) / errors.max()
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    free, differences = values > 1e-10, vectors.T @ contrasts @ (means - means[0]).ravel()
    # A difference that has no variance at all is certain.
    certain = abs(differences[~free]).max(initial=0) > 1e-6
    statistic = np.inf if certain else (differences[free] ** 2 / values[free]).sum()
    return means, errors, np.array(statistic), free.sum()


def _terms(name: str, values: np.ndarray, levels: Levels) -> tuple[list[str], np.ndarray]:
    if levels is None:
        return [name], values[:, None]
    if len(levels) > MOST_LEVELS:
        raise InputError(f"column {name!r} has {len(levels):,} levels; the limit is {MOST_LEVELS}")
    return [f"{name} = {level}" for level in levels], 1.0 * (
        values[:, None] == np.arange(len(levels))
    )


def relation_of(
    rows: Assigned,
    variables: Iterator[tuple[str, np.ndarray, Levels]],
    entropy: float,
    fitted: tuple[str, ...],
) -> Relation:
    from scipy import special

    if rows.shares.shape[1] < 2:
        raise InputError("there is one group, so nothing can differ between groups")
    weights, parts, terms, columns, sizes, warnings = _corrections(rows), [], [], [], [], []
    for name, values, levels in variables:
        if (seen := ~np.isnan(values) & (rows.groups >= 0)).sum() < 2:
            raise InputError(
                f"column {name!r} has {count(int(seen.sum()), 'value')} among the groups' rows"
            )
        names, y = _terms(name, values[seen], levels)
        parts.append(_compared(y, weights[seen], rows.units[seen]))
        terms.append(names)
        columns.append(name)
        sizes.append(seen.sum())
        if name in fitted:
            warnings.append(
                f"Column {name!r} helped to form the groups, so its test means nothing."
            )
        if np.isnan(parts[-1][0]).any():
            warnings.append(f"Some group has too few values of {name!r}, which is not tested.")
    if entropy < LEAST_ENTROPY:
        warnings.append(
            f"The groups' entropy is {entropy:.2f}. Under {LEAST_ENTROPY} the correction "
            "is unsteady, and the standard errors tend to be too small."
        )
    means, errors, statistics, degrees = zip(*parts, strict=True)
    return Relation(
        terms=tuple(term for own in terms for term in own),
        means=np.hstack(means),
        standard_errors=np.hstack(errors),
        columns=tuple(columns),
        statistics=np.array(statistics),
        degrees=np.array(degrees),
        p_values=special.chdtrc(np.maximum(degrees, 1), statistics),
        sizes=np.array(sizes),
        warnings=tuple(warnings),
        _owners=np.repeat(np.arange(len(terms)), [*map(len, terms)]),
    )
