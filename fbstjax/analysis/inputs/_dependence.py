"""Rows that are not independent draws: copies, readings of one subject, and a series.

The test counts every row as new evidence, so each of these makes groups out of chance. Sorting
independent rows changes nothing, and must not be taken for any of them.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import names_class

SAMPLE_ROWS = 10_000
_HARM = "Rows that are not independent make groups out of chance."


def _keys(x: np.ndarray) -> np.ndarray:
    """One number for each row, which is the same for equal rows."""
    keys = np.zeros(len(x), np.uint64)
    for column in x.T:
        bits = np.where(np.isnan(column), np.inf, column.astype(float) + 0.0).view(np.uint64)
        keys = (keys ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


def _are_copies(distinct: np.ndarray, times: np.ndarray) -> bool:
    """Whether rows recur more than their rounding explains."""
    # Chance makes at most about half of the numbers of ties a multiple of any one number.
    if (least := int(np.quantile(times, 0.2, method="lower"))) > 1:
        multiples = np.count_nonzero(times % least == 0)
        if multiples > max(0.8 * len(times), len(times) / 2 + 2.2 * np.sqrt(len(times))):
            return True
    levels = [len(np.unique(column)) for column in distinct[:SAMPLE_ROWS].T]
    if len(levels) < 2 or levels[finest := int(np.argmax(levels))] < 20:
        return False
    others = np.unique(_keys(np.delete(distinct, finest, axis=1)), return_inverse=True)[1]
    ranks = np.unique(distinct[:, finest], return_inverse=True)[1]
    head = np.nan_to_num(distinct[:SAMPLE_ROWS])
    steps = np.sign(np.diff(head[head[:, finest].argsort()], axis=0))
    if (np.abs(steps.sum(axis=0)) == np.abs(steps).sum(axis=0)).all():
        return False  # The columns are one measurement in several units.
    # Rounding makes as many rows one step apart as equal. Heaps tie as often after a shuffle.
    base = others * (ranks.max() + 2)
    beside = np.isin(base + ranks + 1, base + ranks).sum()
    shuffled = np.repeat(base, times) + np.random.default_rng(0).permutation(ranks.repeat(times))
    heaped = (np.unique(shuffled, return_counts=True)[1] > 1).sum()
    repeated = np.count_nonzero(times > 1)
    return bool(repeated >= max(4 * max(beside, heaped) + 10, len(times) / 10))


def _copies(x: np.ndarray) -> str | None:
    keys = _keys(x)
    if np.count_nonzero(np.diff(np.sort(keys)) == 0) < len(x) / 12:
        return None
    _, first, times = np.unique(keys, return_index=True, return_counts=True)
    if not _are_copies(x[first], times):
        return None
    return (
        f"{len(x) - len(first):,} of the {len(x):,} rows are copies of other rows, more than "
        f"rounding explains. {_HARM} Unless each was measured separately, drop the duplicates."
    )


def _is_series(x: np.ndarray, j: int) -> bool:
    """Whether column j moves by small steps, both ways, and often comes back."""
    column = x[:, j][~np.isnan(x[:, j])]
    steps = np.diff(head := column[:SAMPLE_ROWS])
    if len(rises := steps[steps != 0] > 0) < 70:
        return False
    # Independent values turn at two rows in three, also when sorted by class; a walk at one in two.
    turns = np.mean(rises[1:] != rises[:-1])
    chance = (2.5 + np.log10(x.shape[1])) * np.sqrt(16 / 90 / len(rises))
    if turns > min(2 / 3 - chance, 0.58) or abs(rises.mean() - 0.5) > 0.12:
        return False
    if np.median(np.abs(head[8:] - head[:-8])) < 1.6 * np.median(np.abs(steps[steps != 0])):
        return False
    spaced = column[:: len(column) // SAMPLE_ROWS + 1]
    return bool(np.count_nonzero(np.diff(spaced > np.median(spaced))) >= 4)


def _comes_back(x: np.ndarray) -> bool:
    """Whether rows close in these columns are often far apart in the table. Sorted ones are not."""
    x = x[:: len(x) // SAMPLE_ROWS + 1]
    n, side = len(x), int(np.sqrt(len(x) / 4)) + 1
    ranks = x.argsort(axis=0).argsort(axis=0)
    cells = (ranks * side // n) @ side ** np.arange(x.shape[1])
    order = cells.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    spans = np.maximum.reduceat(order, starts) - order[starts]
    return bool(np.diff(starts, append=n)[spans > n / 5].sum() > 0.2 * n)


def _series(x: np.ndarray, names: tuple[str, ...]) -> str | None:
    found = [j for j in range(x.shape[1]) if _is_series(x, j)]
    pair = list(dict.fromkeys([*found, *range(x.shape[1])]))[:2]
    if not found or not _comes_back(x[:, pair]):
        return None
    return (
        f"Neighbouring rows are dependent: {names[found[0]]!r} moves by small steps, as a time "
        f"series or overlapping windows do. {_HARM} Keep only rows far enough apart to be "
        "unrelated, such as one for each window."
    )


def row_doubts(x: np.ndarray, names: tuple[str, ...]) -> Iterator[Doubt]:
    """A warning if the values alone show that the rows are dependent."""
    with np.errstate(all="ignore"):
        text = _copies(x) or _series(x, names)
    if text:
        yield Doubt("rows", None, text)


def _shares_level(subjects: np.ndarray, column: np.ndarray, declared: bool) -> bool:
    """Whether the subjects' means are further apart than independent rows would put them."""
    seen = np.isfinite(column) & (subjects >= 0)
    _, subjects, sizes = np.unique(subjects[seen], return_inverse=True, return_counts=True)
    n, k, column = int(seen.sum()), len(sizes), column[seen]
    if k < 5 or n - k < 5:
        return False
    means = np.bincount(subjects, column) / sizes
    within = ((column - means[subjects]) ** 2).sum() / (n - k)
    between = sizes @ (means - column.mean()) ** 2 / (k - 1)
    # The cube root of a ratio of variances is nearly normal.
    root, a, b = np.cbrt(between / within), 2 / 9 / (k - 1), 2 / 9 / (n - k)
    z = ((1 - b) * root - (1 - a)) / np.sqrt(a + b * root**2) if within else np.inf
    if declared:
        # A visit's number varies within each subject, and never between them.
        return bool(between + within > 0 and (z > 4 or (between < within / 100 and k >= 8)))
    # A measurement, unlike an identifier, has similar rows at its next value.
    rough = np.median(np.abs(np.diff(means))) > 0.4 * np.median(np.abs(means - np.median(means)))
    return bool(within and z > 6 and between > within * n / k and rough)


