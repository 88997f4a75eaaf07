"""Calling the libraries that read other programs' files."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fbstjax._errors import InputError

_READERS = re.compile(r"(openpyxl|pyarrow|pyreadstat|fbstjax\.io\.reading)\b")
_IGNORE = ("ignore", None, Warning, _READERS, 0)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence these libraries, and nothing else.

    `warnings.catch_warnings` puts back all the filters that it found, which among threads may be
    those of another call. Adding one filter and removing it is safe in any order.
    """
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE)
    try:
        yield
    finally:
        with suppress(ValueError):  # The program has reset its filters meanwhile.
            filters.remove(_IGNORE)


@contextmanager
def reading(kind: str, fault: str = "damaged") -> Iterator[None]:
    """Turn a library's failure into an `InputError`."""
    try:
        with quietly():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library raises many kinds.
        raise InputError(f"the {kind} file is {fault}: {error}") from error
