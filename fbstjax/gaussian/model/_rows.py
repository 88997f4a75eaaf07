"""A fit applied to rows in the user's units: the one density, and what follows from it.

Rows are centred on each component here, which is exact at any separation. The kernels get the
same numbers faster from Φ. It takes NumPy arrays too, so that predictions need compile nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from fbstjax.core._linalg import diagonal, dot, inverse_cholesky, invert_lower, log_weights
from fbstjax.core._marks import PLAIN, Marks
from fbstjax.gaussian.model._cells import LOG_ROOT_TAU, cells_of, on_scale, truth_of
from fbstjax.gaussian.model._scale import Scale
from fbstjax.gaussian.model._types import Mixture, Model

_SCORES = (0.0, -1.355626180, 1.355626180, -2.856970014, 2.856970014)
_WEIGHTS = (8 / 15, 0.222075922, 0.222075922, 0.0112574113, 0.0112574113)
"""Gauss's five points for a mean under the standard normal law."""


def _numpy_map(function: Callable[..., Any], fields: Any) -> Any:
    results = [function(entry) for entry in zip(*fields, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _distinct(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    _, first, index = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    return seen[first], index


class _Library(NamedTuple):
    """What NumPy and JAX do differently."""

    dot: Callable[..., Any]
    einsum: Callable[..., Any]
    root: Callable[..., Any]
    cholesky: Callable[..., Any]
    map: Callable[..., Any]
    log_gamma: Callable[..., Any]
    patterns: Callable[..., Any]  # the patterns of gaps, and each row's


_JAX = _Library(
    dot,
    partial(jnp.einsum, precision=lax.Precision.HIGHEST),
    inverse_cholesky,
    lambda matrices: invert_lower(inverse_cholesky(matrices)),
    lax.map,
    gammaln,
    lambda seen: (seen, np.arange(len(seen))),
)
_NUMPY = _Library(
    np.matmul,
    np.einsum,
    lambda matrices: np.linalg.inv(np.linalg.cholesky(matrices)),
    np.linalg.cholesky,
    _numpy_map,
    np.vectorize(math.lgamma, otypes=[float]),
    _distinct,
)


def library_of(x: Any) -> tuple[Any, _Library]:
    return x.__array_namespace__(), _NUMPY if isinstance(x, np.ndarray) else _JAX


def scale_of(model: Model) -> Scale:
    return Scale(model.powers, model.floors)


def plain_model(mixture: Mixture) -> Model:
    ones = np.ones(mixture.means.shape[-1])
    return Model(mixture, ones, ones, math.inf)


class Marginals(NamedTuple):
    """Rows as each component sees them."""

    distances: Any  # (m, n): squared, over the observed cells
    log_roots: Any  # (m, n), or (m, 1) with no gaps
    completed: Any = None  # (m, n, d), with each gap at its conditional mean
    spreads: Any = None  # (m, patterns, d, d): the conditional scale matrices of the gaps
    patterns: Any = None  # (n,)


def unsure(y: Any, missing: Any, marks: Marks) -> Any:
    """Which cells are not their true values, or None if all are."""
    if not marks.of_cells:
        return missing
    noisy = False if marks.errors is None else marks.errors > 0
    return noisy | marks.censored(y) | (False if missing is None else missing)


def _through(mixture: Mixture, y: Any, missing: Any, marks: Marks) -> Marginals:
    xp, cells, doubt = (
        y.__array_namespace__(),
        cells_of(y, missing, marks),
        unsure(y, missing, marks),
    )
    # In each column's own deviations, so that no unit can overflow.
    widths = xp.sqrt(diagonal(mixture.covariances).max(0))
    # The unit changes nothing, and its derivative beside an infinite limit would be NaN.
    widths = widths if xp is np else lax.stop_gradient(widths)
    means, covariances = (
        mixture.means / widths[None],
        mixture.covariances / widths[None, None] / widths[None, :, None],
    )
    found = truth_of(
        means[..., None], covariances[..., None], cells.standardised(0 * widths, widths)
    )
    units = (
        (cells.seen - abs(cells.sides)) * xp.log(widths)[:, None] - cells.seen * LOG_ROOT_TAU
    ).sum(0)
    kept = doubt * widths[None]
    return Marginals(
        found.distances,
        found.log_densities + found.distances / 2 - units[None],
        found.means.swapaxes(1, 2) * widths[None, None],
        xp.moveaxis(found.covariances, 3, 1) * (kept[:, None] * kept[..., None])[None],
        np.arange(len(y)),
    )


def seen_by(
    mixture: Mixture, y: Any, missing: Any, complete: bool = False, marks: Marks = PLAIN
) -> Marginals:
    """y and its marks are on the fitted scale. The last three fields need `unsure` cells, and
    `complete`."""
    xp, library = library_of(y)
    if marks.of_cells:
        return _through(mixture, y, missing, marks)
    if missing is None:

        def whole(fields: tuple[Any, Any]) -> tuple[Any, Any]:
            mean, root = fields
            distances = xp.square(library.dot(root, y.T - mean[:, None])).sum(0)
            return distances, xp.log(diagonal(root)).sum()[None]

        return Marginals(*library.map(whole, (mixture.means, library.root(mixture.covariances))))
    patterns, index = library.patterns(~missing)
    both, eye = patterns[:, :, None] & patterns[:, None], xp.eye(y.shape[1], dtype=y.dtype)[None]

    def part(fields: tuple[Any, Any]) -> tuple[Any, ...]:
        mean, covariance = fields
        roots = library.root(xp.where(both, covariance[None], eye))
        z = library.einsum("nab,nb->na", roots[index], xp.where(missing, 0, y - mean[None]))
        found = xp.square(z).sum(1), xp.log(diagonal(roots)).sum(1)[index]
        if not complete:
            return *found, None, None
        gains = library.dot(roots, xp.where(patterns[..., None], covariance[None], 0))
        filled = xp.where(missing, mean[None] + library.einsum("nab,na->nb", gains[index], z), y)
        spreads = covariance[None] - library.dot(gains.swapaxes(1, 2), gains)
        return *found, filled, xp.where(~patterns[:, :, None] & ~patterns[:, None], spreads, 0)

    return Marginals(*library.map(part, (mixture.means, mixture.covariances)))._replace(
        patterns=index
    )


def viewed(model: Model, x: Any, missing: Any, marks: Marks, complete: bool = False) -> Marginals:
    """`seen_by`, for rows and marks in the user's units."""
    linear = isinstance(x, np.ndarray) and not marks.of_cells and (model.powers == 1).all()
    y, marks = (x, marks) if linear else on_scale(scale_of(model), x, marks)
    return seen_by(model.mixture, y, missing, complete, marks)


def joint_of(weights: Any, tails: Any, seen: Marginals, missing: Any, d: int) -> Any:
    """log w_k plus the log density on the fitted scale, shape (n, m)."""
    xp, library = library_of(seen.distances)
    kernel, counts = -seen.distances / 2, d if missing is None else (~missing).sum(1)[None]
    if not isinstance(tails, float) or math.isfinite(tails):
        nu = xp.where(xp.isfinite(tails), tails, 1)
        halves = (nu + xp.arange(d + 1, dtype=kernel.dtype)) / 2
        constants = library.log_gamma(halves) - library.log_gamma(nu / 2)
        constant = constants[counts] - counts / 2 * xp.log(nu / 2)
        heavy = constant - (nu + counts) / 2 * xp.log1p(seen.distances / nu)
        kernel = xp.where(xp.isfinite(tails), heavy, kernel).astype(kernel.dtype)
    normaliser = xp.asarray(counts * math.log(2 * math.pi) / 2, kernel.dtype)
    return (log_weights(weights)[:, None] + seen.log_roots + kernel - normaliser).T


def log_joint(fit: Model | Mixture, x: Any, missing: Any = None, marks: Marks = PLAIN) -> Any:
    """log w_k plus component k's log density of the observed cells of each row, shape (n, m)."""
    if isinstance(fit, Mixture):
        return joint_of(fit.weights, math.inf, seen_by(fit, x, missing), missing, x.shape[1])
    xp, scale = x.__array_namespace__(), scale_of(fit)
    slopes = xp.where(
        marks.censored(x) | (False if missing is None else missing), 1, scale.slope(x)
    )
    seen = viewed(fit, x, missing, marks)
    joint = joint_of(fit.mixture.weights, fit.tails, seen, missing, x.shape[1])
    return joint + xp.log(slopes).sum(1, keepdims=True)


def normalised(joint: Any) -> Any:
    odds = joint.__array_namespace__().exp(joint - joint.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def log_total(joint: Any) -> Any:
    xp, top = joint.__array_namespace__(), joint.max(axis=1)
    return top + xp.log(xp.exp(joint - top[:, None]).sum(axis=1))


def pooled(mixture: Mixture, members: Any) -> tuple[Any, Any]:
    """The mean and covariance of the components that `members` marks, taken together."""
    (weights, means, covariances), dot = mixture, library_of(mixture.means)[1].dot
    shares = (weights + 1e-30) * members
    shares /= shares.sum()
    offsets = means - (mean := dot(shares, means))[None]
    within = (shares[:, None, None] * covariances).sum(0)
    return mean, within + dot(offsets.T * shares[None], offsets)


def completed(model: Model, x: Any, missing: Any, marks: Marks = PLAIN) -> tuple[Any, Marginals]:
    """The rows' responsibilities, and the rows as each component completes them."""
    seen = viewed(model, x, missing, marks, complete=True)
    joint = joint_of(model.mixture.weights, model.tails, seen, missing, x.shape[1])
    return normalised(joint), seen


def _gap_moments(scale: Scale, centres: Any, spreads: Any) -> tuple[Any, Any]:
    """Each gap's mean in the user's units, and the factor by which its deviation grows there."""
    xp = centres.__array_namespace__()
    known = diagonal(spreads) <= 0
    deviations, middle = xp.sqrt(xp.where(known, 1, diagonal(spreads))), scale.inverse(centres)
    steps = [scale.inverse(centres + score * ~known * deviations) - middle for score in _SCORES]
    mean = sum(weight * step for weight, step in zip(_WEIGHTS, steps, strict=True))
    variance = sum(w * xp.square(step - mean) for w, step in zip(_WEIGHTS, steps, strict=True))
    return middle + mean, xp.sqrt(xp.where(known, 1, variance)) / deviations


class RowMoments(NamedTuple):
    """Each component's count, and the sums and products of its rows about its centre."""

    counts: Any
    sums: Any
    products: Any
    strays: Any  # the rows that were left out


def row_moments(
    model: Model, x: Any, missing: Any, reaches: Any, marks: Marks = PLAIN
) -> RowMoments:
    """A row counts by its probability, but not in a component from which it strays.

    Heavy tails share out a far row, whose square would then swamp the rest, so they take in only
    the rows that are likeliest theirs. `reaches` are the rows' `stray_reaches`.
    """
    (xp, library), scale = library_of(x), scale_of(model)
    (shares, seen), missing = completed(model, x, missing, marks), unsure(x, missing, marks)
    own = xp.arange(shares.shape[1])[:, None] == shares.argmax(1)[None]
    far = seen.distances > xp.where(own, reaches[:1], reaches[1:])

    def one(fields: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        share, centre, *gaps = fields
        rows, unknown = x, 0
        if missing is not None:
            spreads = gaps[1][seen.patterns]
            expected, widths = _gap_moments(scale, gaps[0], spreads)
            rows, widths = xp.where(missing, expected, x), xp.where(share[:, None] > 0, widths, 0)
            unknown = library.einsum(
                "na,nab->ab", share[:, None] * widths, spreads * widths[:, None]
            )
        offsets = xp.where(share[:, None] > 0, rows - centre[None], 0)
        products = library.dot(offsets.T * share[None], offsets) + unknown
        return share.sum(), library.dot(share, offsets), products

    gaps = () if missing is None else (seen.completed, seen.spreads)
    shares = shares if marks.weights is None else shares * marks.weights[:, None]
    found = library.map(one, (shares.T * ~far, scale.inverse(model.mixture.means), *gaps))
    return RowMoments._make([*found, (own & far).sum()])


def in_user_units(model: Model, moments: RowMoments | None) -> Mixture:
    """Weights, means and covariances: those of `row_moments`, or on a linear scale the fit's own.

    Tails that stretch to a stray are heavier than the other rows', so the fit's own are then too
    wide. One more row, spread as the fit says, keeps a few rows' covariance positive definite.
    """
    weights, means, spreads = model.mixture
    xp, scale = means.__array_namespace__(), scale_of(model)
    exact = (model.powers == 1).all() & (model.tails > 2)
    own = means, spreads / (1 - 2 / xp.where(exact, model.tails, np.inf)).astype(means.dtype)
    if moments is None:
        return Mixture(weights, *own)
    (counts, sums, products, strays), centres = moments, scale.inverse(means)
    exact &= (model.tails == np.inf) | (strays == 0)
    shifts, widths = sums / xp.maximum(counts, 1e-9)[:, None], 1 / scale.slope(centres)
    scatters = products - shifts[:, :, None] * sums[:, None]
    scatters += spreads * widths[:, :, None] * widths[:, None]
    found = centres + shifts, (scatters + scatters.swapaxes(1, 2)) / (2 * counts + 2)[:, None, None]
    return Mixture(weights, *(xp.where(exact, a, b) for a, b in zip(own, found, strict=True)))
