"""What a selection remembers of its call: enough to repeat it, and to find its rows again."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax._version import __version__
from fbstjax.analysis._plan import Plan
from fbstjax.analysis.inputs._coded import Roles
from fbstjax.analysis.inputs._containers import column_names, in_memory
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._declared import NOTHING
from fbstjax.analysis.inputs._table import Columns, Levels, Table, pick


class Origin(NamedTuple):
    version: str
    options: dict[str, Any]  # fields of `Settings`
    max_components: int
    n_input: int
    rows: np.ndarray | None  # the fitted rows' positions in the input, unless they are all of it
    index: Any = None  # of a pandas input: hashes of those rows' labels, or True for 0, 1, …

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.n_input) if self.rows is None else self.rows

    def labelled(self, x: Any) -> "Origin":
        """With the index of x, if it has one."""
        if (hashes := _hashes(x)) is None:
            return self
        plain = x.index.equals(sys.modules["pandas"].RangeIndex(len(x)))
        return self._replace(index=True if plain else hashes[self.positions])


def _hashed(index: Any) -> np.ndarray:
    return np.asarray(sys.modules["pandas"].util.hash_pandas_object(index, index=False))


def _hashes(x: Any) -> np.ndarray | None:
    pandas = sys.modules.get("pandas")
    known = pandas and isinstance(x, pandas.DataFrame | pandas.Series) and x.index.is_unique
    return _hashed(x.index) if known else None


def origin_of(plan: Plan, max_components: int) -> Origin:
    settings, table = plan.settings, plan.table if plan.whole is None else plan.whole[1]
    names = "covariance", "scale", "tails", "rounding", "alpha", "n_replicates", "look_ahead"
    options = {name: getattr(settings, name) for name in names}
    whole = np.array_equal(table.rows, np.arange(table._n_input))
    return Origin(
        __version__, options, max_components, table._n_input, None if whole else table.rows
    )


def _places(x: Any, length: int, origin: Origin | None, n_rows: int) -> np.ndarray:
    """Of the fitted rows, among those of x."""
    if origin is not None and origin.index is not None and (hashes := _hashes(x)) is not None:
        pandas = sys.modules["pandas"]
        own = _hashed(pandas.Index(origin.positions)) if origin.index is True else origin.index
        if ((found := pandas.Index(hashes).get_indexer(own)) >= 0).all():
            return found
    if origin is not None and length == origin.n_input:
        return origin.positions
    if length == n_rows:
        return np.arange(n_rows)
    lengths = (
        f"the input's {origin.n_input:,} rows, or for "
        if origin and origin.n_input != n_rows
        else ""
    )
    raise InputError(
        f"columns has {length:,} rows; give one for each of {lengths}the {n_rows:,} that "
        f"were fitted"
    )


def aligned(
    x: Any, categorical: Columns, origin: Origin | None, n_rows: int
) -> Iterator[tuple[str, np.ndarray, Levels]]:
    """Each column of x for the fitted rows, with words as codes into its levels."""
    if isinstance(x, str) or (
        isinstance(x, list | tuple) and x and isinstance(x[0], str) and len(x) < min(n_rows, 9)
    ):
        raise InputError("relate needs the values and not their names, as in frame[['age']]")
    x = in_memory(x.to_frame() if hasattr(type(x), "to_frame") else x)
    shape = (
        np.shape(x.values if isinstance(x, Table) else x)
        if not column_names(x)
        else (0, len(column_names(x)))
    )
    table = as_table(
        x, range((*shape, 1)[1]) if shape else None, roles=Roles("any"), declared=NOTHING
    )
    (values := np.full((table._n_input, len(table.columns)), np.nan))[table.rows] = table.values
    values = values[_places(x, len(values), origin, n_rows)]
    declared = [] if categorical is None else pick(table.columns, categorical)
    for j, (name, column, levels) in enumerate(
        zip(table.columns, values.T, table._levels or (), strict=True)
    ):
        if levels is None and j in declared:
            numbers = np.unique(column[~np.isnan(column)])
            levels = tuple(f"{number:.15g}" for number in numbers)
            column = np.where(np.isnan(column), np.nan, np.searchsorted(numbers, column))
        yield name, column, levels
