"""Which columns of a frame or a file are measurements."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._counts import (
    check_not_frequencies,
    checked_counts,
    count_array,
    is_column,
)
from fbstjax.analysis.inputs._derived import Grade, derived_columns
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import doubt, skip_by_name, skip_by_values
from fbstjax.analysis.inputs._missing import Missing
from fbstjax.analysis.inputs._table import (
    MAX_COLUMNS,
    Columns,
    Table,
    locate,
    make_table,
    pick,
    quoted,
    refuse_cells,
)

TEXT_SHARE = 0.2
"""A column with fewer numbers than this is text. With more, its other cells are mistakes."""
KEPT_WORDS = 200

CENSORED = re.compile(
    r"[<>≤≥]=? ?(-?[\d.,]+([eE][-+]?\d+)?|[A-Za-z]{2,4})|ND|nd|[nN]\.[dD]\.?|B[DQ]L|bdl|L?LO[DQ]"
)
FORMULA = re.compile(r"=[^=]")
_SAVE_AGAIN = "open and save the file in a spreadsheet"


class Parsed(NamedTuple):
    """A column as floats, with NaN for each cell that is empty or is not a number."""

    values: np.ndarray
    bad: Sequence[int] | np.ndarray = ()  # the positions of the cells that are neither
    words: Sequence[object] = ()  # the first KEPT_WORDS of those cells
    skip: str | None = None  # what its type says it is, if that is no measurement
    note: str | None = None  # what to say of it if it is fitted, after "Column 'name'"


def unread(why: str, words: Sequence[object] = ()) -> Parsed:
    """A column that is skipped whatever its values."""
    return Parsed(np.empty(0), words=words, skip=why)


class Request(NamedTuple):
    """What the user asks of a table, whatever holds it."""

    columns: Columns = None
    drop_missing: bool = False
    counts: Any = None
    missing: Missing = Missing()
    width: int | None = None  # how many columns a fit needs, if these rows are for one

    def asks_for(self, names: Sequence[str], j: int) -> bool:
        """Whether column j is to be read whatever its type: it is named, or holds the counts."""
        if self.columns is not None:
            return True
        return is_column(self.counts) and pick(distinct_names(names), self.counts) == [j]


def _finite(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return values if finite.all() else values[finite]


def _not_numbers(column: Parsed) -> str | None:
    if column.skip:
        return column.skip
    n_numbers = int((~np.isnan(column.values)).sum())
    if n_numbers and n_numbers >= TEXT_SHARE * (n_numbers + len(column.bad)):
        return None
    if not column.words:
        return "empty"
    if all(FORMULA.match(str(word)) for word in column.words):
        return f"formulas with no stored value; {_SAVE_AGAIN}"
    return "not numbers"


def _refuse_words(name: str, column: Parsed, lines: np.ndarray | None) -> None:
    if not column.words:
        return
    words = [str(word).strip() for word in column.words]
    place = f"{locate(column.bad[0], lines)}, column {name!r}: {words[0][:40]!r}"
    if CENSORED.fullmatch(words[0]):
        limits = " ".join(map(repr, list(dict.fromkeys(filter(CENSORED.fullmatch, words)))[:6]))
        raise InputError(
            f"{place} is a censored value, not a number. Replace it or, at the cost of that tail "
            "of the data, drop such rows by reading the file with missing= and drop_missing=True "
            f"(--missing {limits} --drop-missing)"
        )
    if FORMULA.match(words[0]):
        raise InputError(f"{place} is a formula with no stored value; {_SAVE_AGAIN}")
    raise InputError(
        f"{place} is not a number. Correct it, choose other columns with columns= (--columns) "
        "or, if it marks a missing value in a file, declare it with missing= (--missing)"
    )


def doubts(names: Sequence[str], columns: Sequence[np.ndarray], binned: bool) -> list[Doubt]:
    """A warning for each column that is fitted unasked, and may be no measurement."""
    warnings = []
    for name, values in zip(names, map(_finite, columns), strict=True):
        with np.errstate(all="ignore"):
            what = (None if binned else skip_by_values(values)) or doubt(name, values, binned)
        if what:
            text = (
                f"Column {name!r} was fitted, but looks like {what}. Choose the measurements "
                "with columns= (--columns) or, for a frequency table, give counts= (--counts)."
            )
            warnings.append(Doubt("role", name, text))
    return warnings


def _reasons_to_skip(
    given: Sequence[str], names: Sequence[str], parsed: dict[int, Parsed], binned: bool
) -> tuple[dict[int, str], list[Doubt]]:
    """Why each column that is no measurement is none, and warnings about the table as a whole."""
    reasons = {j: why for j, column in parsed.items() if (why := _not_numbers(column))}
    texts = [parsed[j].words for j in reasons if parsed[j].words]
    numbers = {j: _finite(column.values) for j, column in parsed.items() if j not in reasons}
    numbers = {j: values for j, values in numbers.items() if len(values)}
    with np.errstate(all="ignore"):
        named = {j: why for j, values in numbers.items() if (why := skip_by_name(given[j], values))}
        if len(numbers) + binned == 2:
            # pandas writes no name over the values that it has counted.
            starts = {j: numbers[j][0] for j in named if not given[j]}
            unnamed = {j for j, start in starts.items() if binned or start not in (0, 1)}
        else:
            unnamed = set()
        if binned:
            return reasons | {j: why for j, why in named.items() if j not in unnamed}, []
        candidates = {names[j]: parsed[j].values for j in numbers if j not in named or j in unnamed}
        warnings = check_not_frequencies(candidates, texts)
        others = {j: why for j in numbers if j not in named and (why := skip_by_values(numbers[j]))}
    return reasons | named | others, warnings


def _computed(names: Sequence[str], used: dict[int, Parsed], width: int | None) -> dict[int, str]:
    """Why to skip each column that follows from others. One with a mistake stays, to be refused."""
    if len(used) == width or len(used) > MAX_COLUMNS:
        return {}
    sound = [j for j, column in used.items() if not column.words]
    own = [names[j] for j in sound]
    found = derived_columns([used[j].values for j in sound], own)
    return {
        sound[derived.column]: derived.words(own)
        for derived in found
        if derived.grade >= Grade.COMPUTED
    }


def with_counts(
    values: np.ndarray,
    names: Sequence[str],
    counts: tuple[str, np.ndarray] | None,
    drop_missing: bool,
    named: bool,
    lines: np.ndarray | None = None,
) -> Table:
    """`make_table` with a name and a count for each row. A missing count cannot be fitted."""
    if counts is None:
        return make_table(values, names, drop_missing, named, lines)
    name, numbers = counts
    if not drop_missing:
        refuse_cells(np.isnan(numbers)[:, None], "empty or missing", [name], lines)
        refuse_cells(np.isinf(numbers)[:, None], "infinite", [name], lines)
    elif not (counted := np.isfinite(numbers)).all():
        values = np.where(counted[:, None], values, np.nan)
    table = make_table(values, names, drop_missing, named, lines)
    return replace(table, counts=checked_counts(numbers[table.rows], table.rows, lines))


def without_counts(
    names: Sequence[str], columns: Columns, counts: Any
) -> tuple[list[int], int | None]:
    """The positions of the columns to consider, and of the column of counts if there is one."""
    at = pick(names, counts)[0] if is_column(counts) else None
    chosen = [
        j for j in (range(len(names)) if columns is None else pick(names, columns)) if j != at
    ]
    if at is not None and not chosen:
        raise InputError(f"{quoted([names[at]])} holds the counts, which leaves no column to fit")
    return chosen, at


def distinct_names(given: Sequence[str]) -> list[str]:
    """Blank and repeated names get their position, so that every column can be asked for."""
    repeats = Counter(given)
    return [
        f"x{j}" if not name else f"{name}.{j}" if repeats[name] > 1 else name
        for j, name in enumerate(given)
    ]


def likely_width(given: Sequence[str], sample: Callable[[int], Parsed], request: Request) -> int:
    """How many columns `measurements` will keep, to judge by a sample of the rows."""
    chosen, _ = without_counts(distinct_names(given), request.columns, request.counts)

    def is_kept(j: int) -> bool:
        if why := _not_numbers(column := sample(j)):
            return why == "empty" and bool(given[j])  # Its numbers may come later.
        with np.errstate(all="ignore"):
            return not (len(values := _finite(column.values)) and skip_by_name(given[j], values))

    return sum(map(is_kept, chosen)) if request.columns is None else len(chosen)


def measurements(
    given: Sequence[str],
    parse: Callable[[int], Parsed],
    request: Request,
    notes: Sequence[str] = (),
    lines: np.ndarray | None = None,
    named: bool = True,
) -> Table:
    """The chosen columns or, by default, the measurements. What is skipped is noted."""
    notes, names, binned = list(notes), distinct_names(given), request.counts is not None

    def read(j: int) -> Parsed:
        column = parse(j)
        return column._replace(values=request.missing.blanked(column.values))

    def candidate(j: int) -> Parsed:
        """A column of text gives up its memory before the next is read."""
        column = read(j)
        why = _not_numbers(column) if request.columns is None else None
        return unread(why, column.words) if why else column

    chosen, counts_at = without_counts(names, request.columns, request.counts)
    used, warnings = {j: candidate(j) for j in chosen}, list[Doubt]()
    if request.columns is None:
        reasons, warnings = _reasons_to_skip(given, names, used, binned)
        reasons |= _computed(names, {j: used[j] for j in used if j not in reasons}, request.width)
        used = {j: column for j, column in used.items() if j not in reasons}
        skipped = [
            f"{names[j]!r} ({why})"
            for j, why in sorted(reasons.items())
            if given[j] or why != "empty"
        ]
        if not used:
            raise InputError(
                f"no column holds measurements: {', '.join(skipped[:12]) or 'there are none'}. "
                "To use one anyway, name it in columns= (--columns)"
            )
        if skipped:
            notes.append(f"Columns not used: {', '.join(skipped)}.")
        warnings += doubts([names[j] for j in used], [c.values for c in used.values()], binned)

    for j, column in used.items():
        _refuse_words(names[j], column, lines)
        if column.note:
            notes.append(f"Column {names[j]!r} {column.note}.")
    values, counts = np.stack([column.values for column in used.values()], axis=1), None
    if counts_at is not None:
        _refuse_words(names[counts_at], column := read(counts_at), lines)
        counts = names[counts_at], column.values
    elif binned:
        counts = "counts", count_array(request.counts, len(values))
    table = with_counts(
        values, [names[j] for j in used], counts, request.drop_missing, named, lines
    )
    return replace(table, notes=tuple(notes), _doubts=(*warnings, *table._doubts))
