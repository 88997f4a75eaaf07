"""A table for a family that takes more than measurements. Categories become codes from 0."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._columns import with_counts
from fbstjax.analysis.inputs._counts import added_up, count_array
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import (
    names_subject,
    names_truth,
    skip_by_name,
    skip_by_values,
)
from fbstjax.analysis.inputs._parsed import TEXT_SHARE, Parsed, refuse_words
from fbstjax.analysis.inputs._request import Request, distinct_names, without_counts
from fbstjax.analysis.inputs._table import Columns, Levels, Table, locate, pick, quoted

FEW_NUMBERS, FEW_WORDS, MOST_LEVELS = 20, 100, 1000
"""The most levels of a category that nobody named, of numbers or of words; and of any."""


def _spelled(column: Parsed) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's code or NaN, and the levels: the numbers in their order, and then the words."""
    numbers, worded = column.values.astype(float), np.zeros(len(column.values), bool)
    codes, words = np.full(len(numbers), np.nan), list[str]()
    if column.labels is not None:
        worded = np.not_equal(column.labels, np.array(None))
    plain = ~worded & ~np.isnan(numbers)
    values, codes[plain] = np.unique(numbers[plain], return_inverse=True)
    if column.labels is not None:
        cells = column.labels[worded].tolist()
        ranks = {word: rank for rank, word in enumerate(column.order)}
        words = sorted(
            set(cells), key=lambda word: (ranks.get(word, np.inf), word.casefold(), word)
        )
        places = {word: len(values) + i for i, word in enumerate(words)}
        codes[worded] = [places[cell] for cell in cells]
    spelled = [*(f"{value + 0:.15g}" for value in values.tolist()), *words]
    merged = {level: i for i, level in enumerate(dict.fromkeys(spelled))}
    return _recoded(codes, [merged[level] for level in spelled]), tuple(merged)


def _recoded(codes: np.ndarray, new: Sequence[float]) -> np.ndarray:
    return np.array([*new, np.nan])[np.nan_to_num(codes, nan=len(new)).astype(int)]


def _numbers(name: str, column: Parsed, lines: np.ndarray | None) -> np.ndarray:
    if column.labels is not None and set(column.labels[column.bad].tolist()) == {"False", "True"}:
        return np.select([column.labels == "True", column.labels == "False"], [1, 0], column.values)
    refuse_words(name, column, lines)
    return column.values.astype(float)


def _as_known(name: str, column: Parsed, known: Levels, lines: np.ndarray | None) -> np.ndarray:
    if known is None:
        return _numbers(name, column, lines)
    codes, levels = _spelled(column)
    places = {level: i for i, level in enumerate(known)}
    for code, level in enumerate(levels):
        if level not in places:
            raise InputError(
                f"{locate(int((codes == code).argmax()), lines)}, column {name!r}: the fit never "
                f"saw the level {level[:40]!r}, only {quoted(known)}. Correct it, or empty the cell"
            )
    return _recoded(codes, [places[level] for level in levels])


