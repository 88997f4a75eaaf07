"""A fitted mixture applied to rows, a chunk at a time, in NumPy so that nothing compiles."""

from collections.abc import Callable

import numpy as np

from fbstjax._errors import InputError
from fbstjax.mixture.model._types import Mixture

CHUNK_CELLS = 2**18


def log_heights(mixture: Mixture) -> np.ndarray:
    """log w_k N(b_k | b_k, R_k) for each component."""
    scales = np.einsum("kii->ki", np.linalg.cholesky(mixture.covariances))
    with np.errstate(divide="ignore"):
        return np.log(mixture.weights) - np.log(np.sqrt(2 * np.pi) * scales).sum(axis=1)


def by_chunk(
    mixture: Mixture, x: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`reduce(log joint)` for all rows, in memory that does not grow beyond the answer."""
    m, d = mixture.means.shape
    size, whiten = CHUNK_CELLS // max(m, d), np.linalg.inv(np.linalg.cholesky(mixture.covariances))
    heights, example = log_heights(mixture), reduce(np.zeros((1, m)))
    result = np.empty((len(x), *example.shape[1:]), example.dtype)
    for start in range(0, len(x), size):
        rows = np.asarray(x[start : start + size], float).T
        with np.errstate(all="ignore"):
            parts = zip(whiten, mixture.means, strict=True)
            squares = [np.square(map_ @ (rows - mean[:, None])).sum(0) for map_, mean in parts]
        joint = heights - np.transpose(squares) / 2
        if not (near := np.isfinite(joint.max(axis=1))).all():
            raise InputError(
                f"the row at index {start + near.argmin()} is too far from every component "
                "to have a density in float64"
            )
        result[start : start + size] = reduce(joint)
    return result


def _log_total(joint: np.ndarray) -> np.ndarray:
    top = joint.max(axis=1)
    return top + np.log(np.exp(joint - top[:, None]).sum(axis=1))


def _normalised(joint: np.ndarray) -> np.ndarray:
    odds = np.exp(joint - joint.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def labels(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    return by_chunk(mixture, x, lambda joint: joint.argmax(axis=1))


def probabilities(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    return by_chunk(mixture, x, _normalised)


def labels_and_confidence(mixture: Mixture, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label and that label's probability."""
    both = by_chunk(mixture, x, lambda joint: np.c_[joint.argmax(1), _normalised(joint).max(1)])
    return both[:, 0].astype(int), both[:, 1]


def log_densities(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    return by_chunk(mixture, x, _log_total)
