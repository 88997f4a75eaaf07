"""The means and covariances that a model, and each of its draws, implies in the user's units."""

import math

import numpy as np
from numpy.polynomial import hermite_e

from fbstjax.analysis.results import _predict
from fbstjax.gaussian.model._rows import in_user_units, normalised, scale_of
from fbstjax.gaussian.model._types import Mixture, Model

TERMS = 24
"""Of Mehler's series. They give a log-normal's variance within 1% up to a deviation of 3."""
DIVISORS = 6
"""Points for the gamma variable by which Student's t divides a normal one."""
TAILS = (math.inf, *(50 / k for k in range(1, 21)))
"""The ν that a draw may take, under a prior that is flat in 1 / ν."""
MOST_ROWS = 50_000
"""Enough to tell those apart."""


def _divisors(tails: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights for u ~ χ²_ν / ν, exact for 1 / u and 1 / u²."""
    if math.isinf(tails):
        return np.ones(1), np.ones(1)
    k, power = np.arange(DIVISORS), tails / 2 - 3
    jacobi = np.diag(2 * k + power + 1) + np.diag(np.sqrt(k[1:] * (k[1:] + power)), -1)
    points, vectors = np.linalg.eigh(jacobi)
    weights = np.square(vectors[0] * points)
    return 2 * points / tails, weights / weights.sum()


def _curved(model: Model, centres: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Mehler's formula, the covariance of two functions of normal variables is a power series
    in their correlation, with the products of their Hermite coefficients."""
    scores, weights = hermite_e.hermegauss(2 * TERMS)
    norms = np.sqrt([2 * math.pi * math.factorial(n) for n in range(TERMS)])
    basis = (hermite_e.hermevander(scores, TERMS - 1) * weights[:, None] / norms).T
    scale, deviations = scale_of(model), np.sqrt(np.einsum("...ii->...i", spreads))
    correlations = spreads / (deviations[..., None] * deviations[..., None, :])
    middle, shift, products = scale.inverse(centres), np.zeros_like(centres), np.zeros_like(spreads)
    for divisor, weight in zip(*_divisors(model.tails), strict=True):
        points = scale.inverse(centres + np.multiply.outer(scores, deviations) / divisor**0.5)
        terms, total = np.tensordot(basis, points - middle, 1), np.zeros_like(spreads)
        for term in terms[::-1]:
            total = total * correlations + term[..., None] * term[..., None, :]
        shift, products = shift + weight * terms[0], products + weight * total
    return middle + shift, products - shift[..., None] * shift[..., None, :]


def moments_of(model: Model) -> Mixture:
    """Its mixture may have leading axes."""
    if (model.powers == 1).all():
        return in_user_units(model, None)
    weights, centres, spreads = model.mixture
    d = centres.shape[-1]
    pieces = -(-centres.size // 2**11)  # Each then fits in cache.
    flat = (np.array_split(v, pieces) for v in (centres.reshape(-1, d), spreads.reshape(-1, d, d)))
    parts = [_curved(model, *piece) for piece in zip(*flat, strict=True)]
    means, covariances = map(np.concatenate, zip(*parts, strict=True))
    return Mixture(weights, means.reshape(centres.shape), covariances.reshape(spreads.shape))


def _widened(model: Model, tails: float, factor: float) -> Model:
    mixture = model.mixture._replace(covariances=factor * model.mixture.covariances)
    return model._replace(mixture=mixture, tails=tails)


def _laws(model: Model, x: np.ndarray) -> list[tuple[float, float, float]]:
    """Each ν that has moments, the factor on the scale matrices that suits it, and its log odds.

    The first is the fit's own, with no odds. A t has moments of orders under ν, so its square
    needs ν > 4, and its exponential needs normal tails.
    """
    if math.isinf(model.tails):
        return [(math.inf, 1, -math.inf), (math.inf, 1, 0)]
    x = _predict.thinned(x, MOST_ROWS)
    joint, distances, cells = map(np.concatenate, zip(*_predict.views(model, x), strict=True))
    shares, laws = normalised(joint), list[tuple[float, float, float]]()
    possible = (nu for nu in TAILS if math.isinf(nu) or nu * model.powers.min() > 2)
    for nu in (model.tails, *possible):
        factor = 1.0
        for _ in range(8):
            pulls = shares * (1 + cells[:, None] / nu) / (1 + distances / (factor * nu))
            factor = (pulls * distances).sum() / (pulls.sum(1) @ cells)
        odds = _predict.log_densities(_widened(model, nu, factor), x).sum() if laws else -math.inf
        laws.append((nu, factor, odds))
    return laws


def drawn_moments(
    seed: int, model: Model, summary: Mixture, draws: Mixture, x: np.ndarray
) -> Mixture:
    """The moments of draws that are on the fitted scale, and were made at the fit's ν.

    A variance depends much on ν, so each draw takes its own. And a scale is seldom exactly right,
    so half of the draws are moved from the model's moments to those of `summary`.
    """
    rng, shape = np.random.default_rng(seed), draws.weights.shape[:2]
    tails, factors, odds = np.transpose(_laws(model, x))
    chosen = rng.choice(len(odds), shape, p=normalised(odds[None])[0])
    means, covariances = np.empty_like(draws.means), np.empty_like(draws.covariances)
    for law in np.unique(chosen):
        own = model._replace(mixture=Mixture(*(field[chosen == law] for field in draws)))
        found = moments_of(_widened(own, tails[law], factors[law] / factors[0]))
        means[chosen == law], covariances[chosen == law] = found[1:]
    fitted = moments_of(_widened(model, tails[odds.argmax()], factors[odds.argmax()]))
    ours, theirs = np.linalg.cholesky([summary.covariances, fitted.covariances])
    stretch, moved = ours @ np.linalg.inv(theirs), rng.random(shape) < 0.5
    means[moved] += summary.means - fitted.means
    covariances[moved] = stretch @ covariances[moved] @ stretch.mT
    return Mixture(draws.weights, means, covariances)
