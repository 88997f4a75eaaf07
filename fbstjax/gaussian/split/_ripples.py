"""Whether a component holds a row of groups, which no single split would show.

Two halves fit ten groups in a row hardly better than one flat slab does. But the slab's density
ripples: a narrow kernel predicts each row from the others far better than the component does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax.core._kmeans import kmeans
from fbstjax.core._linalg import dot
from fbstjax.engine._blocks import SAMPLE_BLOCKS, blocks_in_use, sum_blocks, weighed
from fbstjax.gaussian.model._data import Data, block_at
from fbstjax.gaussian.model._frame import Frame
from fbstjax.gaussian.model._moments import with_counts

BINS, REACH = 192, 3.0
"""They span so many deviations either side, and can tell 64 groups apart."""


class Ripple(NamedTuple):
    strength: Array  # positive if there is one
    direction: Array  # on [1, x]


def _dither(shape: tuple[int, ...]) -> Array:
    """Even steps round a circle, with unit variance and another stride for each line."""
    line, place = jnp.indices(shape, jnp.float32)
    return 12**0.5 * (place * (jnp.sqrt(line * line + 2) % 1 + 0.618034) % 1 - 0.5)


def _strengths(along: Array, member: Array, fitted: np.ndarray) -> Array:
    """For each direction, a number that is positive if rows with these shares ripple along it.

    `along` is (directions, rows). Each pays for the numbers that were `fitted` to find it.
    """
    total = member.sum() + 1e-6
    along -= dot(along, member / total)[:, None]
    along /= jnp.sqrt(dot(along * along, member / total) + 1e-30)[:, None]
    bins = ((along + REACH) * (BINS / 2 / REACH)).clip(-1, BINS).astype(jnp.int32) + 1
    counts = jnp.zeros((len(along), BINS + 2), along.dtype)
    counts = counts.at[np.arange(len(along))[:, None], bins].add(member[None])[:, 1:-1]

    widths = np.array(rules.RIPPLE_WIDTHS, np.float32)[:, None, None] * (BINS / 2 / REACH)
    place = jnp.arange(BINS, dtype=along.dtype)
    peaks = (2 * np.pi) ** -0.5 / widths
    kernels = peaks * jnp.exp(-jnp.square((place[:, None] - place[None])[None] / widths) / 2)
    # Each row is left out, and one imaginary row lies anywhere.
    others = jnp.maximum(dot(counts[None], kernels) - peaks, 0) + 1 / BINS
    normal = jnp.log(total * 2 * REACH / BINS / (2 * np.pi) ** 0.5) - 0.5
    gains = (counts[None] * (jnp.log(others) - normal)).sum(2).max(0)
    # A heap or a few far rows also gain, but those are peaked and a row of groups is flat.
    flat = dot(jnp.square(along * along), member / total) < 3
    price = rules.RIPPLE_GAIN * total + (1 + fitted.astype(np.float32) / 2) * jnp.log(total + 2)
    return jnp.where(flat, gains - price, -jnp.inf)


def strongest(
    old: Ripple, axes: Array, columns: Array, rows: Array, blur: Array, member: Array, frame: Frame
) -> Ripple:
    """Of `old`, and of one component's along its pursued axes and along the columns."""
    # Rounded and filled-in cells lie in heaps, so each is spread over what it stands for.
    cells = rows[1:] + dot(frame.axes, jnp.sqrt(blur) * _dither(blur.shape).astype(blur.dtype))
    directions, d = jnp.concatenate([axes, columns]), len(columns)
    along = dot(directions[:, 1:], cells).astype(jnp.float32)
    found = _strengths(along, member, np.repeat([d - 1, 0], [len(axes), d]))
    direction = jnp.where(found.max() > old.strength, directions[found.argmax()], old.direction)
    return Ripple(jnp.fmax(found.max(), old.strength), direction)


def slices(direction: Array, count: Array, slots: int, data: Data) -> Array:
    """The statistics of so many components, by k-means along one direction.

    Splits alone would end in slabs that lie across the groups, from which no single move leads on.
    """
    rows = data.rows[:SAMPLE_BLOCKS]
    kept = (rows[:, 0] > 0) & (jnp.arange(len(rows)) < blocks_in_use(data))[:, None]
    if data.missing is not None:
        kept &= data.missing[:SAMPLE_BLOCKS, 0] == data.n_features
    along = dot(direction[None, None], rows).reshape(-1, 1)
    labels = kmeans(along, slots, count, kept.ravel()).reshape(kept.shape)

    def tally(index: ArrayLike) -> Array:
        members = (labels[index][None] == np.arange(slots)[:, None]) & kept[index][None]
        return block_at(data, index).sums(weighed(members.astype(rows.dtype), data, index))

    moments = sum_blocks(tally, data, blocks_in_use(data).clip(0, len(rows)))
    moments *= data.n_rows / moments[:, 0].sum()
    return with_counts(moments[:, 0], moments)
