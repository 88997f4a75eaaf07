"""Rows as delimited text, in which no cell can split its row or run as a formula."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

from fbstjax.io.reading._numbers import is_number

# What some reader takes for the end of a line; and a formula after another dialect's delimiter.
_BREAKS = r'["\n\r\v\f\x1c-\x1e\x85\u2028\u2029]|[,;\t] *[=+@-]'


def _hours(elapsed: datetime.timedelta, decimal: str) -> str:
    """As 30:00:00, which spreadsheets read, and not as "1 day, 6:00:00"."""
    minutes, rest = divmod(abs(elapsed), datetime.timedelta(minutes=1))
    fraction = f"{decimal}{rest.microseconds:06}".rstrip("0") if rest.microseconds else ""
    sign = "-" * (elapsed.days < 0)
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}{fraction}"


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if type(cell) is datetime.timedelta:  # pandas' own kind has a spelling that pandas reads.
        return _hours(cell, decimal)
    text = "" if cell is None else str(cell)
    # A leading apostrophe stops a spreadsheet from running the cell as a formula.
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and (text.lstrip()[:1] == "=" or not is_number(text)) else text


def write_text(rows: Iterable[Sequence[Any]], file: IO[str], delimiter: str, decimal: str) -> None:
    """`csv.writer` would leave a lone return unquoted, before Python 3.13."""
    needs_quotes = re.compile(f"{_BREAKS}|{re.escape(delimiter)}").search
    for row in rows:
        texts = (_as_text(cell, decimal) for cell in row)
        cells = (
            '"' + text.replace('"', '""') + '"' if needs_quotes(text) else text for text in texts
        )
        file.write(delimiter.join(cells) + "\n")
