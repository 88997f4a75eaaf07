"""Critical levels from simulation: the parametric bootstrap, and the papers' power analysis."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax._errors import InputError, NumericalError, check_sizes, warn_all
from fbstjax.analysis._batch import run_decisions
from fbstjax.analysis._checks import check_mixture, check_shape
from fbstjax.analysis._display import Grid, Printable, Report, probability
from fbstjax.analysis._engine import default_chunk_size
from fbstjax.analysis._parts import decide_part
from fbstjax.analysis._runner import Execution, Folder, make_job
from fbstjax.analysis._seeds import Stream, as_seed, derive
from fbstjax.analysis._settings import Settings, check_components, make_settings
from fbstjax.analysis._simulation import Simulated
from fbstjax.analysis._workers import in_order, progress_bar
from fbstjax.mixture._evidence import Evidence
from fbstjax.mixture._types import Mixture, Prior

CALIBRATED_DRAWS = (256, 256)
"""The data and its replicates get the same draws, or their e-values would not be exchangeable."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Bootstrap:
    """A Monte Carlo p-value.

    Attributes:
        p_value: The chance under the null fit of a statistic at least as large as the data's.
        error: Its standard error.
        n_extreme: Replicates that were at least as large. One that failed counts as such.
        statistics: Each replicate's statistic, NaN where it failed.
        stopped_early: Whether replicates were skipped because acceptance was certain.
    """

    p_value: float
    error: float
    n_extreme: int
    statistics: np.ndarray
    stopped_early: bool

    @property
    def n_replicates(self) -> int:
        return len(self.statistics)

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.statistics).sum())

    def _rejects(self, alpha: float) -> bool:
        return self.p_value <= alpha * (1 + 1e-9)

    def _cell(self) -> str:
        return f"{'' if self.n_extreme else '<= '}{probability(self.p_value)}"


def extremes_to_accept(alpha: float, n_replicates: int) -> int:
    """How many extreme replicates make the p-value (k + 1) / (B + 1) exceed alpha."""
    return math.floor(alpha * (n_replicates + 1) + 1e-9)


def replicates_for(alpha: float, n_replicates: int | None) -> int:
    """The checked number of bootstrap replicates."""
    if n_replicates is None:
        return max(math.ceil(5 / alpha) - 1, 99)
    check_sizes(n_replicates=(n_replicates, 1))
    if extremes_to_accept(alpha, n_replicates) < 1:
        raise InputError(
            f"{n_replicates} replicates can never reject at alpha = {alpha:g}; "
            f"use at least {math.ceil(1 / alpha) - 1}"
        )
    return n_replicates


def sequential_p_value(
    observed: tuple[float, ...], replicates: Iterable[tuple[float, ...]], total: int, alpha: float
) -> Bootstrap:
    """Besag and Clifford's (1991) p-value. Later entries of a statistic break ties in the first."""
    enough, extreme, seen = extremes_to_accept(alpha, total), 0, []
    for statistic in replicates:
        seen.append(statistic[0])
        extreme += math.isnan(statistic[0]) or statistic >= observed
        if extreme == enough:
            break
    p_value = extreme / len(seen) if extreme == enough else (extreme + 1) / (total + 1)
    # At p = 1 the binomial error vanishes, though few replicates were run.
    centre = (extreme + 1) / (len(seen) + 2)
    return Bootstrap(
        p_value=p_value,
        error=math.sqrt(centre * (1 - centre) / len(seen)),
        n_extreme=int(extreme),
        statistics=np.array(seen, float),
        stopped_early=len(seen) < total,
    )


