"""Simulated datasets, made as they are asked for, and the error of a share of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax.analysis.results._predict import components_of, is_plain
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._seeds import Stream, derive, key_of
from fbstjax.analysis.run._settings import Case, Settings, Test
from fbstjax.gaussian.calls._density import sample_with_labels
from fbstjax.gaussian.model._types import Mixture, Model


def simulate(seed: int, mixture: Mixture | Model, n: int) -> tuple[np.ndarray, np.ndarray]:
    """n rows in float64, and their labels."""
    if isinstance(mixture, Model) and is_plain(mixture):
        mixture = mixture.mixture
    with in_float64():
        x, labels = sample_with_labels(key_of(seed), mixture, n)
    return np.array(x), np.array(labels)


def share_error(hits: Any, total: int) -> Any:
    """The standard error of hits / total. An added hit and miss keep it above zero at the ends."""
    centre = (hits + 1) / (total + 2)
    return np.sqrt(centre * (1 - centre) / total)


@dataclass(frozen=True)
class Simulated:
    """Stands in for an array of shape (count, n, d) that is never held whole."""

    seed: int
    mixture: Mixture | Model
    n: int
    count: int
    steps: tuple[float, ...] = ()  # to round to, with `like` for the grid's origin and the gaps
    like: np.ndarray | None = None

    def _recorded(self, x: np.ndarray) -> np.ndarray:
        if self.like is None:
            return x
        steps, origin = np.nan_to_num(self.steps), np.nanmin(self.like, axis=0)
        rounded = origin + steps * np.round((x - origin) / np.where(steps > 0, steps, 1))
        return np.where(np.isnan(self.like), np.nan, np.where(steps > 0, rounded, x))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, self.n, components_of(self.mixture).means.shape[1]

    def __getitem__(self, rows: slice) -> np.ndarray:
        seeds = (derive(self.seed, Stream.SIMULATION, i) for i in range(self.count)[rows])
        return np.stack([self._recorded(simulate(seed, self.mixture, self.n)[0]) for seed in seeds])


def like_the_data(seed: int, case: Case, test: Test, side: int, settings: Settings) -> Simulated:
    """Replicates of a test's fit of m − 1 components, or for side 1 of m, recorded as the data."""
    fit = (test.models or (test.evidence.null_fit, test.evidence.fit))[side]
    like = None if settings.is_plain else case.x
    return Simulated(seed, fit, len(case.x), settings.n_replicates, settings.rounding, like)
