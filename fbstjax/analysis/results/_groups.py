"""Rows in groups: each one's group and its probability, given the group of each component."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbstjax.analysis.results import _predict
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.groups._strays import assigned
from fbstjax.gaussian.model._types import Model


class Tally(NamedTuple):
    """What the rows' probabilities add up to. Strays take no part."""

    sizes: np.ndarray  # (groups,): the rows assigned to each
    sums: np.ndarray  # (groups, groups): the probabilities of those rows, summed
    entropy: float  # relative: 1 if every row is certain, and 0 if none says anything

    @property
    def doubt(self) -> float:
        """The share of rows that are expected to be in the wrong group."""
        return float((self.sums.sum() - self.sums.trace()) / max(self.sizes.sum(), 1))


@dataclass(frozen=True)
class Groups:
    """A model, each component's group or STRAY, and the number of rows that were fitted."""

    model: Model
    joined: np.ndarray
    n_rows: int

    @property
    def number(self) -> int:
        return int(self.joined.max()) + 1

    def _chunks(
        self, x: _predict.Rows, units: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Labels and probabilities. `units` asks for one of each for all rows of a subject."""
        if not len(x):
            yield np.empty(0, int), np.empty((0, self.number))
        assign: Any = assigned
        for view in _predict.views(self.model, x):
            labels, shares = assign(self.model, self.joined, *view, self.n_rows)
            yield labels, shares[:, : self.number]

    def labels(self, x: _predict.Rows) -> np.ndarray:
        """Each row's most probable group, or STRAY, as also for a row with no value."""
        return np.concatenate([labels for labels, _ in self._chunks(x)])

    def probabilities(self, x: _predict.Rows) -> np.ndarray:
        return np.concatenate([shares for _, shares in self._chunks(x)])

    def labels_and_confidence(self, x: _predict.Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each row's group and that group's probability, which is NaN for a stray."""
        parts = [(labels, shares.max(1)) for labels, shares in self._chunks(x)]
        labels, confidence = map(np.concatenate, zip(*parts, strict=True))
        return labels, np.where(labels == STRAY, np.nan, confidence)

    def tally(self, x: _predict.Rows) -> Tally:
        g = self.number
        sizes, sums, entropy = np.zeros(g, int), np.zeros((g, g)), 0.0
        for labels, shares in self._chunks(x, units=True):
            assigned = labels[:, None] == np.arange(g)
            sizes += assigned.sum(0)
            sums += assigned.T @ shares
            entropy -= (shares * np.log(shares + 1e-300))[labels != STRAY].sum()
        most = sizes.sum() * math.log(g)
        return Tally(sizes, sums, float(np.clip(1 - entropy / most, 0, 1)) if most else 1.0)


def unseen_columns(model: Model, x: _predict.Rows) -> np.ndarray:
    """Shape (m, d): the columns that are a gap in every row of each component."""
    unseen = np.zeros(model.mixture.means.shape, bool)
    if (gaps := np.isnan(x)).any():
        labels = _predict.labels(model, x)
        for k in range(len(unseen)):
            unseen[k] = gaps[labels == k].all(0) & gaps.any(0)
    return unseen
