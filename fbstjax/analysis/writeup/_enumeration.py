"""The table of fit for each number of components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbstjax.analysis.results._decision import BaseDecision
from fbstjax.analysis.results._display import Columns, Report, Tabular, WideGrid
from fbstjax.gaussian.calls._criteria import Criteria, penalised
from fbstjax.gaussian.model._rows import log_total, normalised

NOTES = (
    "Lower is better for AIC, BIC, adjusted BIC and ICL. They are taken at the posterior modes "
    "that the tests found, whose likelihood is a little under its maximum.",
    "Each row's test is that of one component fewer. Evidence against above its level "
    "rejects that.",
)


class Scored(NamedTuple):
    """One fit, applied to its rows."""

    model: Any
    joint: np.ndarray  # (units, components)
    counts: np.ndarray  # how much each unit counts
    n_parameters: int
    form: str = ""

    @property
    def criteria(self) -> Criteria:
        fits = self.counts @ log_total(self.joint), self.counts @ self.joint.max(1)
        return penalised(*fits, self.n_parameters, self.counts.sum())

    @property
    def entropy(self) -> float:
        shares, m = normalised(self.joint), self.joint.shape[1]
        total = -self.counts @ (shares * np.log(shares + 1e-300)).sum(1) / self.counts.sum()
        return 1.0 if m == 1 else float(np.clip(1 - total / math.log(m), 0, 1))

    @property
    def smallest(self) -> float:
        sizes = np.bincount(self.joint.argmax(1), self.counts, self.joint.shape[1])
        return float(sizes.min() / sizes.sum())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Enumeration(Tabular):
    """How well 1, 2, … components fit. Entry m − 1 of each array is for m components.

    Attributes:
        chosen: The number of the selection.
        models: The exact fits, which the selection's `model_for` also gives.
        forms: Their covariance structures, with any scale and tails.
        log_likelihood: In the units of the data.
        n_parameters: The free ones. Tails that were estimated count as one.
        aic, bic, icl: As in `Criteria`.
        adjusted_bic: BIC with (n + 2) / 24 in place of n.
        entropy: The components' relative entropy.
        smallest: The share of the rows that the smallest component is assigned.
        against, critical_level, p_value: Of the test of m − 1 against m. NaN where there is none.
    """

    chosen: int
    models: tuple[Any, ...]
    forms: tuple[str, ...]
    log_likelihood: np.ndarray
    n_parameters: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    adjusted_bic: np.ndarray
    icl: np.ndarray
    entropy: np.ndarray
    smallest: np.ndarray
    against: np.ndarray
    critical_level: np.ndarray
    p_value: np.ndarray
    _tests: tuple[dict[str, str], ...]
    _notes: tuple[str, ...]

    def _columns(self) -> Columns:
        names = (
            "log_likelihood", "n_parameters", "aic", "bic", "adjusted_bic", "icl", "entropy",
            "smallest", "against", "critical_level", "p_value",
        )  # fmt: skip
        numbers = [("components", np.arange(1, len(self.models) + 1))]
        forms = [("form", np.array(self.forms))] * any(self.forms)
        return [*numbers, *forms, *((name, getattr(self, name)) for name in names)]

    def _report(self) -> Report:
        numbers = range(1, len(self.models) + 1)
        fits = {
            "log-lik": self.log_likelihood, "AIC": self.aic, "BIC": self.bic,
            "adj. BIC": self.adjusted_bic, "ICL": self.icl,
        }  # fmt: skip
        cells = {
            "components": [f"{m}{' (chosen)' * (m == self.chosen)}" for m in numbers],
            **({"form": [*self.forms]} if any(self.forms) else {}),
            "parameters": [*map(str, self.n_parameters)],
            **{name: [f"{value:.1f}" for value in own] for name, own in fits.items()},
            "entropy": ["", *(f"{value:.2f}" for value in self.entropy[1:])],
            "smallest": ["", *(f"{value:.1%}" for value in self.smallest[1:])],
        }
        for name in ("against", "level", "p-value"):
            if all(name in test for test in self._tests):
                cells[name] = ["", *(test[name] for test in self._tests)]
        grid = WideGrid([*cells], [*zip(*cells.values(), strict=True)])
        return Report("Fit by the number of components", [*NOTES, *self._notes], [grid])


def enumeration_of(
    fits: Sequence[Scored], tests: Sequence[BaseDecision], chosen: int, notes: Sequence[str]
) -> Enumeration:
    total, aic, _, bic, icl = np.transpose([fit.criteria for fit in fits])
    sizes, n = np.array([fit.n_parameters for fit in fits]), fits[0].counts.sum()

    def tested(name: str) -> np.ndarray:
        return np.array([None, *(getattr(test, name) for test in tests)], float)

    return Enumeration(
        chosen=chosen,
        models=tuple(fit.model for fit in fits),
        forms=tuple(fit.form for fit in fits),
        log_likelihood=total,
        n_parameters=sizes,
        aic=aic,
        bic=bic,
        adjusted_bic=sizes * math.log((n + 2) / 24) - 2 * total,
        icl=icl,
        entropy=np.array([fit.entropy for fit in fits]),
        smallest=np.array([fit.smallest for fit in fits]),
        against=tested("against"),
        critical_level=tested("critical_level"),
        p_value=tested("p_value"),
        _tests=tuple(test._cells() for test in tests),
        _notes=tuple(notes),
    )
