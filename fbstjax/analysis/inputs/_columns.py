"""Which columns of a frame or a file are measurements."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._counts import added_up, checked_counts, count_array, count_columns
from fbstjax.analysis.inputs._curves import SIDEWAYS, check_not_curve, on_its_side
from fbstjax.analysis.inputs._declared import Beside, Declared
from fbstjax.analysis.inputs._dependence import SAMPLE_ROWS, subject_doubts
from fbstjax.analysis.inputs._derived import Grade, derived_columns
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import (
    doubt,
    is_whole,
    names_subject,
    names_truth,
    skip_by_name,
    skip_by_values,
)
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
from fbstjax.analysis.inputs._totals import labelled, total_rows

TEXT_SHARE = 0.2
"""A column with fewer numbers than this is text. With more, its other cells are mistakes."""
KEPT_WORDS = SAMPLE_ROWS

CENSORED = re.compile(
    r"[<>≤≥]=? ?(-?[\d.,]+([eE][-+]?\d+)?|[A-Za-z]{2,4})|ND|nd|[nN]\.[dD]\.?|B[DQ]L|bdl|L?LO[DQ]"
)
FORMULA = re.compile(r"=[^=]")
WORDS = "To fit words as categories, give family='mixed' (--family mixed)."
_SAVE_AGAIN = "open and save the file in a spreadsheet"


class CellError(InputError):
    """What is wrong in a row of a column, raised where the column's name is not known."""

    def __init__(self, row: int, text: str) -> None:
        super().__init__(text)
        self.row = row


class Parsed(NamedTuple):
    """A column as floats, with NaN for each cell that is empty or is not a number."""

    values: np.ndarray
    bad: Sequence[int] | np.ndarray = ()  # the positions of the cells that are neither
    words: Sequence[object] = ()  # the first KEPT_WORDS of those cells
    skip: str | None = None  # what its type says it is, if that is no measurement
    note: str | None = None  # what to say of it if it is fitted, after "Column 'name'"
    labels: np.ndarray | None = None  # for a family of categories: each cell's word, or None
    order: Sequence[str] = ()  # of those words, if they were declared in one
    limited: "Parsed | None" = None  # the same, with cells such as "<0.5" read as limits
    sides: np.ndarray | None = None  # in that reading: −1 below a limit, 1 above, and otherwise 0


def unread(why: str, words: Sequence[object] = ()) -> Parsed:
    """A column that is skipped whatever its values."""
    return Parsed(np.empty(0), words=words, skip=why)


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


def _is_category(name: str, column: Parsed) -> bool:
    """Whether a skipped column holds a few words again and again, or labelled codes."""
    few = 1 < len(set(map(str, column.words))) <= min(len(column.words) / 3, 30)
    return (
        (few or column.skip == "categories") and not names_truth(name) and not names_subject(name)
    )


def refuse_words(name: str, column: Parsed, lines: np.ndarray | None) -> None:
    if not column.words:
        return
    words = [str(word).strip() for word in column.words[:1]]
    place = f"{locate(column.bad[0], lines)}, column {name!r}: {words[0][:40]!r}"
    if CENSORED.fullmatch(words[0]):
        raise InputError(
            f"{place} is a censored value, not a number. select and decide fit those among normal "
            "measurements, if the cell shows its limit, as in '<0.5', or censored= (--censored) "
            "gives it. To drop such rows would lose that tail of the data, and maybe a group"
        )
    if FORMULA.match(words[0]):
        raise InputError(f"{place} is a formula with no stored value; {_SAVE_AGAIN}")
    raise InputError(
        f"{place} is not a number. Correct it, leave the column out with exclude= (--exclude), "
        "choose others with columns= (--columns) or, if it marks a missing value in a file, "
        "declare it with missing= (--missing)"
    )


def doubts(names: Sequence[str], columns: Sequence[np.ndarray], binned: bool) -> list[Doubt]:
    """A warning for each column that is fitted unasked, and may be no measurement."""
    warnings: list[Doubt] = []
    if len(names) > MAX_COLUMNS:  # Among so many, some would look so by chance.
        return warnings
    for name, values in zip(names, map(_finite, columns), strict=True):
        with np.errstate(all="ignore"):
            what = (None if binned else skip_by_values(values)) or doubt(name, values, binned)
        if what:
            text = (
                f"Column {name!r} was fitted, but looks like {what}. Leave it out with exclude= "
                "(--exclude) or, for a frequency table, give counts= (--counts)."
            )
            warnings.append(Doubt("role", name, text))
    return warnings


