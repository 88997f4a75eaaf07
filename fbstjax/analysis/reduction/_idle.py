"""Idle columns: those that show no groups, and are independent of all that do.

Leaving such columns out loses nothing. Both checks allow for the number of columns, so chance
alone hardly ever changes what is fitted, and the test keeps its size.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from fbstjax import _rules as rules
from fbstjax.analysis.inputs._rounding import recording_step
from fbstjax.analysis.reduction._subspace import directions, moments, standardised
from fbstjax.analysis.results._predict import thinned
from fbstjax.analysis.run._flow import Eager
from fbstjax.core._asymptotics import chi_square_quantile
from fbstjax.gaussian.groups._hills import line_fits

MOST_ROWS = 20_000
"""Enough to see a correlation of 0.04."""


def _features(x: np.ndarray) -> np.ndarray:
    """Shape (rows, degrees, columns): orthonormal polynomials of the ranks, and 0 in a gap."""
    rng, seen, degrees = np.random.default_rng(0), ~np.isnan(x), rules.LINK_DEGREES
    # Ties are broken at random, so that the ranks are even.
    ranks = np.lexsort((rng.random(x.shape), x), axis=0).argsort(0)
    terms = legendre.legvander((2 * ranks + 1) / seen.sum(0) - 1, degrees)[..., 1:]
    return (terms * np.sqrt(2 * np.arange(degrees) + 3) * seen[..., None]).swapaxes(1, 2)


def _links(a: np.ndarray, b: np.ndarray, chance: float) -> np.ndarray:
    """Which columns of two sets of features depend on each other, steadily or in any smooth way."""
    (n, k, _), (seen_a, seen_b) = a.shape, (np.array(f.any(1), float) for f in (a, b))
    products = (a.reshape(n, -1).T @ b.reshape(n, -1)).reshape(k, a.shape[2], k, b.shape[2])
    squares = np.square(products).swapaxes(1, 2) / np.maximum(seen_a.T @ seen_b, 1)
    steady = squares[0, 0] > chi_square_quantile(chance, 1)
    return steady | (squares.sum((0, 1)) > chi_square_quantile(chance, k * k))


def _blocks(linked: np.ndarray) -> list[np.ndarray]:
    """The sets of columns that links connect."""
    reach = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    return [np.flatnonzero(members) for members in np.unique(reach, axis=0)]


def _fits(values: np.ndarray, flat: bool) -> np.ndarray:
    """The log-likelihoods of sorted values: as one hill of any shape, and as two bells."""
    n, width = len(values), values.std()
    z, below = (values - values.mean()) / width, np.arange(rules.HANDFUL + 1, n - rules.HANDFUL)
    within = (1 - np.square(z.cumsum()[below - 1]) / (below * (n - below))).clip(1e-9)
    # One start has the least spread, and the other is the likeliest, which may part a few rows.
    odds = below * np.log(below) + (n - below) * np.log(n - below) - n / 2 * np.log(within)
    fits = []
    for start in {int(within.argmin()), int(odds.argmax())}:
        shares, unit = (np.arange(n)[:, None] < below[start]) == [True, False], within[start] ** 0.5
        line: tuple[Any, Any, float, Any] = z / unit, 1.0 * shares, math.inf, np.bool_(flat)
        fits.append(line_fits(Eager(1), *line, rules.NARROWEST_BELL) - n * math.log(unit * width))
    return np.max(fits, axis=0)


def _gain(values: np.ndarray, flat: bool) -> float:
    """Of two bells over one hill, each on its best scale: as recorded, drawn in, or unskewed."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    if low + high < 2 * middle:
        values, low, middle, high = -values[::-1], -high, -middle, -low
    z = (values - middle) / (unit := (high - low) / 4)
    # From the first origin a logarithm evens out the three quantiles, if the least value allows.
    reach = (middle - low) * (high - middle) / max(low + high - 2 * middle, 1e-6 * unit) / unit
    logs = np.log(z - min(-reach, 2 * z[0] - z[rules.HANDFUL]))
    scales = (z, 0), (np.arcsinh(z), np.log1p(z * z).sum() / 2), (logs, logs.sum())
    hill, bells = np.max([_fits(line, flat) - stretch for line, stretch in scales], axis=0)
    return bells - hill


def _has_hills(column: np.ndarray, margin: float, flat: bool) -> bool:
    """`flat` lets a single hill be flat, as two close groups also look."""
    values = column[~np.isnan(column)]
    if len(values) < 6 * rules.HANDFUL:
        return not flat  # So few values cannot show that they have none.
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
    values = np.sort(values + recording_step(values) * noise)
    margin += rules.HILL_MISFIT * len(values)
    if not (gain := _gain(values, flat)) <= margin:
        return True
    # A long row of hills looks merely flat, and shows better in its halves.
    halves = np.array_split(values, 2) if gain > 0 or flat else ()
    return sum(_gain(half, flat) for half in halves) > 2 * margin


def _scores(x: np.ndarray) -> np.ndarray:
    z = standardised(x, *moments(x))
    return z @ directions(z)


def active_columns(x: np.ndarray) -> np.ndarray:
    """The positions of the columns to fit: all, unless some show groups and several are idle."""
    d = x.shape[1]
    if d <= rules.FEWEST_IDLE:
        return np.arange(d)
    sample, chance = thinned(x, MOST_ROWS), rules.SCREEN_CHANCE / (d * (d - 1) / 2)
    features, margin = _features(sample), math.log(d / rules.SCREEN_CHANCE)
    blocks = _blocks(_links(features, features, chance))
    if d - min(map(len, blocks)) < rules.FEWEST_IDLE:
        return np.arange(d)

    def shows_groups(own: np.ndarray, flat: bool = False) -> bool:
        lines = own.T if own.shape[1] == 1 else [*_scores(own).T, *own.T]
        return any(_has_hills(line, margin, flat) for line in lines)

    with np.errstate(all="ignore"):
        active = []
        for block in sorted(blocks, key=len, reverse=True):
            active += [block] * shows_groups(x[:, block])
            if d - sum(map(len, active)) < rules.FEWEST_IDLE:
                return np.arange(d)
        # A hint of groups keeps a column. Only plain ones are a reason to leave others out.
        if not any(shows_groups(x[:, block], flat=True) for block in active):
            return np.arange(d)
    # A column with a small part in the groups shows it only beside the others' sum. Each is
    # judged by itself here, since to keep one by mistake costs little.
    core = np.sort(np.concatenate(active))
    faint = _links(_features(_scores(sample[:, core])), features, rules.SCREEN_CHANCE)
    kept = np.union1d(core, np.concatenate([core, *(b for b in blocks if faint[:, b].any())]))
    return kept if d - len(kept) >= rules.FEWEST_IDLE else np.arange(d)
