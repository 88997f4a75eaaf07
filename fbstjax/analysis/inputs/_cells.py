"""A column of an array or a frame as numbers."""

import numpy as np

from fbstjax.analysis.inputs._columns import KEPT_WORDS, Parsed, Request


def as_float(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == np.float32 else array.astype(float, copy=False)


def parse_cells(cells: np.ndarray, request: Request) -> Parsed:
    """Booleans count as 0 and 1 only in a column that was asked for."""
    asked = request.columns is not None
    if cells.dtype.kind in ("fiub" if asked else "fiu"):
        return Parsed(as_float(cells))
    others = (complex, np.complexfloating, np.datetime64, np.timedelta64, np.ndarray)
    refused = others if asked else (*others, bool, np.bool_)
    values, bad = np.full(len(cells), np.nan), []
    for row, cell in enumerate(cells):
        if cell is None or str(cell).strip() in ("", "<NA>", "NaT"):
            continue
        try:
            if isinstance(cell, refused) or (isinstance(cell, str) and "_" in cell):
                raise TypeError
            values[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            if not request.missing.has_word(cell):
                bad.append(row)
    return Parsed(values, bad, [cells[row] for row in bad[:KEPT_WORDS]])
