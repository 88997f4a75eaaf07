"""A sign that many components each hide several groups, though no single split stands out."""

import numpy as np

from fbstjax.mixture.model._types import Mixture

MOST_ROWS = 1024
NEIGHBOUR = 3
ERRORS = 2.5
FEWEST_COMPONENTS = 3
"""Fewer cannot outvote one of their number, whose split would therefore show."""


def _log_volumes(z: np.ndarray) -> np.ndarray:
    """Of the ball round each row that reaches its third neighbour, less a constant."""
    radii = np.square(z).sum(axis=1)
    squares = np.partition(radii[:, None] - 2 * z @ z.T + radii, NEIGHBOUR)[:, NEIGHBOUR]
    return z.shape[1] / 2 * np.log(squares.clip(1e-12))


def is_clumped(seed: int, fit: Mixture, x: np.ndarray, steps: np.ndarray) -> bool:
    """Whether rows lie clearly nearer to their neighbours than those of a sample of the fit do."""
    if len(fit.weights) < FEWEST_COMPONENTS or len(x) <= NEIGHBOUR:
        return False
    rng, n = np.random.default_rng(seed), min(len(x), MOST_ROWS)
    x = rng.choice(x, n, replace=False) + steps * rng.uniform(-0.5, 0.5, (n, len(steps)))
    labels = rng.choice(len(fit.weights), n, p=fit.weights / fit.weights.sum())
    roots, drawn = np.linalg.cholesky(fit.covariances), rng.standard_normal(x.shape)
    for k, root in enumerate(roots):
        drawn[labels == k] = fit.means[k] + drawn[labels == k] @ root.T
    whiten = np.linalg.inv(roots[fit.weights.argmax()])
    seen, expected = (_log_volumes((rows - x[0]) @ whiten.T).mean() for rows in (x, drawn))
    return bool(expected - seen > ERRORS * np.sqrt((x.shape[1] + 1) / n))
