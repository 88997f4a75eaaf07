"""A column of an array or a frame as numbers."""

import datetime
from collections.abc import Callable, Sequence

import numpy as np

from fbstjax.analysis.inputs._limit_cells import with_limits
from fbstjax.analysis.inputs._parsed import KEPT_WORDS, CellError, Parsed, unread
from fbstjax.analysis.inputs._request import Request

_NANOSECONDS = "holds durations, which are fitted in nanoseconds"


def as_float(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == np.float32 else array.astype(float, copy=False)


def parse_durations(durations: np.ndarray) -> Parsed:
    """In one unit whatever the stored one, so that a fit serves for other data."""
    unit, multiple = np.datetime_data(durations.dtype)
    # Dividing the whole array would overflow beyond 292 years.
    factor = np.timedelta64(multiple, unit) / np.timedelta64(1, "ns")  # type: ignore[call-overload]
    values = np.where(np.isnat(durations), np.nan, durations.astype(np.int64) * factor)
    return Parsed(values, note=_NANOSECONDS)


def with_labels(cells: Sequence[object], parse: Callable[[list], Parsed]) -> Parsed:
    """For categories: every word is kept, and each different cell is parsed once."""
    places: dict[object, int] = {}
    try:
        codes = np.array([places.setdefault(cell, len(places)) for cell in cells], int)
    except TypeError:
        return unread("not numbers")
    distinct = list(places)
    try:
        column = parse(distinct)
    except CellError as error:
        error.row = int((codes == error.row).argmax())
        raise
    words = [i for i in column.bad if str(distinct[i]) != "nan"]
    # Among numbers it marks a gap, but among words it is an answer.
    words += [
        i
        for i, cell in enumerate(distinct)
        if words and str(cell).strip().lower() == "none" and cell
    ]
    labels = np.full(len(distinct), None)
    labels[words] = [str(distinct[i]).strip() for i in words]
    bad = np.flatnonzero(np.isin(codes, words))
    shown = labels[codes[bad[:KEPT_WORDS]]].tolist()
    return Parsed(column.values[codes], bad, shown, labels=labels[codes] if words else None)


def parse_cells(cells: np.ndarray, request: Request) -> Parsed:
    """Booleans and durations count as numbers only in a column that was asked for."""
    asked = request.columns is not None
    if request.coder and cells.ndim == 1 and cells.dtype.kind in "bOSU":
        plain = Request(missing=request.missing)
        return with_labels(cells.tolist(), lambda own: parse_cells(np.fromiter(own, object), plain))
    if cells.ndim > 1:  # A field of a record array may hold several numbers.
        cells = np.fromiter(cells, object, len(cells))
    if cells.dtype.kind in ("fiub" if asked else "fiu"):
        return Parsed(as_float(cells))
    # Months and years have no fixed length.
    if asked and cells.dtype.kind == "m" and np.datetime_data(cells.dtype)[0] not in ("M", "Y"):
        return parse_durations(cells)
    others = (complex, np.complexfloating, np.datetime64, np.timedelta64, np.ndarray)
    refused = others if asked else (*others, bool, np.bool_)
    values, bad, note = np.full(len(cells), np.nan), [], None
    for row, cell in enumerate(cells):
        if cell is None or str(cell).strip() in ("", "<NA>", "NaT"):
            continue
        if asked and isinstance(cell, datetime.timedelta):
            microseconds = cell // datetime.timedelta(microseconds=1)
            values[row], note = 1000 * microseconds + getattr(cell, "nanoseconds", 0), _NANOSECONDS
            continue
        try:
            if isinstance(cell, refused) or (isinstance(cell, str) and "_" in cell):
                raise TypeError
            values[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            if not request.missing.has_word(cell):
                bad.append(row)
    if bad:
        # The spellings take many patterns, which a table of plain numbers need not wait for.
        from fbstjax.analysis.inputs._spellings import parse_amounts

        if amounts := parse_amounts(cells, values, bad):
            return amounts
    column = Parsed(values, bad, [cells[row] for row in bad[:KEPT_WORDS]], note=note)
    plain = request._replace(declared=None)
    if request.declared is None:
        return column
    return with_limits(cells, lambda own: parse_cells(np.fromiter(own, object), plain), column)