@dataclass(frozen=True)
class Roles:
    """What each column is for. A table ends with the response and then the subject."""

    family: str  # "gaussian", "categorical", "poisson", "mixed", "custom", or "any" to keep all
    categorical: Columns = None
    response: str | int | None = None
    subject: str | int | None = None
    known: tuple[Levels, ...] | None = None  # of a fit's columns, if these rows are for one

    def named(self, names: Sequence[str]) -> list[list[int]]:
        """The positions of the categories, the response and the subject."""
        single = (None if one is None else [one] for one in (self.response, self.subject))
        wanted = (self.categorical, *single)
        return [[] if one is None or np.size(one) == 0 else pick(names, one) for one in wanted]

    def _unasked(self, name: str, column: Parsed, n_levels: int, words: bool) -> str | None:
        """Why a column that nobody named is left out, if it is."""
        values = column.values[np.isfinite(column.values)]
        if n_levels < 2:
            return "constant" if n_levels else "empty"
        if names_truth(name):
            return "named like known classes"
        if names_subject(name) and (words or skip_by_name(name, values)):
            return "identifiers"
        if words and self.family not in ("categorical", "mixed"):
            return "not numbers"
        if words:
            return (
                "free text" if n_levels > np.clip(len(column.values) / 5, 10, FEW_WORDS) else None
            )
        with np.errstate(all="ignore"):
            why = skip_by_name(name, values) or skip_by_values(values)
        many = self.family == "categorical" and n_levels > FEW_NUMBERS
        return why or ("measurements, which family='mixed' fits" if many else None)

    def _column(
        self, name: str, column: Parsed, asked: bool, declared: bool, lines: np.ndarray | None
    ) -> tuple[np.ndarray, Levels] | str:
        """Its values and any levels, or why it is left out."""
        if column.skip:
            return column.skip
        codes, levels = _spelled(column)
        if self.family == "any":
            return (column.values, None) if column.labels is None else (codes, levels)
        # A few words among many different numbers are mistakes, and make no category.
        share = np.isfinite(column.values).sum() / max(np.isfinite(codes).sum(), 1)
        mistyped = len(column.bad) > 0 and share >= TEXT_SHARE
        discrete = self.family in ("categorical", "mixed") and len(levels) <= FEW_NUMBERS
        words = column.labels is not None and (discrete or not mistyped)
        if not asked and (why := self._unasked(name, column, len(levels), words)):
            return why
        coded = self.family == "categorical" or (self.family == "mixed" and len(levels) == 2)
        predictor = self.response is not None and len(column.bad) > 0
        if not (declared or coded or (words and (self.family == "mixed" or predictor))):
            return _numbers(name, column, lines), None
        if len(levels) > MOST_LEVELS or len(levels) > max(FEW_NUMBERS, len(codes) / 2):
            raise InputError(
                f"column {name!r} has {len(levels):,} different values in {len(codes):,} rows, too "
                f"many for a category (the limit is {MOST_LEVELS:,}, and half the rows). Leave it "
                "out with exclude= (--exclude), or fit measurements with family='mixed'"
            )
        return codes, levels

    def table(
        self,
        given: Sequence[str],
        read: Callable[[int], Parsed],
        request: Request,
        notes: list[str],
        lines: np.ndarray | None,
        named: bool,
    ) -> Table:
        names = distinct_names(given)
        chosen, counts_at = without_counts(names, request.columns, request.counts, request.exclude)
        declared, response, subject = self.named(names)
        if len({*declared, *response, *subject}) < len(declared + response + subject):
            raise InputError("categorical, response and subject must name different columns")
        used, skipped, doubts = dict[int, tuple[np.ndarray, Levels]](), [], []
        others = [j for j in dict.fromkeys(chosen + declared) if j not in response + subject]
        for place, j in enumerate(others):
            if self.known is not None:
                used[j] = _as_known(names[j], read(j), self.known[place], lines), self.known[place]
                continue
            asked, column = request.columns is not None or j in declared, read(j)
            if not isinstance(
                found := self._column(names[j], column, asked, j in declared, lines), str
            ):
                used[j] = found
            elif given[j] or found != "empty":
                skipped.append(f"{names[j]!r} ({found})")
                if found == "identifiers" and not subject and _repeats(column):
                    text = (
                        f"Column {names[j]!r} repeats, so rows may not be independent. If it names"
                    )
                    doubts.append(
                        Doubt("rows", None, f"{text} subjects, give subject= (--subject).")
                    )
        used |= {j: (_numbers(names[j], read(j), lines), None) for j in response}
        if not used:
            raise InputError(
                f"no column can be fitted: {', '.join(skipped[:12]) or 'there are none'}. "
                "To use one anyway, name it in columns= (--columns)"
            )
        used |= {j: _spelled(read(j)) for j in subject}
        notes += [f"Columns not used: {', '.join(skipped)}."] * bool(skipped)
        values, counts = np.stack([column for column, _ in used.values()], axis=1), None
        if request.counts is not None:
            parts = [_numbers(names[j], read(j), lines) for j in counts_at]
            counts = "counts", added_up(parts or [count_array(request.counts, len(values))])
        table = with_counts(
            values, [names[j] for j in used], counts, request.drop_missing, named, lines
        )
        levels = tuple(levels for _, levels in used.values())
        return replace(table, notes=tuple(notes), _levels=levels, _doubts=(*doubts, *table._doubts))


def _repeats(column: Parsed) -> bool:
    return not column.skip and 1.5 * len(_spelled(column)[1]) < len(column.values)


def parsed_from(table: Table, j: int) -> Parsed:
    """A column of a table, as it was before it was coded."""
    values, levels = table.values[:, j], table._levels[j] if table._levels else None
    if levels is None:
        return Parsed(values)
    labels = np.array([*levels, None], object)[np.nan_to_num(values, nan=len(levels)).astype(int)]
    numbers = [
        float(level) if re.fullmatch(r"-?\d+(\.\d+)?", level) else np.nan for level in levels
    ]
    numeric = _recoded(values, numbers)
    bad = np.flatnonzero(np.isnan(numeric) & ~np.isnan(values))
    return Parsed(numeric, bad, labels[bad[:10]].tolist(), labels=labels, order=levels)
