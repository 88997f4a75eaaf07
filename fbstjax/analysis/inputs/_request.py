"""What the user asks of a table, and the columns that this names."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._counts import count_columns
from fbstjax.analysis.inputs._declared import Declared
from fbstjax.analysis.inputs._missing import Missing
from fbstjax.analysis.inputs._parsed import (
    Parsed,
)
from fbstjax.analysis.inputs._table import (
    Columns,
    Table,
    pick,
    quoted,
)


class Coder(Protocol):
    """Makes the table for a family that takes more than measurements."""

    def named(self, names: Sequence[str]) -> list[list[int]]: ...

    def table(
        self,
        given: Sequence[str],
        read: Callable[[int], Parsed],
        request: "Request",
        notes: list[str],
        lines: np.ndarray | None,
        named: bool,
    ) -> Table: ...


class Request(NamedTuple):
    """What the user asks of a table, whatever holds it."""

    columns: Columns = None
    drop_missing: bool = False
    counts: Any = None
    missing: Missing = Missing()
    width: int | None = None  # how many columns a fit needs, if these rows are for one
    exclude: Columns = None
    coder: Coder | None = None
    declared: Declared | None = None  # None for a call that takes no weights, errors or limits

    def aside(self, names: Sequence[str]) -> dict[str, int]:
        """The columns that hold weights, errors or limits."""
        return {name: pick(names, name)[0] for name in self.declared.names} if self.declared else {}

    def asks_for(self, names: Sequence[str], j: int) -> bool:
        """Whether column j is to be read whatever its type: it is named, or holds the counts."""
        if self.columns is not None:
            return True
        if (
            self.declared
            and self.declared.names
            and j in self.aside(distinct_names(names)).values()
        ):
            return True
        if self.coder and any(j in own for own in self.coder.named(distinct_names(names))):
            return True
        return self.counts is not None and j in count_columns(distinct_names(names), self.counts)


def excluded(names: Sequence[str], exclude: Columns) -> list[int]:
    if exclude is None or (not isinstance(exclude, str | int) and not len(exclude)):
        return []
    return pick(names, exclude)


def without_counts(
    names: Sequence[str], columns: Columns, counts: Any, exclude: Columns = None
) -> tuple[list[int], list[int]]:
    """The positions of the columns to consider, and of the columns of counts."""
    at = count_columns(names, counts)
    nothing = not (others := excluded(names, exclude))
    out = {*at, *others}
    chosen = range(len(names)) if columns is None else pick(names, columns)
    if out and out.issuperset(chosen):
        cause = (
            f"{quoted([names[j] for j in at])} holds the counts, which" if nothing else "exclude"
        )
        raise InputError(f"{cause} leaves no column to fit")
    return [j for j in chosen if j not in out], at


def distinct_names(given: Sequence[str]) -> list[str]:
    """Blank and repeated names get their position, so that every column can be asked for."""
    repeats = Counter(given)
    return [
        f"x{j}" if not name else f"{name}.{j}" if repeats[name] > 1 else name
        for j, name in enumerate(given)
    ]
