"""Which columns of a frame or a file are measurements."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._table import Columns, Table, finite_table, locate, pick

TEXT_SHARE = 0.2
"""A column with fewer numbers than this is text. With more, its other cells are mistakes."""

_ID_NAME = re.compile(
    r"|#|id|idx|index|level_0|no\.?|nr\.?|obs|case|row[ ._]?(names?|number|nr|id)?"
    r"|unnamed: ?\d+|\.\.\.1|.*[ ._]id",
    re.IGNORECASE,
)


class Parsed(NamedTuple):
    """A column as floats, with NaN for each cell that is empty or is not a number."""

    values: np.ndarray
    bad: dict[int, object]  # the cells that are neither, by position


def _counts_rows(name: str, values: np.ndarray) -> bool:
    """Distinct whole numbers that are consecutive, or that sit under a name like "id"."""
    present = np.sort(values[np.isfinite(values)])
    steps = np.diff(present)
    if (present != np.round(present)).any() or (steps == 0).any():
        return False
    rising = bool((np.diff(values) > 0).all())
    # R's read.csv calls the row names X; a few gaps are rows that were deleted.
    return bool(
        _ID_NAME.fullmatch(name)
        or (name == "X" and rising)
        or (len(present) >= 8 and (steps == 1).mean() >= (0.8 if rising else 1))
    )


def _reason_to_skip(name: str, column: Parsed) -> str | None:
    n_numbers = int((~np.isnan(column.values)).sum())
    if n_numbers == 0 and not column.bad:
        return "empty"
    if n_numbers < TEXT_SHARE * (n_numbers + len(column.bad)):
        return "not numbers"
    return "row numbers" if _counts_rows(name, column.values) else None


def measurements(
    names: Sequence[str],
    parse: Callable[[int], Parsed],
    columns: Columns,
    drop_missing: bool,
    notes: Sequence[str] = (),
    lines: np.ndarray | None = None,
    named: bool = True,
) -> Table:
    """The chosen columns or, by default, all but text and row numbers, each skip with a note."""
    notes, given = list(notes), names
    # Blank and repeated names get their position, so that every column can be asked for.
    names = [
        f"x{j}" if not name else f"{name}.{j}" if given.count(name) > 1 else name
        for j, name in enumerate(given)
    ]
    if columns is not None:
        used = {j: parse(j) for j in pick(names, columns)}
    else:
        parsed = {j: parse(j) for j in range(len(names))}
        reasons = {j: _reason_to_skip(given[j], column) for j, column in parsed.items()}
        used = {j: column for j, column in parsed.items() if reasons[j] is None}
        skipped = [
            f"{names[j]!r} ({why})"
            for j, why in reasons.items()
            if why and (given[j] or why != "empty")
        ]
        if not used:
            raise InputError(
                f"no column holds measurements: {', '.join(skipped[:12]) or 'there are none'}. "
                "To use one anyway, name it in columns= (--columns)"
            )
        if skipped:
            notes.append(f"Columns not used: {', '.join(skipped)}.")

    chosen = [names[j] for j in used]
    for name, column in zip(chosen, used.values(), strict=True):
        for row, cell in column.bad.items():
            raise InputError(
                f"{locate(row, lines)}, column {name!r}: {str(cell)[:40]!r} is not a number. "
                "Correct it, or choose other columns with columns= (--columns)"
            )
    values = np.stack([column.values for column in used.values()], axis=1)
    return finite_table(values, chosen, drop_missing, notes, named, lines)
