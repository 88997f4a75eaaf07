"""Draws from the posterior of a fit, and their credible intervals."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.results._display import Columns, Grid, Report, Tabular
from fbstjax.gaussian.model._types import Mixture


class Posterior(NamedTuple):
    """Draws with leading axes (chains, draws), their components matched to those of the fit."""

    mixture: Mixture
    log_posterior: np.ndarray
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Intervals(Tabular):
    """Equal-tailed credible intervals. `lower`, `median` and `upper` are entry-wise quantiles."""

    lower: Mixture
    median: Mixture
    upper: Mixture
    level: float
    columns: tuple[str, ...]

    def _columns(self) -> Columns:
        entries: list[tuple[str, int, tuple[int, ...]]] = []
        for k in range(len(self.median.weights)):
            entries.append((f"{k}: weight", 0, (k,)))
            entries += [(f"{k}: mean {name}", 1, (k, i)) for i, name in enumerate(self.columns)]
            for (i, a), (j, b) in combinations_with_replacement(enumerate(self.columns), 2):
                name = f"variance {a}" if i == j else f"covariance {a}, {b}"
                entries.append((f"{k}: {name}", 2, (k, i, j)))
        sides = {"lower": self.lower, "median": self.median, "upper": self.upper}
        return [
            ("component: parameter", np.array([name for name, *_ in entries])),
            *(
                (end, np.array([side[f][at] for _, f, at in entries]))
                for end, side in sides.items()
            ),
        ]

    def _report(self) -> Report:
        (header, columns), rows = zip(*self._columns(), strict=True), []
        for name, *values in zip(*columns, strict=True):
            span = max(values[2] - values[0], 1e-300)
            digits = int(np.clip(3 + np.log10(max(abs(values[1]), span) / span), 3, 15))
            rows.append([str(name), *(f"{value:.{digits}g}" for value in values)])
        return Report(f"{100 * self.level:g}% credible intervals", [], [Grid(header, rows)])
