"""Columns that were computed from others, such as a total, an area or a ratio.

A high correlation is no sign of one: far-apart groups give that, and so do two lengths of one fish.
The sign is that a regression leaves nothing but the rounding of the recorded digits.
"""

import enum
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._identifiers import words_of
from fbstjax.analysis.inputs._table import quoted

SAMPLE_ROWS = 1000
CHECKED_ROWS = 50_000
SPARE_ROWS = 20
"""Rows needed beyond one for each source, so that chance fits nothing."""
EXACT = 1e-6
"""A residual under this share of the column's spread leaves the covariance singular."""
NEGLIGIBLE = 0.001
"""One under this share is no measurement's, whatever the digits."""
SLIGHT = 0.005
"""One under this share may be, so the column gets a warning but is never skipped."""
COARSE = 0.06
"""Over this share, the digits are too few to tell a computed column from a correlated one."""
FINE = 0.02
"""Over this share, a few of many correlated columns may match the rounding by chance."""
ROUNDINGS = 1.4
"""A computed column's residual is at most this many times what rounding explains."""

_RESULT = (
    r"\b(total|tot|sum|ratio|bmi|index|mean|avg|average|diff|difference|rate|per|pct|log|ln)\b"
)


class Grade(enum.IntEnum):
    """How closely a column follows from others."""

    NONE = 0
    NEAR = 1
    COMPUTED = 2
    EXACT = 3


class Derived(NamedTuple):
    """A column and its sources, by position."""

    column: int
    sources: tuple[int, ...]
    grade: Grade  # EXACT only if it is linear on the plain scale

    def words(self, names: Sequence[str]) -> str:
        return f"computed from {quoted([names[j] for j in self.sources])}"


class _Term(NamedTuple):
    """A column, or its logarithm."""

    column: int
    log: bool


def _on_grid(values: np.ndarray, steps: np.ndarray | float) -> bool:
    """Allows for values that were once in single precision."""
    error = np.abs(values - steps * np.round(values / steps))
    return bool((error <= np.minimum(2e-7 * np.abs(values), 0.05 * steps)).all())


def _steps(column: np.ndarray) -> np.ndarray:
    """The last digit of each value, whether decimals or significant figures were kept."""
    decades = 10.0 ** np.floor(np.log10(np.abs(column)))
    seen = np.isfinite(column) & (column != 0)
    values, own = column[seen][:SAMPLE_ROWS], decades[seen][:SAMPLE_ROWS]
    if len(distinct := np.unique(values)) < 2:
        return np.zeros(len(column))
    least = np.diff(distinct).min()
    candidates = least, *10.0 ** (np.floor(np.log10(1.01 * least)) - np.arange(6))
    step = next((s for s in candidates if _on_grid(values, s)), 0.0)
    figure = next((s for s in 10.0 ** -np.arange(1, 8) if _on_grid(values, s * own)), 0.0)
    return np.maximum(step, figure * decades)


def _local_spread(values: np.ndarray) -> float:
    """The spread with the empty stretches between groups closed up."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    places = np.r_[0, np.minimum(gaps, 3 * np.quantile(gaps, 0.8, method="lower")).cumsum()]
    return float(places[np.searchsorted(distinct, values)].std())


class _Terms:
    """The values of each term, with NaN where it has none, and the variance of their rounding."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = np.where(np.isfinite(x), x, np.nan).T.astype(float, order="C")
        seen, positive = (~np.isnan(self.x)).sum(1), self.x > 0
        self.has_log = ~(self.x < 0).any(1) & (positive.sum(1) >= 0.8 * seen)
        self._logs = np.log(np.where(positive, self.x, np.nan))
        self._steps: dict[int, np.ndarray] = {}

    def values(self, terms: Sequence[_Term]) -> np.ndarray:
        return np.stack([(self._logs if log else self.x)[j] for j, log in terms])

    def noise(self, term: _Term) -> np.ndarray:
        j, log = term
        if j not in self._steps:
            self._steps[j] = _steps(self.x[j])
        return np.square(self._steps[j] / (self.x[j] if log else 1)) / 12


class _Fit(NamedTuple):
    """The regression of a relation's first term on the others."""

    residual: float  # over the first term's local spread
    roundings: float  # the residual, over what the rounding of every term explains
    own: np.ndarray  # the same, for the rounding of each term alone

    @property
    def grade(self) -> Grade:
        if self.residual <= EXACT:
            return Grade.EXACT
        if self.residual <= (COARSE if self.roundings <= ROUNDINGS else NEGLIGIBLE):
            return Grade.COMPUTED
        return Grade.NEAR if self.residual <= SLIGHT else Grade.NONE


_NO_FIT = _Fit(np.inf, np.inf, np.empty(0))