def subject_doubts(
    labels: Mapping[str, tuple[np.ndarray, bool]], fitted: Mapping[str, np.ndarray]
) -> Iterator[Doubt]:
    """A warning if a column tells which rows were measured on one subject.

    `labels` holds whole numbers for the first rows of each column that might, with -1 for none,
    and whether its name or its spelling declares it to be an identifier.
    """
    for name, (subjects, declared) in sorted(labels.items(), key=lambda item: not item[1][1]):
        sizes = np.bincount(subjects[subjects >= 0], minlength=1)
        n, k = sizes.sum(), np.count_nonzero(sizes)
        # A few large sets of rows are classes, and many small ones are subjects.
        if n < 1.25 * k or names_class(name) or not (declared or k >= max(20, n / max(k, 1))):
            continue
        # A measurement has many rows in its middle, and few at its ends.
        if name in fitted and sizes[sizes > 0].std() > 0.2 * n / k:
            continue
        columns = (column[: len(subjects)] for other, column in fitted.items() if other != name)
        with np.errstate(all="ignore"):
            shared = any(_shares_level(subjects, column, declared) for column in columns)
        if shared:
            text = (
                f"The identifier {name!r} repeats, in about {max(round(n / k), 2):,} rows each, "
                f"like readings of one subject. {_HARM} Make one row for each {name!r}: its means, "
                "or its start and its slope. For a course in time, give response= and subject= "
                "(--response, --subject) instead."
            )
            yield Doubt("rows", None, text)
            return
