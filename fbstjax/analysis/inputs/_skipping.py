"""Which columns of a frame or a file are no measurements."""

from collections.abc import Callable, Sequence

import numpy as np

from fbstjax.analysis.inputs._curves import check_not_curve
from fbstjax.analysis.inputs._derived import Grade, derived_columns
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import (
    doubt,
    names_subject,
    names_truth,
    skip_by_name,
    skip_by_values,
)
from fbstjax.analysis.inputs._parsed import Parsed, finite_of, not_numbers
from fbstjax.analysis.inputs._request import Request, distinct_names, without_counts
from fbstjax.analysis.inputs._table import (
    MAX_COLUMNS,
)

WORDS = "To fit words as categories, give family='mixed' (--family mixed)."


def is_category(name: str, column: Parsed) -> bool:
    """Whether a skipped column holds a few words again and again, or labelled codes."""
    few = 1 < len(set(map(str, column.words))) <= min(len(column.words) / 3, 30)
    return (
        (few or column.skip == "categories") and not names_truth(name) and not names_subject(name)
    )


def doubts(names: Sequence[str], columns: Sequence[np.ndarray], binned: bool) -> list[Doubt]:
    """A warning for each column that is fitted unasked, and may be no measurement."""
    warnings: list[Doubt] = []
    if len(names) > MAX_COLUMNS:  # Among so many, some would look so by chance.
        return warnings
    for name, values in zip(names, map(finite_of, columns), strict=True):
        with np.errstate(all="ignore"):
            what = (None if binned else skip_by_values(values)) or doubt(name, values, binned)
        if what:
            text = (
                f"Column {name!r} was fitted, but looks like {what}. Leave it out with exclude= "
                "(--exclude) or, for a frequency table, give counts= (--counts)."
            )
            warnings.append(Doubt("role", name, text))
    return warnings


def reasons_to_skip(
    given: Sequence[str],
    names: Sequence[str],
    parsed: dict[int, Parsed],
    binned: bool,
    counts: dict[int, Parsed],
) -> tuple[dict[int, str], list[Doubt]]:
    """Why each column that is no measurement is none, and warnings about the table as a whole."""
    reasons = {j: why for j, column in parsed.items() if (why := not_numbers(column))}
    texts = [parsed[j].words for j in reasons if parsed[j].words]
    numbers = {j: finite_of(column.values) for j, column in parsed.items() if j not in reasons}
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


def computed(names: Sequence[str], used: dict[int, Parsed], width: int | None) -> dict[int, str]:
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


def likely_width(given: Sequence[str], sample: Callable[[int], Parsed], request: Request) -> int:
    """How many columns `measurements` will keep, to judge by a sample of the rows."""
    chosen, _ = without_counts(
        distinct_names(given), request.columns, request.counts, request.exclude
    )

    def is_kept(j: int) -> bool:
        if why := not_numbers(column := sample(j)):
            return why == "empty" and bool(given[j])  # Its numbers may come later.
        with np.errstate(all="ignore"):
            return not (len(values := finite_of(column.values)) and skip_by_name(given[j], values))

    return sum(map(is_kept, chosen)) if request.columns is None else len(chosen)
