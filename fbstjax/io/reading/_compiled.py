"""Compiled parsers for a block of lines. Each gives the columns, or None if it cannot."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fbstjax.analysis.inputs._missing import Missing
from fbstjax.io.reading._numbers import is_missing
from fbstjax.io.reading._text import WHITESPACE

_SWAP_MARKS = str.maketrans(".,", ",.")


class Format(NamedTuple):
    delimiter: str
    mark: str
    plain: Sequence[bool]  # for each column, whether it is parsed as floats, and not kept as text
    missing: Missing


def _from_arrow(array: Any, plain: bool) -> np.ndarray:
    """Through the buffers, because `to_numpy` imports pandas."""
    if not plain:
        indices = np.frombuffer(array.indices.buffers()[1], np.int32, len(array))
        return np.array(array.dictionary.to_pylist(), object)[indices]
    valid, data = array.buffers()
    values = np.frombuffer(data, float, len(array))
    if not array.null_count:
        return values
    filled = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(array), bitorder="little")
    return np.where(filled, values, np.nan)


def by_arrow(block: str, form: Format) -> list[np.ndarray] | None:
    """Up to three times as fast as NumPy, where PyArrow happens to be installed."""
    try:
        import pyarrow as pa
        from pyarrow import csv
    except ImportError:
        return None
    if form.delimiter == WHITESPACE:
        return None
    text = pa.dictionary(pa.int32(), pa.string())
    types = {str(j): pa.float64() if plain else text for j, plain in enumerate(form.plain)}
    with suppress(pa.ArrowException, ValueError):
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=list(types), use_threads=False),
            csv.ParseOptions(delimiter=form.delimiter),
            csv.ConvertOptions(column_types=types, null_values=["", "NA"], decimal_point=form.mark),
        )
        # One very long line makes a second chunk.
        if table.column(0).num_chunks == 1:
            return [_from_arrow(table[j].chunk(0), plain) for j, plain in enumerate(form.plain)]
    return None


def _number_or_gap(form: Format, cell: str) -> float:
    try:
        return float(cell.replace("_", "?") or "nan")
    except ValueError:
        cell = cell.translate(_SWAP_MARKS) if form.mark == "," else cell
        if is_missing(cell) or form.missing.has_word(cell):
            return np.nan
        raise


def _texts(column: np.ndarray, swapped: bool) -> np.ndarray:
    """Equal cells share one object, which saves most of a category's memory."""
    cells = column.tolist()
    distinct = {cell: cell.translate(_SWAP_MARKS) if swapped else cell for cell in set(cells)}
    return np.fromiter(map(distinct.__getitem__, cells), object, len(cells))


def by_numpy(block: str, form: Format) -> list[np.ndarray] | None:
    if not block or block.isspace():  # NumPy would warn of it.
        return None
    delimiter, swapped = form.delimiter, form.mark == ","
    if swapped:
        block, delimiter = block.translate(_SWAP_MARKS), delimiter.translate(_SWAP_MARKS)
    load = partial(
        np.loadtxt, block.split("\n"), [("", float if plain else object) for plain in form.plain],
        comments=None, delimiter=None if delimiter == WHITESPACE else delimiter, quotechar='"',
        ndmin=1, unpack=True,
    )  # fmt: skip
    # Allowing for missing cells calls Python for each cell, so it comes second.
    gaps: Any = {j: partial(_number_or_gap, form) for j, plain in enumerate(form.plain) if plain}
    for converters in (None, gaps):
        with suppress(ValueError):
            columns = load(converters=converters)
            return [_texts(c, swapped) if c.dtype == object else c for c in columns]
    return None
