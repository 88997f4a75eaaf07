"""Rows as the kernels' `Data`, laid out in NumPy so that one program serves many row counts.

The array holds spare blocks, and the number in use is traced.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from fbstjax.mixture.model._data import Data, Frame
from fbstjax.mixture.model._moments import blur_of, n_terms, only_squares, pairs

SMALL = (128, 16)
"""The width and number of blocks that hold any data of up to 2,048 rows."""
WIDE = 520
"""The width of larger data's blocks. Rows of Φ that lie whole pages apart share cache lines."""


@dataclass(frozen=True, eq=False)
class Layout:
    """What a dataset shares with its replicates."""

    frame: Frame
    size: int
    steps: np.ndarray
    dtype: str

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return pairs(len(self.steps), self.size)

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """[1, x] for each row, shape (n, d + 1)."""
        rows = np.ones((len(x), x.shape[1] + 1))
        np.matmul(x - self.frame.centre, self.frame.whiten.T, out=rows[:, 1:])
        return rows

    def moments(self, rows: np.ndarray) -> np.ndarray:
        """The sum of Φ over whitened rows."""
        return (rows.T @ rows)[self._pairs] + len(rows) * self.blur

    @cached_property
    def blur(self) -> np.ndarray:
        return blur_of(self.frame.whiten, self.steps, self.size)

    def matrices(self, moments: np.ndarray) -> np.ndarray:
        """Packed moments as symmetric matrices, with zeros for the terms that are not kept."""
        d = len(self.steps)
        (left, right), result = self._pairs, np.zeros((*moments.shape[:-1], d + 1, d + 1))
        result[..., left, right] = result[..., right, left] = moments
        return result

    def log_determinants(self, moments: np.ndarray) -> np.ndarray:
        """Of the covariances that moments of shape (m, K) imply."""
        matrices = self.matrices(moments / moments[:, :1])
        covariances = matrices[:, 1:, 1:] - matrices[:, 1:, :1] * matrices[:, :1, 1:]
        if only_squares(len(self.steps), self.size):
            covariances *= np.eye(len(self.steps))
        return np.linalg.slogdet(covariances)[1]

    def data(self, rows: np.ndarray, room: int = 0) -> Data:
        """Row j goes to block j mod n_blocks, so that any block is a fair sample.

        A replicate with fewer rows asks for the data's `room`, and so shares its programs.
        """
        n, (width, capacity) = len(rows), SMALL
        if max(n, room) > width * capacity:
            width, needed = WIDE, -(-max(n, room) // WIDE)
            capacity = 64 if needed <= 64 else 1 << (needed - 1).bit_length()
        n_blocks = -(-n // width)
        blocks: Any = np.zeros((capacity, rows.shape[1], width), self.dtype)
        whole, spare = divmod(n, n_blocks)
        dealt = rows[: n - spare].reshape(whole, n_blocks, -1)
        blocks[:n_blocks, :, :whole] = dealt.transpose(1, 2, 0)
        if spare:
            blocks[:spare, :, whole] = rows[n - spare :]
        in_use: Any = np.int32(n_blocks)
        cast: Any = [a.astype(self.dtype) for a in (self.moments(rows), self.blur, *self.frame)]
        return jax.device_put(Data(blocks, None, cast[0], Frame(*cast[2:]), in_use, cast[1]))


def layout_of(x: np.ndarray, squares_only: bool, steps: np.ndarray, dtype: str) -> Layout:
    """Whiten by the rows' covariance or, for diagonal models, by their deviations alone."""
    try:
        with np.errstate(all="raise", under="ignore"):
            # Subtracting a row first keeps the sum accurate when the offset dwarfs the spread.
            centre = x[0] + (x - x[0]).mean(axis=0)
            centred = x - centre
            scale = np.abs(centred).max(axis=0)
            centred /= np.asarray_chkfinite(scale)
        covariance = centred.T @ centred / len(x)
        root = np.linalg.cholesky(np.diag(np.diag(covariance)) if squares_only else covariance)
    except ValueError as error:
        raise ArithmeticError("the rows have no covariance matrix") from error
    if not (np.diag(root) > 1e-7 * np.sqrt(np.diag(covariance))).all():
        raise ArithmeticError("the columns are linearly dependent")
    frame: Any = centre, np.tril(np.linalg.inv(root)) / scale, scale[:, None] * root
    return Layout(Frame(*frame), n_terms(x.shape[1], squares_only), steps, dtype)
