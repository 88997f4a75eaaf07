"""Arrays, lists and data frames as a `Table`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._cells import as_float, parse_cells
from fbstjax.analysis.inputs._coded import Roles, parsed_from
from fbstjax.analysis.inputs._columns import measurements
from fbstjax.analysis.inputs._containers import array_columns, column_names, in_memory, unmasked
from fbstjax.analysis.inputs._counts import added_up, checked_counts, count_array
from fbstjax.analysis.inputs._declared import NOTHING, Beside, Declared
from fbstjax.analysis.inputs._frames import from_frame, is_frame, unwrap_series
from fbstjax.analysis.inputs._marking import fully_marked, unmarked
from fbstjax.analysis.inputs._request import Request, distinct_names, excluded, without_counts
from fbstjax.analysis.inputs._skipping import doubts
from fbstjax.analysis.inputs._table import (
    Columns,
    Table,
    complete_rows,
    default_names,
    locate,
    make_table,
    pick,
)


def _dense(x: Any) -> np.ndarray:
    x = unwrap_series(x)
    try:
        array = x if isinstance(x, np.ma.MaskedArray) else np.asarray(x)
    except ValueError as error:
        raise InputError("the rows of x do not all have the same length") from error
    except TypeError as error:
        raise InputError(f"x must be an array or a data frame, not a {type(x).__name__}") from error
    if array.ndim not in (1, 2):
        what = f"shape {array.shape}" if array.ndim else f"a {type(x).__name__}"
        raise InputError(
            f"x must be a dense table of shape (n, d) or a vector, not {what}"
            + ("; for many datasets, use the batch functions" if array.ndim == 3 else "")
        )
    return array if array.dtype.names else unmasked(array)


def from_array(x: Any, request: Request) -> Table:
    """An array's columns have no names to judge them by, so none is skipped."""
    array = _dense(x)
    if fields := array.dtype.names:
        cells = array_columns(array)
        return measurements(fields, lambda j: parse_cells(cells[j], request), request)
    array = array[:, None] if array.ndim == 1 else array
    named = 0 < len(given := column_names(x)) == array.shape[1]
    names = distinct_names(given) if named else default_names(array.shape[1])
    columns, drop_missing, counts, missing, *_ = request
    if (
        array.dtype.kind in "fiub"
        and all(v is None for v in (columns, counts, request.exclude, request.coder))
        and not request.aside(names)
    ):
        table = make_table(missing.blanked(as_float(array)), names, drop_missing, named=named)
        table = replace(table, _beside=Beside(request.declared or NOTHING))
    else:
        every = request._replace(columns=range(len(names)) if columns is None else columns)
        table = measurements(names, lambda j: parse_cells(array[:, j], every), every, named=named)
    if columns is not None or request.coder:
        return table
    warnings = doubts(table.columns, list(table.values.T), counts is not None)
    return replace(table, _doubts=(*warnings, *table._doubts))


def _counts_for(table: Table, counts: Any) -> np.ndarray:
    """Counts for a table's rows, from one for each of them or for each row of its input."""
    numbers = count_array(counts, len(table), len(table) + table.n_dropped)
    numbers = numbers if len(numbers) == len(table) else numbers[table.rows]
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _from_table(
    table: Table, columns: Columns, drop_missing: bool, counts: Any, exclude: Columns
) -> Table:
    if columns is None and counts is None and exclude is None:
        return complete_rows(table) if drop_missing else table
    chosen, at = without_counts(table.columns, columns, counts, exclude)
    names, settled = (
        tuple(table.columns[j] for j in chosen),
        () if counts is None else ("role", "counts"),
    )
    doubts = [d for d in table._doubts if d.column in (None, *names) and d.kind not in settled]
    values = table.values[:, chosen]
    if counts is not None:
        numbers = added_up(list(table.values.T[at])) if at else _counts_for(table, counts)
        if (uncounted := np.isnan(numbers)).any():
            if not drop_missing:
                raise InputError(
                    f"{locate(table.rows[uncounted.argmax()], table._lines)} has no count. Fill "
                    "it in, or leave out such rows with drop_missing=True (--drop-missing)"
                )
            values[uncounted], numbers = np.nan, np.where(uncounted, 0, numbers)
        table = replace(table, counts=checked_counts(numbers, table.rows, table._lines))
    table = replace(table, values=values, columns=names, _doubts=tuple(doubts))
    return complete_rows(table) if drop_missing else table


