"""Tables for a family: which arguments go together, and whether the rows can be fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.classes._design import Design
from fbstjax.analysis.classes._model import log_densities, simulated
from fbstjax.analysis.inputs._checks import check_limits, check_table
from fbstjax.analysis.inputs._coded import Roles
from fbstjax.analysis.inputs._containers import column_names, in_memory
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._declared import NOTHING
from fbstjax.analysis.inputs._marking import unmarked
from fbstjax.analysis.inputs._table import (
    Columns,
    Table,
    default_names,
    keeping,
    locate,
    quoted,
    repeated,
)
from fbstjax.families._categorical import Categorical
from fbstjax.families._custom import Custom
from fbstjax.families._rows import RowFamily

NAMES = ("gaussian", "categorical", "poisson", "mixed")
Column = str | int | None


def roles_of(family: Any, categorical: Columns, response: Column, subject: Column) -> Roles | None:
    """None for the plain Gaussian."""
    name = (
        "gaussian"
        if family is None
        else family
        if isinstance(family, str) and family in NAMES
        else ""
    )
    if isinstance(family, RowFamily):
        name = "categorical" if isinstance(family, Categorical) else "custom"
    if not name:
        raise InputError(
            f"family must be one of {', '.join(NAMES)}, or fb.families.custom(...), not {family!r}"
        )
    for what, column in (("response", response), ("subject", subject)):
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer | None):
            raise InputError(f"{what} must be one column's name or position, not {column!r}")
    if response is not None and name not in ("gaussian", "poisson"):
        raise InputError(f"response= fits linear or Poisson regressions, and not the family {name}")
    if response is None and categorical is not None and name not in ("categorical", "mixed"):
        raise InputError("categorical= needs family='mixed', or a response= to be predictors of")
    if response is None and subject is not None and name in ("gaussian", "mixed"):
        raise InputError(
            "subject= needs a response=, or a family of categories, counts or your own"
        )
    plain = name == "gaussian" and response is None
    return None if plain else Roles(name, categorical, response, subject)


def design_of(roles: Roles, family: Any, table: Table) -> Design:
    width, custom = len(table.columns) - (roles.subject is not None), roles.family == "custom"
    levels = (table._levels or ())[:width]
    # With no measurement, a mixed family is a categorical one.
    name = "categorical" if roles.family == "mixed" and None not in levels else roles.family
    return Design(
        family=name,
        columns=table.columns[:width],
        levels=levels,
        response=roles.response is not None,
        subject=None if roles.subject is None else table.columns[-1],
        names=getattr(family, "names", ()),
        custom=family if custom else None,
    )


def _check_counts(design: Design, table: Table) -> None:
    if design.family != "poisson":
        return
    for j in range(len(design.columns))[-1 if design.response else 0 :]:
        column = table.values[:, j]
        if (wrong := (column < 0) | (column % 1 > 0) | (column > 2**53)).any():
            row = wrong.argmax()
            why = (
                "negative"
                if column[row] < 0
                else "too large"
                if column[row] > 2**53
                else "fractional"
            )
            raise InputError(
                f"{locate(table.rows[row], table._lines)}, column {design.columns[j]!r}: "
                f"{column[row]:g} is {why}, so it is no count. Correct it, or leave the column out "
                "with exclude= (--exclude)"
            )


def _check_regression(design: Design, x: np.ndarray) -> None:
    """By the checks of a Gaussian's columns, with the predictors first by themselves."""
    values, names = design.expanded(x), (design.columns[-1], *design.predictors)
    if len(x) <= len(names):
        raise InputError(f"too few rows: {len(x)} for {len(names)} coefficient(s)")
    try:
        if len(names) > 1:
            check_table(Table(values[:, 1:], names[1:], np.arange(len(x))))
    except InputError as error:
        raise InputError(f"the predictors are collinear, or cannot be used: {error}") from None
    if design.family != "poisson":
        check_table(Table(values, names, np.arange(len(x))))
    elif not values[:, 0].any():
        raise InputError(f"the response {names[0]!r} is always zero")


