"""What to say of a table's gaps, and of what they leave unknown."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fbstjax.analysis.inputs._table import Table, quoted

SPARSE = 0.2
"""A column with values in under this share of the rows is almost empty."""
FEW = 3
"""Fewer values than this say nothing of a spread."""
APART = 4
"""A column tells two components apart if their means differ by so many standard errors."""


def gap_notes(table: Table) -> list[str]:
    if not (gaps := np.isnan(table.values)).any():
        return []
    return [
        f"Gaps: {gaps.sum():,} of {gaps.size:,} cells are missing, in {gaps.any(axis=1).sum():,} "
        "incomplete row(s). Each row counts by the values that it has."
    ]


def _together(seen: np.ndarray) -> np.ndarray:
    """Shape (d, d): the pairs of columns that share a row."""
    blocks = (seen[i : i + 2**16].astype(np.float32) for i in range(0, len(seen), 2**16))
    return np.asarray(sum(block.T @ block for block in blocks)) > 0


def gap_warnings(table: Table, correlations: bool) -> Iterator[str]:
    """Columns that are almost empty, and pairs that share no row."""
    seen, names = ~np.isnan(table.values), table.columns
    if seen.all():
        return
    for name, count in zip(names, seen.sum(axis=0), strict=True):
        if count < SPARSE * len(seen):
            yield (
                f"Column {name!r} is almost empty, with values in {count:,} of {len(seen):,} rows, "
                "so its fit rests on few. Consider leaving it out with columns= (--columns)."
            )
    apart = np.argwhere(np.triu(~_together(seen)))
    if len(apart):
        pairs = "; ".join(f"{names[i]!r} and {names[j]!r}" for i, j in apart[:4])
        more = f" (and {len(apart) - 4:,} more pairs)" * (len(apart) > 4)
        fitted = "The fitted one is no measurement" if correlations else "The fit takes it for zero"
        yield (
            f"Columns {pairs}{more} are never seen together in a row, so the data cannot give "
            f"their correlation. {fitted}."
        )


def _about_pairing(table: Table, labels: np.ndarray) -> Iterator[str]:
    """If no chain of rows links the columns that tell two components apart, the components could
    swap their values in some of those columns, and fit as well."""
    described = []
    for k in np.unique(labels):
        rows = np.ma.masked_invalid(table.values[labels == k])
        variances = np.ma.masked_where(rows.count(0) < FEW, rows.var(0) / rows.count(0))
        described.append((k, rows.mean(0), variances, _together(~np.ma.getmaskarray(rows))))
    names = np.array(table.columns, object)
    for one, other in combinations(described, 2):
        (k, j), means, errors, together = zip(one, other, strict=True)
        differ = abs(means[0] - means[1]) > APART * np.ma.sqrt(errors[0] + errors[1])
        telling = np.flatnonzero(differ.filled(False))
        links = (together[0] | together[1])[np.ix_(telling, telling)]
        linked = np.arange(len(telling)) == 0
        while (grown := links[linked].any(axis=0)).sum() > linked.sum():
            linked = grown
        if not linked.all():
            first, second = (quoted(list(names[telling[side]])) for side in (linked, ~linked))
            yield (
                f"Columns {first} and, on the other side, {second} are never seen together in "
                f"components {k} and {j}, and no column that differs between those links them. "
                "Which group on one side goes with which on the other is arbitrary, or a guess "
                "from their sizes, whatever the probabilities say. The profiles and imputed "
                "values may pair them wrongly. Add rows that have both, or fit each side by "
                "itself with columns= (--columns)."
            )
            return


def unseen_warnings(table: Table, labels: np.ndarray) -> Iterator[str]:
    """Components whose rows all, or all but one or two of many, lack a column, and those that
    no row holds together across the columns."""
    yield from _about_pairing(table, labels)
    seen, names = ~np.isnan(table.values), np.array(table.columns, object)
    for k in np.unique(labels):
        counts, size = seen[labels == k].sum(axis=0), (labels == k).sum()
        if (never := counts == 0).any():
            yield (
                f"Column {quoted(list(names[never]))} is never seen in component {k}, so its mean "
                "and spread there, and any values imputed there, are no measurements."
            )
        if (hardly := ~never & (counts < min(FEW, SPARSE * size))).any():
            yield (
                f"Column {quoted(list(names[hardly]))} is seen in under {FEW} of the {size:,} rows "
                f"of component {k}, so its mean and spread there are little more than guesses."
            )
