"""Limits on a file, each checked before the time or the memory that it guards is spent."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._parsed import Parsed
from fbstjax.analysis.inputs._request import Request
from fbstjax.analysis.inputs._skipping import likely_width
from fbstjax.analysis.inputs._table import MAX_CELLS, MAX_ROWS

MAX_LINES = 2 * MAX_ROWS
MAX_LINE_BYTES = 10_000_000
MAX_LINE_CELLS = 100_000
MAX_COMMENTS = 1_000_000
MAX_BLANK_BYTES = 100_000_000
MAX_SPARSE_CELLS = 250_000
CHUNK_BYTES = 2**20
"""Less than the longest line, so that any longer one spans chunks."""


@dataclass
class LineLimits:
    """The number and the length of a text's lines, as its bytes arrive."""

    count: int = 0
    length: int = 0  # of the line that is still open
    blank: int = 0  # the bytes of chunks that hold only white space

    def add(self, chunk: bytes) -> None:
        end = b"\n" if b"\n" in chunk else b"\r"
        first, last = chunk.find(end), chunk.rfind(end)
        self.length += len(chunk) if first < 0 else first
        if self.length > MAX_LINE_BYTES:
            raise InputError(
                f"line {self.count + 1} is longer than the limit of {MAX_LINE_BYTES / 1e6:g} MB; "
                "a table has one row on each line"
            )
        if first >= 0:
            self.length = len(chunk) - last - 1
            self.count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(end)))
        if self.count > MAX_LINES:
            raise InputError(
                f"the file has over {MAX_LINES:,} lines, blank ones included; the limit is "
                f"{MAX_ROWS:,} rows. Use a sample"
            )
        self.blank += len(chunk) * chunk.isspace()
        if self.blank > MAX_BLANK_BYTES:
            raise InputError(f"the file has over {MAX_BLANK_BYTES / 1e6:g} MB of blank lines")


def check_width(n_cells: int, line: int) -> None:
    if n_cells > MAX_LINE_CELLS:
        raise InputError(
            f"line {line} has {n_cells:,} cells, over the limit of {MAX_LINE_CELLS:,}; "
            "a table has one row on each line"
        )


def check_filled(n_values: int, n_rows: int, width: int) -> None:
    """A sheet stores no empty cell, so a small file can span a vast table."""
    if n_rows * width > max(MAX_SPARSE_CELLS, 100 * n_values):
        raise InputError(
            f"the sheet spans {n_rows:,} rows and {width:,} columns, but under 1% of those cells "
            "are filled. Clear the cells beside the table, or copy it to a new sheet"
        )


def check_comments(count: int) -> None:
    if count > MAX_COMMENTS:
        raise InputError(f"the file has more comment lines than the limit of {MAX_COMMENTS:,}")


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the file has more rows than the limit of {MAX_ROWS:,}; use a sample")
    if not count:
        raise InputError("the file has no rows of data")


def count_rows(text: str, start: int, width: int) -> int:
    """The later lines that hold a digit; or 0, at once, if they are too few to matter."""
    if len(text) <= MAX_CELLS or text.count("\n") * width <= MAX_CELLS:
        return 0
    return sum(1 for _ in re.compile(r"[0-9].*").finditer(text, start))


def check_cells(
    n_rows: int, names: Sequence[str], sample: Callable[[int], Parsed], request: Request
) -> None:
    """Refuse more numbers than can be fitted. `sample` gives the first rows of a column.

    The limit on columns waits for the fit, which may be told to take only some.
    """
    if n_rows * len(names) <= MAX_CELLS:
        return
    if n_rows * (width := likely_width(names, sample, request)) > MAX_CELLS:
        raise InputError(
            f"the file has {n_rows:,} rows and {width:,} columns to fit; the limit is "
            f"{MAX_CELLS:,} cells. Use a sample, or choose fewer with columns= (--columns)"
        )
