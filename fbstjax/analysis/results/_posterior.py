"""Draws from the posterior of a chosen fit, in the user's units."""

import jax
import numpy as np

from fbstjax._errors import NumericalError
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._caveats import failure
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._seeds import key_of
from fbstjax.mixture._relabel import relabel
from fbstjax.mixture._sample import gibbs_from_fit
from fbstjax.mixture.model._data import Reading
from fbstjax.mixture.model._rows import completed, in_user_units, scale_of
from fbstjax.mixture.model._tails import tails_of
from fbstjax.mixture.model._types import Mixture, Model, Prior

POINTS = 256
"""Rows of a component that carry its shape from the fit to each draw."""


def _moved(model: Model, summary: Mixture, draws: Mixture, x: np.ndarray) -> Mixture:
    """Each draw's moments, where those of the fit come from its rows.

    The rows are moved as the draw moves their component, and the summary changes as they do.
    """
    rng, scale = np.random.default_rng(0), scale_of(model)
    x = rng.choice(x, min(len(x), 64 * POINTS), replace=False)
    with np.errstate(divide="ignore"):
        shares, seen = completed(model, x, np.isnan(x))
    means, covariances = np.empty_like(draws.means), np.empty_like(draws.covariances)
    for k, (centre, spread) in enumerate(zip(*model.mixture[1:], strict=True)):
        odds, (d, root) = shares[:, k] + 1e-300, (len(centre), np.linalg.cholesky(spread))
        rows = seen.completed[k][rng.choice(len(x), POINTS, p=odds / odds.sum())]
        # The added points keep the covariance of a few rows positive definite.
        z = np.r_[np.linalg.solve(root, (rows - centre).T).T, np.eye(d), -np.eye(d)]

        def moments(centre: np.ndarray, spread: np.ndarray, z: np.ndarray = z) -> list[np.ndarray]:
            points = scale.inverse(centre + z @ np.linalg.cholesky(spread).T)
            offsets = points - points.mean(0)
            return [points.mean(0), offsets.T @ offsets / len(z)]

        mean, covariance = moments(centre, spread)
        roots = np.linalg.cholesky([summary.covariances[k], covariance])
        stretch = roots[0] @ np.linalg.inv(roots[1])
        for index in np.ndindex(draws.weights.shape[:2]):
            one, other = moments(draws.means[index][k], draws.covariances[index][k])
            means[index][k] = summary.means[k] + one - mean
            covariances[index][k] = stretch @ other @ stretch.T
    return Mixture(draws.weights, means, covariances)


def draw(
    seed: int,
    x: np.ndarray,
    steps: np.ndarray,
    model: Model,
    summary: Mixture,
    prior: Prior,
    covariance: str,
    n_chains: int,
    n_draws: int,
) -> tuple[Mixture, np.ndarray]:
    """Mixtures with leading axes (chains, draws), matched to the fit's components, and log f."""
    most_gaps, reading = int(np.isnan(x).sum(1).max()), None
    if most_gaps or steps.any() or not _predict.is_plain(model):
        reading = Reading(scale_of(model), steps, tails_of(model.tails, x.shape[1], float))
    with in_float64():
        chains = gibbs_from_fit(
            key_of(seed), x, reading, most_gaps, model.mixture, prior, covariance, n_chains, n_draws
        )
        if reason := failure(int(chains.status)):
            raise NumericalError(f"the posterior cannot be sampled: {reason}")
        draws = jax.device_get(relabel(chains.draws.mixture, model.mixture))
    exact = (model.powers == 1).all() and model.tails > 2
    mixture = (
        in_user_units(model._replace(mixture=draws), None)
        if exact
        else _moved(model, summary, draws, x)
    )
    return mixture, np.asarray(chains.draws.log_posterior)
