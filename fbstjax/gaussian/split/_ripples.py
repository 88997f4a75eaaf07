"""Whether a component holds a row of groups, which no single split would show.

Two halves fit ten groups in a row hardly better than one flat slab does. But the slab's density
ripples: a narrow kernel predicts each row from the others far better than a wide kernel does.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax import _rules as rules
from fbstjax.core._linalg import dot

BINS, REACH = 192, 3.0
"""They span so many deviations either side, and can tell 64 groups apart."""


def dither(shape: tuple[int, ...]) -> Array:
    """Even steps round a circle, with unit variance and another stride for each line."""
    line, place = jnp.indices(shape, jnp.float32)
    return 12**0.5 * (place * (jnp.sqrt(line * line + 2) % 1 + 0.618034) % 1 - 0.5)


def ripples(along: Array, member: Array) -> Array:
    """For rows with these shares, in any of some directions: `along` is (directions, rows)."""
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
    scores = (counts[None] * jnp.log(others)).sum(2)
    gain = (scores[:-1] - scores[-1:]).max()
    return gain > rules.RIPPLE_GAIN * total + jnp.log(total + 2)