def _check_custom(design: Design, family: Custom, table: Table) -> None:
    init, rows = np.array([family.init]), design.cells(table.values)[:, None]
    each = log_densities(design.kernel, init, rows)
    if not (sound := np.isfinite(each[:, 0])).all():
        row, hint = sound.argmin(), "Choose an init at which every row is possible"
        if np.isnan(table.values[row]).any():
            hint = "That row has a gap, which reaches it as NaN; or give drop_missing=True"
        raise InputError(
            f"your log_density gives {each[row, 0]} at init for "
            f"{locate(table.rows[row], table._lines)}. {hint}"
        )
    old = rows[np.arange(64) % len(rows)]
    new = np.where(np.isnan(old), 0, simulated(design.kernel, 0, init.repeat(64, 0), old))
    if not np.isfinite(
        [*new.ravel(), *log_densities(design.kernel, init, new + 0 * old)[:, 0]]
    ).all():
        raise InputError("at init, your simulate gives rows that are not finite or have no density")


def without_cell_marks(table: Table) -> Table:
    """Refuses errors and limits."""
    beside = table._beside._replace(implied=False)
    unmarked(
        replace(table, _beside=beside._replace(declared=beside.declared._replace(weights=None))),
        "this family",
    )
    return table


def usable(design: Design, table: Table) -> Table:
    """Without the rows that say nothing, and with those of a frequency table repeated."""
    gaps = np.isnan(table.values[:, : len(design.columns)])
    table = keeping(table, ~(gaps.any(1) if design.response else gaps.all(1)))
    if (counts := table.counts) is not None:
        if design.subject is not None:
            raise InputError("counts= and subject= cannot be combined")
        check_limits(int(counts.sum()), len(table.columns))
        table = repeated(table, counts)
    x = table.values
    check_limits(*x.shape)
    if design.subject is not None and (nameless := np.isnan(x[:, -1])).any():
        raise InputError(
            f"{locate(table.rows[nameless.argmax()], table._lines)} names no subject. Fill it in, "
            "or leave out such rows with drop_missing=True (--drop-missing)"
        )
    if (n := len(np.unique(design.places(x)[0]))) < 3:
        raise InputError(
            f"too few {'subjects' if design.subject else 'rows'}: {n}; at least 3 are needed"
        )
    if (empty := np.isnan(x).all(0)).any():
        names = [name for name, lacking in zip(table.columns, empty, strict=True) if lacking]
        raise InputError(
            f"column {quoted(names)} has no values; leave it out with exclude= (--exclude)"
        )
    _check_counts(design, table)
    if design.response:
        _check_regression(design, x)
    elif isinstance(design.custom, Custom):
        _check_custom(design, design.custom, table)
    elif not design.measurements and not design.kernel.n_parameters:
        raise InputError("every column is constant")
    return table


def positions(design: Design, named: bool) -> list[int]:
    """Where the fit's columns stand in an array. One that was fitted had them as x0, x1, …"""
    names = (*design.columns, *([] if design.subject is None else [design.subject]))
    whole = not named and sorted(names) == sorted(default_names(len(names)))
    return [int(name[1:]) if whole else j for j, name in enumerate(names)]


def conformed(design: Design, x: Any, named: bool) -> Table:
    """A fit's columns of x, coded as the fit's were: by name where both have names."""
    wanted = (*design.columns, *([] if design.subject is None else [design.subject]))
    roles = Roles(design.family, subject=design.subject, known=design.levels)
    names = column_names(x := in_memory(x))
    if named and names:
        table = as_table(x, wanted, roles=roles, declared=NOTHING)
    else:
        shape = np.shape(x.values if isinstance(x, Table) else x)
        if (width := len(names) or (shape[1] if len(shape) > 1 else 1)) != len(wanted):
            raise InputError(
                f"the fit has {len(wanted)} column(s) ({quoted(wanted)}), but x has {width}. "
                "A vector is read as one column; for one row, pass [row]"
            )
        places = positions(design, named)
        roles = replace(roles, subject=None if design.subject is None else places[-1])
        table = as_table(x, places, roles=roles, declared=NOTHING)
    _check_counts(design, without_cell_marks(table))
    return table


def decoded(design: Design, x: np.ndarray) -> np.ndarray:
    """With each code as its level. The result is numeric if all levels are."""
    cells = x.astype(object)
    for j in design.categories:
        cells[:, j] = np.array(design.levels[j], object)[x[:, j].astype(int)]
    try:
        return cells.astype(float)
    except ValueError:
        return cells