def _standardised(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = z - z[:, :1]
    z -= z.mean(1, keepdims=True)
    deviations = np.sqrt(np.square(z).mean(1, keepdims=True))
    deviations[~np.isfinite(deviations) | (deviations == 0)] = np.inf
    return np.nan_to_num(z / deviations), deviations


def _slopes(z: np.ndarray) -> np.ndarray:
    """Of the first row on the others. The ridge lets those depend on each other."""
    gram = z @ z.T
    return np.linalg.solve(gram[1:, 1:] + 1e-11 * z.shape[1] * np.eye(len(z) - 1), gram[0, 1:])


def _fit(terms: _Terms, relation: Sequence[_Term]) -> _Fit:
    z = terms.values(relation)
    rows = ~np.isnan(z).any(0)
    if len(relation) < 2 or (spare := rows.sum() - len(relation)) < SPARE_ROWS - 1:
        return _NO_FIT
    z, deviations = _standardised(z[:, rows])
    if not z[0].any():
        return _NO_FIT
    slopes = np.r_[-1, _slopes(z)]
    squares = np.square(slopes @ z) * z.shape[1] / spare
    residual = np.sqrt(squares.mean()) / _local_spread(z[0])
    # Repeated rows confirm nothing: any plane passes through a few points.
    if residual > EXACT and len(np.unique(z[0])) < len(relation) + SPARE_ROWS // 2:
        return _NO_FIT
    noises = np.stack([terms.noise(term)[rows] for term in relation])
    noises = noises * np.square(slopes[:, None] / deviations) + 1e-30
    # Rounding differs by row on a log scale, and the coarsest rows must not excuse the others.
    roundings = np.sqrt((squares / noises.sum(0)).mean())
    return _Fit(residual, roundings, np.sqrt(squares.mean() / noises.mean(1)))


def _candidates(terms: _Terms, target: _Term, others: list[_Term]) -> list[_Term]:
    """As many possible sources as leave enough whole rows, if they nearly give the target."""
    z = terms.values([target, *others])
    seen = ~np.isnan(z)
    rows, kept = seen[0], list[int]()
    for k in 1 + np.argsort(-(seen[1:] & rows).sum(1), kind="stable"):
        if (both := rows & seen[k]).sum() >= len(kept) + 1 + SPARE_ROWS:
            rows, kept = both, [*kept, k]
    if not kept:
        return []
    z = _standardised(z[[0, *sorted(kept)]][:, rows])[0]
    slopes = _slopes(z)
    residual = np.sqrt(np.square(z[0] - slopes @ z[1:]).sum() / (z.shape[1] - len(z)))
    if residual > COARSE or not z[0].any():
        return []
    # Most columns of a wide table plainly play no part.
    matters = np.abs(slopes) > max(residual / 10, EXACT)
    return [others[k - 1] for k, wanted in zip(sorted(kept), matters, strict=True) if wanted]


def _relation(terms: _Terms, target: _Term, others: list[_Term]) -> list[_Term]:
    """The target and the fewest, earliest sources that give it, or nothing."""
    relation = [target, *(_candidates(terms, target, others) if others else [])]
    if not (grade := _fit(terms, relation).grade):
        return []
    for source in relation[:0:-1]:
        fewer = [term for term in relation if term != source]
        if _fit(terms, fewer).grade >= grade:
            relation = fewer
    return relation


def _result_of(relation: Sequence[_Term], fit: _Fit, names: Sequence[str]) -> int:
    """Which column of a relation was computed: any of them follows from the rest."""

    def signs(k: int) -> tuple[bool, bool, int]:
        column = relation[k].column
        # An input comes back from the others more finely than it was recorded.
        return fit.own[k] > 0.5, bool(re.search(_RESULT, words_of(names[column]))), column

    return relation[max(range(len(relation)), key=signs)].column


def _relations(terms: _Terms, j: int, kept: Sequence[int]) -> Iterator[list[_Term]]:
    for own, theirs in ((False, False), (True, True), (False, True), (True, False)):
        others = [_Term(k, theirs) for k in kept if k != j and (terms.has_log[k] or not theirs)]
        if (terms.has_log[j] or not own) and (found := _relation(terms, _Term(j, own), others)):
            yield found


def _sample(n: int, size: int) -> np.ndarray | slice:
    return slice(None) if n <= size else np.random.default_rng(0).choice(n, size, replace=False)


def derived_columns(columns: Sequence[np.ndarray], names: Sequence[str]) -> list[Derived]:
    """The columns to leave out, so that none of the rest follows from the others."""
    if len(columns) < 2 or (n := len(columns[0])) <= SPARE_ROWS:
        return []
    found, kept = [], list(range(len(columns)))
    few = _sample(n, SAMPLE_ROWS)

    def checked(relation: list[_Term]) -> _Fit:
        """On many more rows, since a small group may be all that breaks a relation."""
        many = _sample(n, CHECKED_ROWS)
        own = _Terms(np.stack([columns[j][many] for j, _ in relation], axis=1))
        return _fit(own, [_Term(k, log) for k, (_, log) in enumerate(relation)])

    with np.errstate(all="ignore"):
        terms = _Terms(np.stack([column[few] for column in columns], axis=1))
        for j in kept[::-1]:
            while j in kept:
                fits = [(checked(relation), relation) for relation in _relations(terms, j, kept)]
                if not (fits := [(fit, relation) for fit, relation in fits if fit.grade]):
                    break
                fit, relation = min(fits, key=lambda pair: (-pair[0].grade, len(pair[1])))
                kept.remove(column := _result_of(relation, fit, names))
                sources = tuple(sorted(k for k, _ in relation if k != column))
                most = Grade.COMPUTED if any(log for _, log in relation) else Grade.EXACT
                if fit.residual > FINE and (len(sources) > 2 or fit.roundings > 1.2):
                    most = Grade.NEAR
                found.append(Derived(column, sources, min(fit.grade, most)))
    return sorted(found)


def derived_warnings(values: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    """One warning for all the columns that follow from others, and are fitted all the same."""
    if not (found := derived_columns(list(values.T), names)):
        return
    parts = [f"{names[each.column]!r} seems to be {each.words(names)}" for each in found[:4]]
    if rest := [names[each.column] for each in found[4:]]:
        parts.append(f"likewise {quoted(rest)}")
    yield (
        f"Column {'; '.join(parts)}. The rows then lie on a thin sheet, which can take many "
        f"components. Leave {'it' if len(found) == 1 else 'them'} out with columns= (--columns)."
    )