def _coded(table: Table, request: Request) -> Table:
    """The table's columns were chosen when it was read, so none is skipped now."""
    every = range(len(table.columns)) if request.columns is None else request.columns
    own = request._replace(columns=every, drop_missing=False)
    lines = None if table._lines is None else table._lines[table.rows]
    new = measurements(table.columns, partial(parsed_from, table), own, lines=lines)
    counts = table.counts if new.counts is None else new.counts
    table = replace(
        table, values=new.values, columns=new.columns, counts=counts, _levels=new._levels
    )
    return complete_rows(table) if request.drop_missing else table


def _set_aside(table: Table, declared: Declared) -> tuple[Table, list[int]]:
    """The table with what is now declared, and the positions of the columns that this names."""
    old, total = table._beside, table._n_input

    def for_input(values: Any) -> Any:
        """Arrays may follow the table's rows, or those of its file."""
        if isinstance(values, Mapping):
            return {name: for_input(own) for name, own in values.items()}
        if isinstance(values, tuple):
            return tuple(map(for_input, values))
        if total == len(table) or np.shape(values)[:1] != (len(table),):
            return values
        (whole := np.full((total, *np.shape(values)[1:]), np.nan))[table.rows] = values
        return whole

    aside = {
        name: pick(table.columns, name)[0] for name in declared.names if name not in old.columns
    }
    columns = {name: for_input(table.values[:, j].astype(float)) for name, j in aside.items()}
    beside = Beside(
        Declared(*map(for_input, declared)).over(old.declared),
        {**old.columns, **columns},
        old.sides,
        old.implied and declared.weights is None,
    )
    return replace(table, _beside=beside), [*aside.values()]


def as_table(
    x: Any,
    columns: Columns = None,
    drop_missing: bool = False,
    counts: Any = None,
    *,
    exclude: Columns = None,
    roles: Roles | None = None,
    declared: Declared | None = None,
) -> Table:
    """Any supported input as a table. Without `drop_missing` it has every row, with NaN for gaps.

    `counts` is a column's name, or a whole number for each row: how often that row occurs.
    Without `declared`, the table has no weights, errors or limits.
    """
    if isinstance(x, str | bytes | os.PathLike):
        raise InputError(f"x must be data, not the text {x!r}; to read a file, use fb.read_table")
    request = Request(
        columns, drop_missing, counts, exclude=exclude, coder=roles, declared=declared
    )
    if isinstance(x := in_memory(x), Table):
        x, aside = _set_aside(x, declared or NOTHING)
        exclude = [*{*excluded(x.columns, exclude), *aside}] if aside else exclude
        if roles:
            table = _coded(x, request._replace(exclude=exclude, declared=None))
        else:
            table = _from_table(x, columns, drop_missing, counts, exclude)
    else:
        table = (from_frame if is_frame(x) else from_array)(x, request)
    if declared is None:
        return unmarked(table, "this call")
    return fully_marked(table) if drop_missing else table


def matched(x: Any, columns: Sequence[str], named: bool, declared: Declared | None = None) -> Table:
    """A fit's columns of x: by name where both have names, and otherwise by position."""
    names = column_names(x := in_memory(x))
    # NumPy makes up such names for fields that were given none.
    made_up = not is_frame(x) and names == tuple(f"f{j}" for j in range(len(names)))
    if named and names and (not made_up or set(columns) <= set(names)):
        return as_table(x, tuple(columns), declared=declared)
    return as_table(
        x, range(len(columns)) if len(names) == len(columns) else None, declared=declared
    )
