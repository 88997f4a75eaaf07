"""From a fit of fewer columns to one of all. What was not fitted is the same in each component."""

from typing import NamedTuple

import numpy as np

from fbstjax.analysis.reduction._lens import Lens
from fbstjax.analysis.reduction._subspace import moments
from fbstjax.gaussian.model._types import Mixture, Model, Prior


class Lift(NamedTuple):
    """A row is `offset` + `slopes` · what was fitted + noise of covariance `rest`."""

    offset: np.ndarray
    slopes: np.ndarray
    rest: np.ndarray
    lens: Lens

    def _spread(self, covariances: np.ndarray, factor: float) -> np.ndarray:
        return self.slopes @ covariances @ self.slopes.T + factor * self.rest

    def mixture(self, fit: Mixture, factor: float = 1.0) -> Mixture:
        """It may have leading axes."""
        means = self.offset + fit.means @ self.slopes.T
        return Mixture(fit.weights, means, self._spread(fit.covariances, factor))

    def each(self, values: np.ndarray, others: float) -> np.ndarray:
        """A value for each of the user's columns, from one for each that was fitted."""
        found = np.full(len(self.offset), others)
        if self.lens.loadings is None:
            found[self.lens.kept] = values
        return found

    def model(self, fit: Model) -> Model:
        mixture = self.mixture(fit.mixture, 1 - 2 / max(fit.tails, 3))
        return Model(mixture, self.each(fit.powers, 1.0), self.each(fit.floors, 1.0), fit.tails)

    def prior(self, prior: Prior) -> Prior:
        (d, q), (_, _, mean, degrees, scatter) = self.slopes.shape, map(np.asarray, prior)
        scatter, mean = self._spread(scatter, float(degrees - q)), self.offset + self.slopes @ mean
        return prior._replace(mean=mean, degrees_of_freedom=degrees + d - q, scatter=scatter)

    def draws(self, rng: np.random.Generator, draws: Mixture, n_rows: int) -> Mixture:
        """The shared part gets the sampling error of a normal mean and variance."""
        weights, means, covariances = self.mixture(draws, 0)
        shape, widths = (*weights.shape[:2], 1, len(self.offset)), np.sqrt(np.diag(self.rest))
        stretch = np.sqrt(n_rows / rng.chisquare(n_rows - 1, shape))
        rest = self.rest * stretch[..., None] * stretch[..., None, :]
        return Mixture(
            weights, means + widths * rng.normal(size=shape) / n_rows**0.5, covariances + rest
        )


def lift_of(lens: Lens, x: np.ndarray) -> Lift:
    """Idle columns are taken to be independent, and so is what the directions leave of a column."""
    (centres, widths), d = moments(x), x.shape[1]
    if lens.loadings is None:
        idle = ~np.isin(np.arange(d), lens.kept)
        return Lift(
            centres * idle, np.eye(d)[:, lens.kept], np.diag(np.square(widths) * idle), lens
        )
    scores, offsets = np.nan_to_num(lens.view(x)), np.nan_to_num(x - centres)
    slopes = np.linalg.lstsq(scores - scores.mean(0), offsets)[0].T
    offset = centres - slopes @ scores.mean(0)
    left = np.nanmean(np.square(x - offset - scores @ slopes.T), 0)
    return Lift(offset, slopes, np.diag(left + np.square(widths) / len(x)), lens)
