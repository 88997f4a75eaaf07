"""A table of finite numbers that remembers its column names and where its rows came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._missing import code_warnings

MAX_ROWS = 10_000_000
MAX_COLUMNS = 100
MAX_CELLS = 100_000_000

Columns = Sequence[str | int] | str | None


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The numbers that an analysis uses. `read_table` makes one from a file.

    Attributes:
        values: Shape (n, d), all finite.
        columns: The names of those columns; x0, x1, … where the input had none.
        rows: For each row, its position among the input's data rows, from 0.
        n_dropped: Rows left out for missing values.
        notes: What was skipped or assumed while reading.
        counts: For a frequency table, how often each row occurs; otherwise None.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    rows: np.ndarray
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    _named: bool = False
    _lines: np.ndarray | None = None  # the line in the file of each input row
    _source: Any = field(default=None)  # the file's cells, for writing labels
    counts: np.ndarray | None = None
    _warnings: tuple[str, ...] = ()  # doubts about the columns, for a result to repeat

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Table({len(self)} rows; columns: {', '.join(self.columns)})"


def locate(position: int, lines: np.ndarray | None) -> str:
    """Where an input row is, as its owner would look for it."""
    return f"row {position + 1} (index {position})" if lines is None else f"line {lines[position]}"


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def quoted(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name) for name in names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12} more"


def pick(names: Sequence[str], columns: Sequence[str | int] | str) -> list[int]:
    """The positions of columns given by name, or by position from 0."""
    positions = []
    if isinstance(columns, list) and len(columns) == 1 and isinstance(columns[0], str):
        columns = columns if columns[0] in names else columns[0].split(",")
    for wanted in [columns] if isinstance(columns, str | int) else columns:
        if isinstance(wanted, str) and wanted in names:
            positions.append(names.index(wanted))
        elif str(wanted).isdecimal() and int(wanted) < len(names):
            positions.append(int(wanted))
        else:
            raise InputError(f"there is no column {wanted!r}; the columns are {quoted(names)}")
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"columns must name at least one column, each once, not {columns!r}")
    return positions


def finite_table(
    values: np.ndarray,
    columns: Sequence[str],
    drop_missing: bool,
    notes: Sequence[str] = (),
    named: bool = False,
    lines: np.ndarray | None = None,
) -> Table:
    """A table from floats in which NaN marks a missing cell."""
    # Testing row by row is slow for narrow tables, and seldom needed.
    clean = np.isfinite(values).all()
    complete = np.ones(len(values), bool) if clean else np.isfinite(values).all(axis=1)
    n_dropped = len(values) - int(complete.sum())
    if n_dropped and not drop_missing:
        row = int(complete.argmin())
        column = int(np.isfinite(values[row]).argmin())
        what = "empty or missing" if np.isnan(values[row, column]) else "infinite"
        raise InputError(
            f"{locate(row, lines)}, column {columns[column]!r} is {what}. Fill it in, or leave out "
            f"the {n_dropped} such row(s) with drop_missing=True (--drop-missing)"
        )
    kept = values[complete] if n_dropped else values
    rows, warnings = np.flatnonzero(complete), tuple(code_warnings(kept, columns))
    return Table(
        kept, tuple(columns), rows, n_dropped, tuple(notes), named, lines, _warnings=warnings
    )
