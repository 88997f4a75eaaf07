"""The papers' empirical level: the threshold with the least total error on simulated data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax._errors import InputError, NumericalError, check_sizes, warn_all
from fbstjax.analysis._batch import run_decisions
from fbstjax.analysis.inputs._checks import check_mixture, check_shape
from fbstjax.analysis.results._display import Grid, Printable, Report, probability
from fbstjax.analysis.run._batches import Execution, Folder
from fbstjax.analysis.run._seeds import Stream, as_seed, derive
from fbstjax.analysis.run._settings import (
    CALIBRATED_DRAWS,
    Settings,
    check_components,
    make_settings,
)
from fbstjax.analysis.run._simulation import Simulated
from fbstjax.mixture.model._types import Mixture, Prior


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