def bootstrap(
    seed: int, evidence: Evidence, n: int, total: int, settings: Settings, progress: bool | None
) -> tuple[Bootstrap, float]:
    """The p-value of a test, and its level: a lower bound on it after an early stop."""
    m, d = evidence.fit.means.shape
    seed = derive(seed, Stream.NULL, m)
    xs, size = Simulated(seed, evidence.null_fit, n, total), default_chunk_size((n, d), settings)
    jobs = (make_job(seed, xs, start, size, m, settings, None) for start in range(0, total, size))

    with (
        progress_bar(progress, f"bootstrap {m - 1} vs {m}", total, "replicates") as bar,
        closing(in_order(decide_part, jobs)) as parts,
    ):

        def statistics() -> Iterator[tuple[float, float]]:
            for part in parts:
                bar.update(len(part["against"]))
                yield from zip(part["against"], part["log_f_hat"] - part["log_f_star"], strict=True)

        observed = float(evidence.against), float(evidence.log_f_hat - evidence.log_f_star)
        result = sequential_p_value(observed, statistics(), total, settings.alpha)
    ranked = np.sort(np.nan_to_num(result.statistics, nan=1))
    return result, float(ranked[-extremes_to_accept(settings.alpha, total)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Printable):
    """The papers' empirical power analysis of the rule "reject when the e-value exceeds τ".

    Attributes:
        null: The e-values of datasets simulated at θ*, NaN where one failed.
        alternative: The same at θ̂.
    """

    null: np.ndarray
    alternative: np.ndarray

    @property
    def thresholds(self) -> np.ndarray:
        """Every τ at which an error rate changes, with 0 and 1."""
        values = np.concatenate([[0, 1], self.null, self.alternative])
        return np.unique(values[~np.isnan(values)])

    @property
    def type1(self) -> np.ndarray:
        """α(τ) at `thresholds`: the share of the null datasets rejected."""
        return 1 - _share_at_most(self.null, self.thresholds)

    @property
    def type2(self) -> np.ndarray:
        """β(τ) at `thresholds`: the share of the alternative datasets accepted."""
        return _share_at_most(self.alternative, self.thresholds)

    @property
    def _best(self) -> int:
        # Of equal thresholds the highest favours the smaller model.
        total = self.type1 + self.type2
        return int(np.flatnonzero(total <= total.min() + 1e-12)[-1])

    @property
    def threshold(self) -> float:
        """The τ with the least total error, midway between its neighbouring e-values."""
        return float(self.thresholds[self._best : self._best + 2].mean())

    @property
    def total_error(self) -> float:
        """(α + β) / 2 at `threshold`, on the datasets that chose it, and so a little optimistic."""
        return float((self.type1 + self.type2)[self._best] / 2)

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.null).sum() + np.isnan(self.alternative).sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        failed = f"{self.n_failed} simulated dataset(s) failed and are not in the error rates."
        return (failed,) if self.n_failed else ()

    def _report(self) -> Report:
        cells = (self.threshold, self.type1[self._best], self.type2[self._best], self.total_error)
        return Report(
            "Empirical power analysis",
            [f"{len(self.null)} null and {len(self.alternative)} alternative datasets"],
            [Grid(("threshold", "type 1", "type 2", "total"), [[probability(c) for c in cells]])],
            self.warnings,
        )


def _share_at_most(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    sound = np.sort(values[~np.isnan(values)])
    return np.searchsorted(sound, thresholds, side="right") / len(sound)


def power_curves(
    seed: int,
    null: Mixture,
    alternative: Mixture,
    n: int,
    total: int,
    settings: Settings,
    execution: Execution,
) -> Calibration:
    """`calibrate` on checked arguments."""
    m, sides = len(alternative.weights), {}
    for stream, mixture in ((Stream.NULL, null), (Stream.ALTERNATIVE, alternative)):
        name, own = stream.name.lower(), derive(seed, stream, m)
        xs = Simulated(own, mixture, n, total)
        batch = run_decisions(own, xs, m, settings, execution.within(name))
        if batch.failed.all():
            raise NumericalError(
                f"no dataset simulated at the {name} gave a result: {batch.warnings[0]}"
            )
        sides[name] = batch.against
    return Calibration(**sides)


def calibrate(
    key: Any,
    null: Mixture,
    alternative: Mixture,
    n: int,
    *,
    n_replicates: int = 500,
    prior: str | Prior = "adaptive",
    n_chains: int = 4,
    n_draws: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Calibration:
    """Simulate `n_replicates` datasets of n rows from each mixture, and find the best threshold.

    `alternative` has one component more than `null`; a `Decision`'s `null_fit` and `fit` serve.
    See `decide_batch` for the other arguments.
    """
    null, alternative = check_mixture(null, "null"), check_mixture(alternative, "alternative")
    m, d = alternative.means.shape
    if null.means.shape != (m - 1, d):
        raise InputError(
            "alternative must have one component more than null, and the same columns; "
            f"their means have shapes {alternative.means.shape} and {null.means.shape}"
        )
    check_sizes(n=(n, 1), n_replicates=(n_replicates, 1))
    check_components(n_components=m)
    check_shape(n, d)
    settings = make_settings((n, d), CALIBRATED_DRAWS, prior, 0.01, n_chains, n_draws, None)
    execution = Execution(None, workers, executor, checkpoint, progress)
    return warn_all(
        power_curves(as_seed(key), null, alternative, n, n_replicates, settings, execution)
    )
