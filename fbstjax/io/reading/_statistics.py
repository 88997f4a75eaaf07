"""SPSS and Stata files, read by what they declare of each variable."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np

from fbstjax.analysis.inputs._cells import parse_cells
from fbstjax.analysis.inputs._columns import measurements
from fbstjax.analysis.inputs._declared import Declared
from fbstjax.analysis.inputs._identifiers import names_subject
from fbstjax.analysis.inputs._objects import widened
from fbstjax.analysis.inputs._parsed import Parsed, unread
from fbstjax.analysis.inputs._request import Request, distinct_names, excluded, without_counts
from fbstjax.analysis.inputs._table import Table
from fbstjax.io._source import Source
from fbstjax.io.reading._calendars import calendar_of
from fbstjax.io.reading._case_weight import weight_rank
from fbstjax.io.reading._limits import check_cells
from fbstjax.io.reading._readstat import Stored
from fbstjax.io.reading._rows import SAMPLE_ROWS

KINDS = ("SPSS", "Stata")


def _calendar(file: Stored, key: str) -> tuple[str, Callable[[float], Any]] | None:
    return None if file.is_text(key) else calendar_of(file.meta.original_variable_types[key])


def _is_single(file: Stored, key: str) -> bool:
    return file.meta.readstat_variable_types[key] == "float"


def _by_value_labels(file: Stored, key: str, column: Parsed, coded: bool) -> Parsed:
    """Labels may name categories, or only a few codes among measurements."""
    labels = file.meta.variable_value_labels.get(key, {})
    codes = [code for code in labels if not isinstance(code, str)]
    labelled = np.isin(column.values, codes)
    if not labelled.any():
        return column
    share, measure = (
        labelled.sum() / np.isfinite(column.values).sum(),
        file.meta.variable_measure[key],
    )
    if coded and (share == 1 or (measure in ("nominal", "ordinal") and share > 0.5)):
        words = {code: file.decoded(labels[code]).strip() for code in sorted(codes)}
        cells = column.values.tolist()
        spelled = [None if np.isnan(cell) else words.get(cell) or f"{cell:.15g}" for cell in cells]
        return column._replace(labels=np.array(spelled, object), order=[*words.values()])
    # Stata records no level of measurement.
    if (measure == "nominal" and share > 0.5) or (
        measure not in ("scale", "ordinal") and share == 1
    ):
        return unread("categories")
    code = column.values[labelled].max()
    example = f"{code:g} for {file.decoded(labels[code])[:40]!r}"
    return column._replace(note=f"has value labels, such as {example}, but is fitted as numbers")


def _load(file: Stored, wanted: list[int], n_rows: int) -> dict[int, np.ndarray]:
    """In one pass over the file, since it is stored by rows."""
    keys, start = [file.keys[j] for j in wanted], 0
    arrays = [np.empty(n_rows, object if file.is_text(key) else float) for key in keys]
    for piece in file.pieces(keys, n_rows) if keys else ():
        for array, cells in zip(arrays, piece, strict=True):
            array[start : start + len(cells)] = cells
        start += len(piece[0])
    return dict(zip(wanted, arrays, strict=True))


def _as_shown(file: Stored, key: str, missing: Sequence[dict[str, Any]]) -> Callable[[Any], Any]:
    """From a stored cell to what its owner sees."""
    calendar, single = _calendar(file, key), _is_single(file, key)

    def shown(cell: Any) -> Any:
        if isinstance(cell, str):
            return f".{cell}"  # One of Stata's lettered missing values.
        if cell is None:
            return None
        if calendar and not any(code["lo"] <= cell <= code["hi"] for code in missing):
            with suppress(OverflowError, ValueError):
                return calendar[1](cell)
        return widened(cell) if single else cell

    return (lambda cell: cell) if file.is_text(key) else shown


def _rows(file: Stored) -> Iterator[Sequence[Any]]:
    shown = [_as_shown(file, key, file.meta.missing_ranges.get(key, ())) for key in file.keys]
    for piece in file.pieces(file.keys, file.n_rows, codes=True):
        yield from zip(*map(map, shown, piece), strict=True)


def _weight(file: Stored, request: Request) -> str | None:
    """The variable that the file weighs its cases by, unless the user has given it another role."""
    declared, names = request.declared or Declared(), distinct_names(file.names)
    if file.kind != "SPSS" or (rank := weight_rank(file.raw)) is None or request.width:
        return None
    j = [j for j, key in enumerate(file.keys) if not file.is_text(key)][rank]
    chosen, counts_at = without_counts(names, request.columns, request.counts, request.exclude)
    named = (request.columns is not None and j in chosen) or j in excluded(names, request.exclude)
    return None if named or j in counts_at or declared.weights is not None else names[j]


def read_statistics(kind: str, raw: bytes, request: Request, encoding: str | None) -> Table:
    file = Stored(kind, raw, encoding, notes := list[str]())
    names, weight = file.names, _weight(file, request)
    if weight is not None:
        request = request._replace(
            declared=(request.declared or Declared())._replace(weights=weight)
        )
    chosen, counts_at = without_counts(
        distinct_names(names), request.columns, request.counts, request.exclude
    )
    calendars = {j: _calendar(file, file.keys[j]) for j in chosen if request.columns is None}
    dates = {j: calendar[0] for j, calendar in calendars.items() if calendar}
    subjects = [j for j, name in enumerate(distinct_names(names)) if names_subject(name)]
    roles = request.coder.named(distinct_names(names)) if request.coder else []
    aside = request.aside(distinct_names(names)).values()
    wanted = [
        j
        for j in dict.fromkeys(chain(chosen, counts_at, subjects, *roles, aside))
        if j not in dates
    ]
    load = cache(partial(_load, file, wanted))

    def parse(n_rows: int, j: int) -> Parsed:
        if j in dates:
            return unread(dates[j])
        key, cells = file.keys[j], load(n_rows).pop(j)
        if _is_single(file, key):
            cells = request.missing.blanked(cells.astype(np.float32)).astype(float)
        column = parse_cells(cells, request)
        if request.asks_for(names, j) and not request.coder:
            return column
        column = column._replace(values=request.missing.blanked(column.values))
        found = _by_value_labels(file, key, column, bool(request.coder))
        return column if found.skip and request.asks_for(names, j) else found

    check_cells(file.n_rows, names, partial(parse, min(SAMPLE_ROWS, file.n_rows)), request)
    load.cache_clear()
    table = measurements(names, partial(parse, file.n_rows), request, notes)
    beside = table._beside._replace(implied=weight is not None)
    return replace(table, _source=Source(names, partial(_rows, file)), _beside=beside)
