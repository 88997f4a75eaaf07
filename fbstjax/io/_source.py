"""What a table keeps of its input, so that labels can be written beside the user's rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Source(NamedTuple):
    header: Sequence[str]
    rows: Callable[[], Iterable[Sequence[Any]]]  # every row of data, with all its cells
    delimiter: str | None = None  # None where cells have types, and are not all text
    decimal: str = "."
