"""The test between separate families, on checked data, with a verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from fbstjax._defaults import check_alpha
from fbstjax._errors import InputError, NumericalError, warn_all
from fbstjax.analysis.inputs._checks import check_table
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import Columns, locate, quoted, without_empty_rows
from fbstjax.analysis.results._decision import Analysis, provenance
from fbstjax.analysis.results._display import Grid, Report, probability, share
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._seeds import as_seed, key_of
from fbstjax.core._asymptotics import asymptotic_level
from fbstjax.core._evalue import CLEAR, RHAT_LIMIT
from fbstjax.core._status import Status
from fbstjax.general._families import BUILT_IN, Family
from fbstjax.general._separate import FamilyEvidence, separate_families


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyComparison(Analysis):
    """Which families can have made a sample.

    Attributes:
        families: Their names, in the order of every array.
        evidence: The e-values and draws, as NumPy arrays.
        level_alone: The asymptotic level for each w_k = 1.
        level_absent: The same for each w_k = 0.
    """

    families: tuple[str, ...]
    evidence: FamilyEvidence
    alpha: float
    level_alone: float
    level_absent: float

    @property
    def best(self) -> str:
        """The family with the least evidence against it alone. It may still be rejected."""
        return self.families[self.evidence.log_likelihood.argmax()]

    @property
    def rejected(self) -> tuple[str, ...]:
        """The families that cannot have made the data alone."""
        return self._where(self.evidence.against_alone > self.level_alone)

    @property
    def needed(self) -> tuple[str, ...]:
        """The families that the others cannot do without."""
        return self._where(self.evidence.against_absent > self.level_absent)

    @property
    def aic(self) -> np.ndarray:
        """Each family's AIC, for its two parameters."""
        return 4 - 2 * np.asarray(self.evidence.log_likelihood)

    def _where(self, holds: np.ndarray | jax.Array) -> tuple[str, ...]:
        return tuple(name for name, held in zip(self.families, holds, strict=True) if held)

    def _report(self) -> Report:
        found, rows = self.evidence, []
        for k, name in enumerate(self.families):
            verdict = "rejected" if name in self.rejected else "accepted"
            rows.append(
                [
                    name,
                    f"{found.weights[..., k].mean():.2f}",
                    share(float(found.against_alone[k]), found.mean.size),
                    probability(float(found.mcse_alone[k])),
                    share(float(found.against_absent[k]), found.mean.size),
                    probability(float(found.mcse_absent[k])),
                    f"{self.aic[k]:.1f}",
                    verdict + (", needed" if name in self.needed else ""),
                ]
            )
        header = (
            "family",
            "weight",
            "against w=1",
            "error",
            "against w=0",
            "error",
            "AIC",
            "decision",
        )
        levels = (
            f"levels at alpha {self.alpha:g}: {probability(self.level_alone)} for w=1 and "
            f"{probability(self.level_absent)} for w=0"
        )
        facts = self._facts(levels, f"{found.mean.size} draws")
        return Report(f"Best family: {self.best}", facts, [Grid(header, rows)], self.warnings)


def compare_families(
    key: Any,
    x: Any,
    families: Mapping[str, Family] | None = None,
    *,
    alpha: float = 0.05,
    n_chains: int = 4,
    n_draws: int = 500,
    columns: Columns = None,
    drop_missing: bool = False,
    exclude: Columns = None,
) -> FamilyComparison:
    """Test between unrelated families for one column of data. Needs the `blackjax` extra.

    `families` maps names to functions (x, mean, variance) ↦ log density; by default the
    log-normal, gamma and Weibull. See `general.separate_families` for the model.
    """
    seed, alpha = as_seed(key), check_alpha(alpha)
    table = as_table(x, columns, drop_missing, exclude=exclude)
    families = BUILT_IN if families is None else families
    if not isinstance(families, Mapping):
        raise InputError("families must map names to functions, as in {'gamma': fb.general.gamma}")
    if len(table.columns) != 1:
        raise InputError(f"choose one of the columns {quoted(table.columns)} with columns=")
    table = without_empty_rows(table)  # In one column, a gap is an empty row.
    check_table(table)
    sample = table.values[:, 0].astype(float)
    if sample.min() <= 0 and set(families.values()) & set(BUILT_IN.values()):
        where = locate(table.rows[sample.argmin()], table._lines)
        raise InputError(
            f"{where} is {sample.min():g}, but the built-in families need positive data"
        )

    with in_float64():
        found = jax.device_get(
            separate_families(
                key_of(seed), sample, tuple(families.values()), n_chains=n_chains, n_draws=n_draws
            )
        )
        t = len(families) + 1
        alone, absent = (float(asymptotic_level(alpha, t, h)) for h in (2, t - 1))
    if found.status != Status.OK:
        raise NumericalError(
            f"the test between families has no result ({Status(int(found.status)).name}); "
            "check that each log density is smooth and finite on this data"
        )
    warnings = []
    if found.rhat > RHAT_LIMIT:
        warnings.append(f"The chains disagree (R-hat {found.rhat:.2f}). Raise n_draws.")
    if found.divergent > 0.01:
        warnings.append(
            f"{found.divergent:.0%} of the NUTS steps diverged, so the e-values may be biased."
        )
    for name, against, error in zip(families, found.against_alone, found.mcse_alone, strict=True):
        if abs(against - alone) <= CLEAR * error:
            warnings.append(
                f"The decision on {name} is within {CLEAR:g} standard errors of its level."
            )
    return warn_all(
        FamilyComparison(
            **provenance(table, seed),
            families=tuple(families),
            evidence=found,
            alpha=alpha,
            level_alone=alone,
            level_absent=absent,
            warnings=tuple(warnings),
        )
    )
