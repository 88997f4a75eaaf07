"""The result of a test between two covariance structures."""

from dataclasses import dataclass

from fbstjax.analysis.results._decision import Analysis
from fbstjax.analysis.results._display import Grid, Report, count, level_words, log_probability
from fbstjax.analysis.results._levels import Replicates
from fbstjax.gaussian.model._covariance import KINDS
from fbstjax.gaussian.model._types import Mixture


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovarianceDecision(Analysis):
    """The FBST of a covariance structure within a larger one. Its fields are as in `Decision`.

    Attributes:
        null, alternative: The smaller structure and the larger.
        rejected: Whether the smaller is too small.
    """

    n_components: int
    null: str
    alternative: str
    rejected: bool
    alpha: float
    against: float
    log_against: float
    critical_level: float
    log_critical_level: float
    log_f_star: float
    log_f_hat: float
    replicates: Replicates
    null_fit: Mixture
    fit: Mixture

    @property
    def p_value(self) -> float:
        return self.replicates.p_value

    @property
    def clear(self) -> bool:
        return self.replicates.clear

    def _cells(self) -> dict[str, str]:
        unsure = "" if self.clear else " (unsure)"
        return {
            "test": f"{self.null} vs {self.alternative}",
            "components": str(self.n_components),
            "against": log_probability(self.log_against),
            "level": log_probability(self.log_critical_level),
            "p-value": self.replicates._cell(),
            "decision": f"{'reject' if self.rejected else 'accept'} {self.null}{unsure}",
        }

    def _report(self) -> Report:
        cells, hypothesis = self._cells(), f"hypothesis: {KINDS[self.null].words}"
        return Report(
            f"FBST of the covariances of {count(self.n_components, 'component')}",
            [*self._facts(level_words("calibrated", self.alpha)), hypothesis],
            [Grid(list(cells), [list(cells.values())])],
            self.warnings,
        )
