"""Datasets like the user's, simulated from a fit: with its group sizes, rounding and limits."""

from typing import NamedTuple

import numpy as np

from fbstjax.analysis.results import _predict
from fbstjax.analysis.run._problem import Problem
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._types import Mixture

MOST_ROWS = 8192
"""Replicates of larger data have about this many rows. The null law has settled by then."""
FEW_LEVELS = 12
"""A column with at most this many steps is a scale, whose ends hold all that lies beyond them."""
MATCHING_ROWS = 2048
MATCHING_STEPS = 8


class Grid(NamedTuple):
    """The values that each column can record."""

    steps: np.ndarray
    origin: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def record(self, x: np.ndarray) -> np.ndarray:
        if not (rounded := self.steps > 0).any():
            return x
        steps = np.where(rounded, self.steps, 1)
        snapped = self.origin + steps * np.round((x - self.origin) / steps)
        return np.where(rounded, np.clip(snapped, self.low, self.high), x)


class Simulator(NamedTuple):
    """Row = mean + root · noise for its component, then recorded on the grid."""

    problem: Problem
    sizes: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    grid: Grid
    basis: np.ndarray | None  # (rank, d): if given, the noise has exactly unit scatter on it

    def draw(self, seed: int) -> tuple[Data, np.ndarray]:
        """A replicate, and the statistics of its true components."""
        rng, layout, ends = np.random.default_rng(seed), self.problem.layout, self.sizes.cumsum()
        n, d = ends[-1], self.means.shape[1]
        noise = rng.standard_normal((n, d if self.basis is None else len(self.basis)))
        if self.basis is not None:
            for part in np.split(noise, ends[:-1]):
                part -= part.sum(axis=0) / max(len(part), 1)
            noise = noise @ np.linalg.solve(np.linalg.cholesky(noise.T @ noise / n).T, self.basis)
        parts = zip(self.means, self.roots, np.split(noise, ends[:-1]), strict=True)
        x = np.concatenate([mean + part @ root.T for mean, root, part in parts])
        rows = layout.whitened(self.grid.record(x))
        statistics = np.stack([layout.moments(part) for part in np.split(rows, ends[:-1])])
        return layout.data(rows, len(self.problem.x)), statistics.astype(layout.dtype)


def _grid(x: np.ndarray, steps: np.ndarray) -> Grid:
    low, high = x.min(axis=0), x.max(axis=0)
    scale = high - low <= (FEW_LEVELS - 0.5) * steps
    origin = np.quantile(x[:MOST_ROWS], 0.5, axis=0, method="nearest")
    return Grid(steps, origin, np.where(scale, low, -np.inf), np.where(scale, high, np.inf))


def _sizes(weights: np.ndarray, n: int) -> np.ndarray:
    """Rows for each component. In a smaller replicate the small ones keep theirs."""
    sizes = np.diff(np.round(n * np.r_[0, weights.cumsum()] / weights.sum()))
    fewer = np.maximum(np.round(sizes * MOST_ROWS / n), np.minimum(sizes, 64))
    return np.minimum(sizes, fewer).astype(int)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT


def _scatters(x: np.ndarray, fit: Mixture, whiten: np.ndarray) -> np.ndarray:
    """Each component's scatter, standardised by its covariance, as a share of all the rows."""
    total = np.zeros_like(whiten)
    for rows in np.array_split(x, -(-len(x) // 65536)):
        for k, shares in enumerate(_predict.probabilities(fit, rows).T):
            z = (rows - fit.means[k]) @ whiten[k].T
            total[k] += (z.T * shares) @ z
    return total / len(x)


def _volumes(scatters: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """How much wider each component's rows are than its covariance, where that is no split.

    In one or two columns a wide component is what two merged groups look like. In many it is not.
    """
    d = scatters.shape[1]
    ratios = (np.einsum("kii->k", scatters) / d + 1 / n) / (weights + 1 / n)
    return ratios ** max(1 - 2 / d, 0)


def _before_recording(
    mean: np.ndarray, colour: np.ndarray, wanted: np.ndarray, start: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standardised scatter that give `mean` and `wanted` once the scale clips them."""
    noise = np.random.default_rng(0).standard_normal((max(MATCHING_ROWS, 8 * len(mean)), len(mean)))
    noise -= noise.mean(axis=0)
    noise = np.linalg.qr(noise)[0] * np.sqrt(len(noise))
    centre, scatter, whiten = mean, start, np.linalg.inv(colour)
    for _ in range(MATCHING_STEPS):
        z = (grid.record(centre + noise @ (colour @ _square_root(scatter)).T) - mean) @ whiten.T
        centre = centre - colour @ z.mean(axis=0)
        scatter = scatter + wanted - np.cov(z.T, bias=True)
    return centre, scatter


def simulator_for(problem: Problem, fit: Mixture, keep_scatter: bool) -> Simulator:
    """With `keep_scatter`, every replicate has the data's own scatter within components.

    Correlations and differences in volume that are too weak to win a structure of their own could
    otherwise pass for components.
    """
    x, steps = problem.x, problem.layout.steps
    (n, d), sizes, grid = x.shape, _sizes(fit.weights, len(x)), _grid(x, steps)
    colour = np.linalg.cholesky(fit.covariances)
    whiten, unit = np.linalg.inv(colour), np.eye(d)
    # The fit's covariances hold the rounding twice: in the rows, and in the allowance for it.
    blur = (whiten * steps) @ (whiten * steps).mT / 12
    scatter, basis = unit, None
    rank = min(d, sizes.sum() - np.count_nonzero(sizes))
    if keep_scatter and rank > 0:
        scatters = _scatters(x, fit, whiten)
        volumes = _volumes(scatters, fit.weights, n)[:, None, None]
        colour, blur = colour * np.sqrt(volumes), blur / volumes
        scatter = (scatters / volumes).sum(axis=0)
        basis = np.linalg.eigh(scatter)[1].T[-rank:]
        scatter += np.tensordot(fit.weights, blur, 1)
        # On fewer rows, a departure must be larger to count for as much.
        scatter = unit + (scatter - unit) * np.sqrt(n / sizes.sum())
    means, latent = np.array(fit.means), scatter - 2 * blur
    if np.isfinite(grid.low).any():
        for k in range(len(means)):
            wanted = scatter - blur[k]
            means[k], latent[k] = _before_recording(means[k], colour[k], wanted, latent[k], grid)
    return Simulator(problem, sizes, means, colour @ _square_root(latent), grid, basis)
