"""Rows that are totals of other rows, wherever they stand and whatever they are called."""

import re
from collections.abc import Sequence

import numpy as np

TOTAL = (
    r"(sub|sous)?-?tota(l|ls|le|les|li|ux|al|lt|is)|(zwischen|gesamt)?summe|(ins)?gesamt"
    r"|(gesamt|teil)?ergebnis|sum|somme|suma|summa|soma|razem|ogółem|celkem|toplam|yhteensä"
    r"|összesen|итого?|всего|σύνολο|[合小総总][計计]|[합소]계"
)
AVERAGE = r"mean|average|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее"
_LABEL = re.compile(rf"(?<![^\W_])({TOTAL}|{AVERAGE})(?![^\W_])|[合小総总][計计]|平均", re.I)

TOLERANCE = 0.003
"""A total of unrounded values differs by about this share from that of the rounded ones."""
EVIDENCE = 6
"""Rows with no label must match their sums in this many digits more than chance does."""


def labelled(words: Sequence[object]) -> list[int]:
    """The positions of the cells that call their row a total or an average."""
    texts = [word if isinstance(word, str) else "" for word in words]
    found = {text for text in set(texts) if _LABEL.search(text)}
    return [i for i, text in enumerate(texts) if text in found] if found else []


def _matches(sums: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.abs(sums - row) < TOLERANCE * np.abs(row)


def _digits(sums: np.ndarray, row: np.ndarray, rows: int) -> float:
    """The digits in which a row matches sums, less those that trying so many rows would give."""
    same = _matches(sums, row)
    # Round numbers, as in 500 + 500 = 1000, match by chance.
    written = [len(f"{value:.9e}"[:11].replace(".", "").rstrip("0")) for value in np.abs(row[same])]
    agreed = np.minimum(written, -np.log10(np.abs(sums[same] / row[same] - 1) + 1e-12))
    chance = 1 + np.log10(len(row) / max(same.sum(), 1))
    return float(np.maximum(agreed - chance, 0).sum() - np.log10(rows) / 2)


def _by_label(x: np.ndarray, rows: np.ndarray) -> list[int]:
    """The labelled rows that the numbers bear out, since Total is also a firm."""
    data = x.copy()
    data[rows] = np.nan
    edges = np.r_[0, rows]
    runs = np.add.reduceat(np.nan_to_num(data), edges), np.add.reduceat(~np.isnan(data), edges)
    sums, sizes = (np.r_[np.zeros((1, x.shape[1])), run.cumsum(axis=0)] for run in runs)
    # Totals that were sorted away from their rows still add up to the rest, once for each level.
    gathered = any(_matches(k * sums[-1], np.nansum(x[rows], axis=0)).any() for k in (1, 2, 3))
    found = []
    for k, row in enumerate(rows, 1):
        # The rows up to a nearby total, above or below; or all of them.
        ends = np.r_[0, max(k - 50, 0) : min(k + 50, len(sums))]
        sign = np.sign(k - ends)[:, None]
        part = np.r_[(sums[k] - sums[ends]) * sign, sums[-1:]]
        size = np.r_[(sizes[k] - sizes[ends]) * sign, sizes[-1:]]
        # Many rows lie near a mean, so that takes every column.
        averaged = (_matches(part / size, x[row]) | np.isnan(x[row])).all(axis=1)
        if gathered or _matches(part, x[row]).any() or averaged.any():
            found.append(int(row))
    # One or two of many match by chance, and the others of a real set may hold a slip.
    return rows.tolist() if len(found) > len(rows) / 2 else []


def _next_total(x: np.ndarray, start: int, known: np.ndarray | None) -> tuple[int, np.ndarray]:
    """The first row to equal the sum of those from `start`, and that sum; or -1."""
    size, carried, at = 32, np.zeros(x.shape[1]), start
    while at < min(len(x), start + 100_000):
        block = x[at : at + size]
        sums = carried + block.cumsum(axis=0) - block
        same = _matches(sums, block)
        for i in np.flatnonzero(same.any(axis=1) if known is None else same[:, known].all(axis=1)):
            # A sum of one row and some zeros is only a tie.
            if at + i > start + 1 and (
                known is not None
                or (
                    _digits(sums[i], block[i], at + int(i) - start) > 0
                    and np.count_nonzero(x[start : at + i][:, same[i]], axis=0).max() > 1
                )
            ):
                return at + int(i), sums[i]
        at, size, carried = at + size, 4 * size, sums[-1] + block[-1]
    return -1, carried


def _below_their_rows(x: np.ndarray) -> list[int]:
    """Subtotals tile a table from its top, so each one tells where the next run of rows begins."""
    found, starts = list[int](), [np.zeros(x.shape[1])]
    start, evidence, known = 0, 0.0, None
    while start < len(x):
        above = starts[-1] - np.array([starts[0], *starts[-50:]])
        if known is not None and _matches(above, x[start])[:, known].all(axis=1).any():
            row = start  # A total of several runs.
        else:
            row, sums = _next_total(x, start, known)
            if row < 0 and start + 1 < len(x) and (x[start] == x[start + 1]).all() and evidence:
                row, sums = start + 1, x[start]  # A run of one row.
            elif row < 0:
                break
            elif evidence < EVIDENCE:
                evidence += _digits(sums, x[row], row - start)
                known = _matches(sums, x[row]) if evidence >= EVIDENCE else None
            starts.append(starts[-1] + sums)
        found.append(row)
        start = row + 1
    if evidence < EVIDENCE or start < len(x) / 2:
        return []
    # Values on a grid add up by chance, but only to other values of that grid.
    totals, rest = np.abs(x[found][:, known]), np.abs(np.delete(x, found, axis=0)[:, known])
    new = (np.isin(own, others).mean() < 0.5 for own, others in zip(totals.T, rest.T, strict=True))
    return found if any(new) and (totals.mean(axis=0) > 1.3 * rest.mean(axis=0)).any() else []


def _is_grand_total(x: np.ndarray, whole: np.ndarray, row: int) -> bool:
    """Whether the other rows add up to this one, once for each level of totals."""
    own, rest = x[row], whole - x[row]
    if len(x) < 6 or (x[: row + 1000][-2000:] == own).all(axis=1).sum() > 1:
        return False
    # In the last row it takes no more evidence than that every column agrees.
    if row == len(x) - 1 and np.allclose(rest[own != 0], own[own != 0], 1e-4, 0):
        return True
    return any(_digits(rest / k, own, 9) >= EVIDENCE - 2 for k in (1, 2, 3))


def _in_steps(column: np.ndarray) -> np.ndarray:
    """A column with many ties as multiples of its step, so that a third has one digit."""
    levels = np.unique(head := column[:1000])
    if not 1 < len(levels) < 0.8 * len(head):
        return column
    steps = column / np.diff(levels).min()
    return steps.round() if np.allclose(steps[:1000], steps[:1000].round(), 1e-3, 0.02) else column


def total_rows(columns: Sequence[np.ndarray], labels: Sequence[int] = ()) -> np.ndarray:
    """The positions of the totals. `labels` are those of the rows that are called so."""
    if not columns or len(columns[0]) < 4:
        return np.empty(0, int)
    x, rows = np.stack(columns[:12], dtype=float).T, np.unique(labels).astype(int)
    with np.errstate(all="ignore"):
        found = _by_label(x, rows) if 0 < len(rows) <= len(x) / 2 else []
        x[~np.isfinite(x)] = 0
        for column in x.T:
            column[:] = _in_steps(column)
        largest, whole = {int(np.abs(column).argmax()) for column in x.T}, x.sum(axis=0)
        found += (grand := [row for row in largest if _is_grand_total(x, whole, row)])
        x[grand] = 0
        if not (below := _below_their_rows(x)):
            below = [len(x) - 1 - row for row in _below_their_rows(x[::-1])]
    return np.unique(found + below).astype(int)
