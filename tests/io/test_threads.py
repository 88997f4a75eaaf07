"""Reading from several threads leaves the settings of the process as they were."""

import csv
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from fbstjax.io.reading import _bulk, _libraries
from tests.io.test_read import read, text, workbook

VALUES = np.random.default_rng(0).normal(size=(1500, 2)).round(2)
ROWS = [["a", "b"], *VALUES.astype(str).tolist()]


def test_files_read_at_once(monkeypatch):
    monkeypatch.setattr(_bulk, "BLOCK_CHARACTERS", 100)
    long_cells = text(
        [[*row, "x" * (200_000 if i % 500 == 1 else 1)] for i, row in enumerate(ROWS)]
    )
    files = [text(ROWS, " "), long_cells, workbook(ROWS), pd.DataFrame(VALUES).to_parquet()]
    before, interval = (list(warnings.filters), csv.field_size_limit()), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            tables = list(pool.map(read, [file for file in files for _ in range(4)]))
    finally:
        sys.setswitchinterval(interval)
    assert (warnings.filters, csv.field_size_limit()) == before
    for table in tables:
        np.testing.assert_array_equal(table.values, VALUES)


def test_reads_may_end_in_any_order_and_silence_only_their_libraries():
    before, first, second = list(warnings.filters), _libraries.quietly(), _libraries.quietly()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    warnings.warn_explicit("no default style", UserWarning, "", 1, module="openpyxl.styles")
    with pytest.raises(UserWarning):
        warnings.warn("the program's own", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before
