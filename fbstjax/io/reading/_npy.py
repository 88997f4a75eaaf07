"""NumPy's files."""

import io

import numpy as np

from fbstjax.analysis.inputs._cells import parse_cells
from fbstjax.analysis.inputs._convert import from_array
from fbstjax.analysis.inputs._parsed import Parsed
from fbstjax.analysis.inputs._request import Request
from fbstjax.analysis.inputs._table import Table, default_names
from fbstjax.io.reading._libraries import reading
from fbstjax.io.reading._limits import check_cells
from fbstjax.io.reading._rows import SAMPLE_ROWS


def read_npy(raw: bytes, request: Request) -> Table:
    with reading("npy", "damaged, or holds pickled objects"):
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    # Small integers take up to eight times the room as floats.
    if fields := array.dtype.names:
        head = array.ravel()[:SAMPLE_ROWS]
        check_cells(array.size, fields, lambda j: parse_cells(head[fields[j]], request), request)
    elif array.ndim in (1, 2):
        names = default_names(array.shape[1] if array.ndim == 2 else 1)
        check_cells(len(array), names, lambda _: Parsed(np.zeros(1)), request)
    return from_array(array, request)
