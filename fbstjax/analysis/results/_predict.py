"""A fit applied to rows, a chunk at a time, in NumPy so that nothing compiles. NaN is a gap."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.mixture.model._rows import in_user_units, log_joint, normalised, row_moments
from fbstjax.mixture.model._types import Mixture, Model

CHUNK_CELLS = 2**18

Fit = Model | Mixture


def components_of(fit: Fit) -> Mixture:
    return fit.mixture if isinstance(fit, Model) else fit


def is_plain(model: Model) -> bool:
    return bool((model.powers == 1).all() and np.isinf(model.tails))


def chunks(fit: Fit, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
    """Where each chunk lies, its rows, and its gaps if it has any."""
    m, d = components_of(fit).means.shape
    size, start = CHUNK_CELLS // max(m, d), 0
    while start < len(x):
        rows = np.asarray(x[start : start + size], float)
        missing = np.isnan(rows)
        if missing.any():  # Each row then has a matrix of its own.
            kept = max(4 * size // d, 1)
            rows, missing = rows[:kept], missing[:kept]
        yield slice(start, start + len(rows)), rows, missing if missing.any() else None
        start += len(rows)


def by_chunk(fit: Fit, x: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`reduce(log joint)` for all rows, in memory that does not grow beyond the answer."""
    fit = fit.mixture if isinstance(fit, Model) and is_plain(fit) else fit
    example = reduce(np.zeros((1, len(components_of(fit).weights))))
    result = np.empty((len(x), *example.shape[1:]), example.dtype)
    for where, rows, missing in chunks(fit, x):
        with np.errstate(all="ignore"):
            joint = log_joint(fit, rows, missing)
        if not (near := np.isfinite(joint.max(axis=1))).all():
            raise InputError(
                f"the row at index {where.start + near.argmin()} is too far from every component "
                "to have a density in float64"
            )
        result[where] = reduce(joint)
    return result


def _log_total(joint: np.ndarray) -> np.ndarray:
    top = joint.max(axis=1)
    return top + np.log(np.exp(joint - top[:, None]).sum(axis=1))


def labels(fit: Fit, x: np.ndarray) -> np.ndarray:
    return by_chunk(fit, x, lambda joint: joint.argmax(axis=1))


def probabilities(fit: Fit, x: np.ndarray) -> np.ndarray:
    return by_chunk(fit, x, normalised)


def labels_and_confidence(fit: Fit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label and that label's probability."""
    both = by_chunk(fit, x, lambda joint: np.c_[joint.argmax(1), normalised(joint).max(1)])
    return both[:, 0].astype(int), both[:, 1]


def log_densities(fit: Fit, x: np.ndarray) -> np.ndarray:
    return by_chunk(fit, x, _log_total)


def summary(model: Model, x: np.ndarray) -> Mixture:
    """The components' weights, means and covariances in the units of x."""
    moments: Any = None
    with np.errstate(all="ignore"):
        if (model.powers != 1).any() or model.tails <= 2:
            parts = [row_moments(model, rows, missing) for _, rows, missing in chunks(model, x)]
            moments = tuple(map(sum, zip(*parts, strict=True)))
        return in_user_units(model, moments)


def log_heights(mixture: Mixture) -> np.ndarray:
    """log w_k N(b_k | b_k, R_k) for each component."""
    scales = np.einsum("kii->ki", np.linalg.cholesky(mixture.covariances))
    with np.errstate(divide="ignore"):
        return np.log(mixture.weights) - np.log(np.sqrt(2 * np.pi) * scales).sum(axis=1)