def _reasons_to_skip(
    given: Sequence[str],
    names: Sequence[str],
    parsed: dict[int, Parsed],
    binned: bool,
    counts: dict[int, Parsed],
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
        candidates = {names[j]: parsed[j].values for j in numbers if j not in named or j in unnamed}
        if binned:
            if len(candidates) > 1:  # Other samples, or percentages, may be left beside the counts.
                counted = {names[j]: column.values for j, column in counts.items()}
                check_not_curve(candidates | counted, texts, binned)
            return reasons | {j: why for j, why in named.items() if j not in unnamed}, []
        warnings = check_not_curve(candidates, texts, binned)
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


def likely_width(given: Sequence[str], sample: Callable[[int], Parsed], request: Request) -> int:
    """How many columns `measurements` will keep, to judge by a sample of the rows."""
    chosen, _ = without_counts(
        distinct_names(given), request.columns, request.counts, request.exclude
    )

    def is_kept(j: int) -> bool:
        if why := _not_numbers(column := sample(j)):
            return why == "empty" and bool(given[j])  # Its numbers may come later.
        with np.errstate(all="ignore"):
            return not (len(values := _finite(column.values)) and skip_by_name(given[j], values))

    return sum(map(is_kept, chosen)) if request.columns is None else len(chosen)


def _totals(parsed: dict[int, Parsed]) -> np.ndarray:
    """The rows that are totals of others."""
    called = [
        column.bad[i] if len(column.bad) else i
        for column in parsed.values()
        for i in labelled(column.words)
    ]
    return total_rows([column.values for column in parsed.values() if len(column.values)], called)


def _emptied(column: Parsed, rows: np.ndarray) -> Parsed:
    """Without the cells in these rows, be they numbers or labels."""
    values, bad = column.values.copy(), np.asarray(column.bad, int)
    values[rows[rows < len(values)]] = np.nan
    if not len(bad):
        return column._replace(values=values)
    kept = ~np.isin(bad, rows)
    words = [word for word, keep in zip(column.words, kept, strict=False) if keep]
    return column._replace(values=values, bad=bad[kept], words=words)


def _subjects(name: str, column: Parsed) -> tuple[np.ndarray, bool] | None:
    """A number for each value in the first rows, and whether the column looks like identifiers."""
    declared, cells = names_subject(name), column.values[:KEPT_WORDS]
    if column.skip and column.words:
        rows = np.asarray(column.bad if len(column.bad) else range(len(column.words)))
        rows, cells = rows[rows < KEPT_WORDS], np.array([str(word)[:60] for word in column.words])
        cells = cells[: len(rows)]
        # Codes such as P07 name subjects in any language, if there are more than a few.
        codes = all(re.fullmatch(r"[^\W\d]+[-_ ]?\d+", cell) for cell in cells[:50])
        declared = declared or (codes and len(np.unique(cells)) > 10)
    elif len(rows := np.flatnonzero(np.isfinite(cells))) and is_whole(cells[rows]):
        cells = cells[rows]
    else:
        return None
    subjects = np.full(rows.max(initial=0) + 1, -1)
    subjects[rows] = np.unique(cells, return_inverse=True)[1]
    return subjects, declared


def _with_limits(name: str, column: Parsed, request: Request) -> Parsed:
    """Its reading with limits, unless that would make numbers of categories such as "<18"."""
    if (limited := column.limited) is None or limited.sides is None or request.declared is None:
        return column
    if (
        request.columns is None
        and _not_numbers(column)
        and (len(limited.bad) or np.isnan(column.values).all())
    ):
        return column
    given, values = request.declared.censored, limited.values.copy()
    pair = given.get(name) if isinstance(given, Mapping) else given
    for side, limit in zip((-1, 1), pair if isinstance(pair, tuple | list) else (), strict=False):
        if isinstance(limit, Real):  # For words such as "ND".
            values[(limited.sides == side) & np.isnan(values)] = limit
    return column if np.isnan(values[limited.sides != 0]).any() else limited._replace(values=values)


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
    aside, declared = request.aside(names), request.declared or Declared()
    if aside:
        request = request._replace(exclude=[*{*excluded(names, request.exclude), *aside.values()}])

    def read(j: int) -> Parsed:
        try:
            column = parse(j)
            column = column if j in aside.values() else _with_limits(names[j], column, request)
        except CellError as error:
            raise InputError(f"{locate(error.row, lines)}, column {names[j]!r}{error}") from None
        values, labels = request.missing.blanked(column.values), column.labels
        if labels is not None:
            labels = np.where(np.isnan(values) & ~np.isnan(column.values), np.array(None), labels)
        return column._replace(values=values, labels=labels)

    apart = {j: read(j) for j in dict.fromkeys(aside.values())}

    def beside_them(gone: Any = (), **fields: Any) -> Beside:
        for j, column in apart.items():
            refuse_words(names[j], _emptied(column, np.array(gone, int)), lines)
        return Beside(
            declared, {k: apart[j].values.astype(float) for k, j in aside.items()}, **fields
        )

    if request.coder:
        table = request.coder.table(given, read, request, notes, lines, named)
        return replace(table, _beside=beside_them())

    def candidate(j: int) -> Parsed:
        """A column of text gives up its memory before the next is read."""
        column = read(j)
        why = _not_numbers(column) if request.columns is None or j not in chosen else None
        return (
            unread(why, column.words)._replace(bad=np.array(column.bad[:KEPT_WORDS]))
            if why
            else column
        )

    chosen, counts_at = without_counts(names, request.columns, request.counts, request.exclude)
    used, warnings = {j: candidate(j) for j in chosen}, list[Doubt]()
    counted, beside = {j: read(j) for j in counts_at}, dict[int, Parsed]()
    for j in sorted(set(range(len(names))).difference(chosen, counts_at, apart)):
        # Leaving an identifier out does not make its rows independent.
        if names_subject(names[j]):
            with suppress(InputError):
                beside[j] = candidate(j)
    totals = _totals(used | counted) if named or lines is not None else np.empty(0, int)
    if len(totals):
        used, counted = ({j: _emptied(c, totals) for j, c in d.items()} for d in (used, counted))
        places = ", ".join(locate(row, lines) for row in totals[:3]) + " and more" * (
            len(totals) > 3
        )
        notes.append(f"Skipped {len(totals):,} row(s) of totals or subtotals: {places}.")
    beside |= used
    if request.columns is None:
        reasons, warnings = _reasons_to_skip(given, names, used, binned, counted)
        reasons |= _computed(names, {j: used[j] for j in used if j not in reasons}, request.width)
        hint = [WORDS] * any(_is_category(names[j], used[j]) for j in reasons)
        used = {j: column for j, column in used.items() if j not in reasons}
        skipped = [
            f"{names[j]!r} ({why})"
            for j, why in sorted(reasons.items())
            if given[j] or why != "empty"
        ]
        if not used:
            raise InputError(
                f"no column holds measurements: {', '.join(skipped[:12]) or 'there are none'}. "
                + " ".join([*hint, "To use one anyway, name it in columns= (--columns)"])
            )
        if skipped:
            notes.append(" ".join([f"Columns not used: {', '.join(skipped)}.", *hint]))
        warnings += doubts([names[j] for j in used], [c.values for c in used.values()], binned)

    values = np.stack([column.values for column in used.values()], axis=1)
    unasked = request.columns is None and request.width is None
    if unasked and len(used) <= MAX_COLUMNS and on_its_side(values) == 2:
        raise InputError(
            f"this table looks to be on its side, with {len(values)} variables as its rows and "
            f"{len(used)} samples as its columns. If so, {SIDEWAYS}; if not, name the columns in "
            "columns= (--columns)"
        )
    for j, column in (used | counted).items():
        refuse_words(names[j], column, lines)
        if column.note:
            notes.append(f"Column {names[j]!r} {column.note}.")
    if not binned and len(used) <= MAX_COLUMNS:
        labels = {names[j]: own for j, c in beside.items() if (own := _subjects(names[j], c))}
        warnings += subject_doubts(labels, {names[j]: c.values for j, c in used.items()})

    counts = None
    if binned:
        parts = [column.values for column in counted.values()]
        parts = parts or [count_array(request.counts, len(values))]
        counts = " + ".join(names[j] for j in counted) or "counts", added_up(parts)
        counts[1][totals] = 0
    sides = {names[j]: c.sides for j, c in used.items() if c.sides is not None}
    more = beside_them(totals, sides=sides)
    if len(totals) and lines is not None:  # A file's rows are known by their lines.
        rest, sides = ({k: np.delete(v, totals) for k, v in part.items()} for part in more[1:3])
        more = Beside(declared, rest, sides)
        values, lines = (np.delete(rows, totals, axis=0) for rows in (values, lines))
        counts, totals = counts and (counts[0], np.delete(counts[1], totals)), totals[:0]
    table = with_counts(
        values, [names[j] for j in used], counts, request.drop_missing, named, lines
    )
    return replace(
        table,
        notes=tuple(notes),
        _doubts=(*warnings, *table._doubts),
        _n_totals=len(totals),
        _beside=more,
    )
