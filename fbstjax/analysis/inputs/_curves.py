"""Tables whose rows are no observations: a frequency table, a curve, or a table on its side."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._identifiers import is_whole, names_time, words_of
from fbstjax.analysis.inputs._table import quoted

Named = Mapping[str, np.ndarray]
Verdict = tuple[bool, str] | None
"""Whether it is plain what a table is, and the words for that, with advice."""

_COUNT = (
    r"(.* )?(counts?|freq|frequency|frequencies|tally)|(count|freq|n|no|num|number) .*"
    r"|n|nobs|num|number|cnt|f|anzahl|häufigkeit|effectifs?|fréquence|frecuencia|frequência"
)
_INTERVAL = r"[\[(]? ?-?[\d.]+ ?(-|–|to|,|;) ?-?[\d.]+ ?[\])]?"
_AS_POINTS = "to fit the rows as points, name the columns in columns= (--columns)"
SIDEWAYS = "swap its rows and columns, so that each row is one sample"


def _names_counts(name: str) -> bool:
    return bool(re.fullmatch(_COUNT, words_of(name)))


def _are_counts(values: np.ndarray) -> bool:
    return len(values) > 0 and is_whole(values) and values.min() >= 0


def _are_shares(values: np.ndarray) -> bool:
    whole = any(abs(values.sum() / total - 1) < 0.01 for total in (1, 100))
    return bool(whole and 0 <= values.min() < values.max() / 4)


def _grid_size(values: np.ndarray) -> float:
    """The number of points on the even grid that holds these values, or infinity."""
    steps = np.diff(np.unique(values))
    if not len(steps):
        return 1
    multiples = steps / steps.min()
    return multiples.sum() + 1 if np.allclose(multiples, multiples.round(), atol=0.05) else np.inf


def _is_sorted(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _is_axis(values: np.ndarray) -> bool:
    """Whether the values were laid out and not measured: evenly, and each as often as the next."""
    head = np.diff(values[:200])
    if len(values) > 1000 and max(np.mean(head >= 0), np.mean(head <= 0)) < 0.8:
        return False
    points, times = np.unique(values, return_counts=True)
    if len(points) < 8 or times.min() < times.max():
        return False
    steps = np.diff(points)
    even = np.mean(np.abs(np.diff(np.log(steps))) < 0.3) >= 0.8
    return bool(even or (_is_sorted(values) and len(points) >= _grid_size(points) / 2))


def _is_hill(heights: np.ndarray, rough: float = 0.7) -> bool:
    """Low at both ends, with each height near the last. Independent values have a `rough` of 2."""
    low = max(heights[0], heights[-1]) < heights.max() / 4
    return bool(low and np.mean(np.diff(heights) ** 2) < rough * heights.var())


def _has_plateaus(heights: np.ndarray) -> bool:
    """Whether high rows begin or end at a cliff and stay level beside it, as sorted classes do."""
    if (w := len(heights) // 12) < 5:
        return False
    means = np.convolve(heights, np.ones(w) / w, "valid")
    cliff = int(np.abs(means[w:] - means[:-w]).argmax())
    sides = heights[cliff : cliff + 2 * w].reshape(2, w)
    gap = sides[1, :2].mean() - sides[0, -2:].mean()
    sheer = gap / (means[cliff + w] - means[cliff]) > 0.6
    return bool(sheer and np.mean(np.diff(sides) ** 2) > 1.3 * sides.var(axis=1).mean())


def _is_smooth(heights: np.ndarray) -> bool:
    """Whether the heights both rise and fall, by slopes. Rows sorted by class do so by jumps."""
    rise, fall = ((h - np.minimum.accumulate(h)).max() for h in (heights, -heights))
    if len(heights) < 16 or min(rise, fall) <= np.ptp(heights) / 4:
        return False
    lags = 2 ** np.arange(int(np.log2(len(heights))) - 2)
    change = np.array([np.mean((heights[k:] - heights[:-k]) ** 4) for k in lags])
    # Twice the lag gives twice the fourth power over jumps, four times on a walk, and 16 on slopes.
    return bool(change[0] < heights.var() ** 2 and (change[1:] > 6 * change[:-1]).any())


def _are_cumulative(heights: np.ndarray) -> bool:
    return bool(
        _is_sorted(heights)
        and heights.max() in (1, 100)
        and 0 <= heights.min() < heights.max() / 10
    )


def _option(name: str, values: Sequence[str]) -> str:
    """An argument as Python and the command spell it."""
    joined = ",".join(values) if name == "counts" else None
    words = [joined] if joined and joined.count(",") < len(values) else values
    flags = (f" --{name} " if name == "counts" else " ").join(map(shlex.quote, words))
    return f"{name}={values[0] if len(values) == 1 else list(values)!r} (--{name} {flags})"


def _give(counts: Sequence[str], keys: Sequence[str], width: int) -> str:
    """The options that fit a table of `width` numeric columns by its counts."""
    others = len(counts) + len(keys) < width
    return _option("counts", counts) + f" and {_option('columns', keys)}" * others


def _frequency_table(counts: Sequence[str], keys: Sequence[str], width: int) -> str:
    return (
        f"a frequency table, in which {quoted(counts)} count{'s' * (len(counts) == 1)} the rows at "
        f"each {quoted(keys)}. Give {_give(counts, keys, width)}"
    )


class _Axis(NamedTuple):
    name: str
    width: int  # how many numeric columns the table has
    unit: bool  # whether it steps by 1, as row numbers do
    numbering: bool  # whether it also starts like them
    rough: float  # how ragged a hill over it may be, as coarse bins and small samples are


def _as_counts(axis: _Axis, heights: Named, counts: Sequence[str]) -> Verdict:
    if not counts:
        return None
    pooled = np.sum([heights[name] for name in counts], axis=0)
    if axis.unit and _has_plateaus(pooled) and not any(map(_names_counts, counts)):
        return None
    hills = [name for name in counts if _is_hill(heights[name])]
    plain = 4 * len(hills) >= len(heights) or _is_hill(pooled)
    if not (plain or (_is_hill(pooled, axis.rough) and pooled[[0, -1]].min() < 3 * len(counts))):
        return None
    parts = counts if _is_hill(pooled, 4) else hills
    parts = [name for name in parts if not _are_shares(heights[name])] or parts
    totals = [name for name in counts if (2 * heights[name] == pooled).all()]
    return plain, _frequency_table(totals[-1:] or parts, [axis.name], axis.width)


def _as_shares(axis: _Axis, heights: Named) -> Verdict:
    shares = [
        name
        for name, h in heights.items()
        if _are_shares(h)
        and not (axis.numbering and _is_sorted(h))
        and (not axis.unit or _is_hill(h, 2 * axis.rough) or np.mean(np.diff(h) ** 2) < h.var())
    ]
    # One of many columns may add up to 100 by chance.
    if not shares or 3 * len(shares) < len(heights):
        return None
    return True, (
        f"a frequency table, in which {shares[0]!r} is the share of the rows at each "
        f"{axis.name!r}. The test needs to know how many there were, so turn the shares into whole "
        f"numbers of rows, and give {_give(shares[:1], [axis.name], axis.width)}"
    )


def _as_curve(axis: _Axis, heights: Named) -> Verdict:
    smooth = [name for name, h in heights.items() if _is_smooth(h)]
    curves = smooth or [
        name
        for name, h in heights.items()
        if (axis.rough and _are_cumulative(h))
        or (_is_hill(h, min(axis.rough, 1.5)) and not _has_plateaus(h))
    ]
    if not curves or 2 * len(curves) < len(heights):
        return None
    # A peak stands on a baseline, and a dip hangs from one.
    peaked = any(_is_hill(h - h.min()) for n in smooth for h in (heights[n], -heights[n]))
    return peaked and axis.rough > 0, (
        f"a curve of {curves[0]!r} over {axis.name!r}, and not a sample of rows. Its peaks are a "
        "job for curve fitting. Only if its heights stand for numbers of things, write the whole "
        f"number at each point and give {_give(curves[:1], [axis.name], axis.width)}"
    )


def _along(name: str, columns: Named) -> list[Verdict]:
    """What the other columns may be, as heights over this one."""
    points, at, times = np.unique(columns[name], return_inverse=True, return_counts=True)
    unit = bool(np.median(np.diff(points)) == 1 and is_whole(points))
    numbering, timed = unit and points[0] in (0, 1), names_time(name)
    # Row numbers and dates stand beside measurements too, so they take more to be an axis.
    if (numbering or timed) and times[0] > 1:
        return []
    rough = max(2 - 7 / np.sqrt(len(points)), 0.7) if unit else 4
    axis = _Axis(name, len(columns), unit, numbering, 0 if numbering or timed else rough)
    sums = {other: np.bincount(at, values) for other, values in columns.items()}
    # This drops the axis, and any like it, such as the bins' upper ends.
    sums = {n: h for n, h in sums.items() if n != name and np.ptp(np.diff(h)) > 1e-9 * np.ptp(h)}
    means = {other: h / times for other, h in sums.items()}
    counts = [n for n, h in sums.items() if _are_counts(columns[n]) and not _is_sorted(h)]
    tables = [] if timed else [_as_counts(axis, sums, counts), _as_shares(axis, means)]
    return [*tables, _as_curve(axis, means)]


def _by_name(name: str, columns: Named) -> Verdict:
    """A column that is named like counts needs no shape, only one row for each of a few values."""
    keys = {other: values for other, values in columns.items() if other != name}
    n, first = len(columns[name]), next(iter(keys))
    if not (_are_counts(columns[name]) and any(map(_is_sorted, columns.values()))):
        return None
    if names_time(first) or len(np.unique(np.stack(list(keys.values()), 1), axis=0)) < n:
        return None
    text = _frequency_table([name], list(keys), len(columns))
    if n >= 8 and np.array_equal(keys[first], np.arange(1, n + 1)):
        # As likely row numbers, beside something that was counted.
        return (False, text) if len(keys) == 1 else None
    return bool(n >= np.prod([_grid_size(key) for key in keys.values()]) / 2), text


def _of_intervals(columns: Named, texts: Sequence[Any]) -> Verdict:
    for cells in texts:
        bins = [
            c for c in cells[:200] if not isinstance(c, list) and re.fullmatch(_INTERVAL, str(c))
        ]
        if len(set(map(str, bins))) <= len(cells[:200]) / 2:
            continue
        for name, values in columns.items():
            if _names_counts(name) or _are_shares(values) or (len(bins) >= 8 and _is_hill(values)):
                return True, (
                    f"a frequency table of intervals such as {bins[0]!r}. Write their midpoints "
                    f"and the whole number of rows in each, and give {_option('counts', [name])}"
                )
    return None


def _disguise(columns: Named, texts: Sequence[Any], binned: bool) -> Verdict:
    names, found = list(columns), []
    # An axis stands at one side, perhaps beside the name of a sample.
    for axis in dict.fromkeys([*names[:3], *names[-1:]]):
        if len(names) > 1 and _is_axis(columns[axis]):
            found += _along(axis, columns)
    if not binned and 2 <= len(names) <= 4:
        found += [_by_name(name, columns) for name in names if _names_counts(name)]
    if not binned and len(names) <= 4:
        found.append(_of_intervals(columns, texts))
    return max(filter(None, found), key=lambda verdict: verdict[0], default=None)


def check_not_curve(columns: Named, texts: Sequence[Any], binned: bool) -> list[Doubt]:
    """Refuse what is plainly a frequency table or a curve, and warn of what may be one.

    `columns` are the numeric ones, and `texts` hold the first cells of each of the others.
    """
    if not columns:
        return []
    gaps = {name: ~np.isfinite(values) for name, values in columns.items()}
    # A tally sheet leaves its zeros blank. Elsewhere a gap is unknown.
    blank = [
        name
        for name in list(columns)[1:]
        if gaps[name].any()
        and gaps[name][[0, -1]].any()
        and _are_counts(columns[name][~gaps[name]])
    ]
    kept = ~np.logical_or.reduce([gaps[name] for name in columns if name not in blank])
    if kept.sum() < 3:
        return []
    if blank or not kept.all():
        columns = {name: np.where(gaps[name], 0, values)[kept] for name, values in columns.items()}
    with np.errstate(all="ignore"):
        verdict = _disguise(columns, texts, binned)
    if verdict is None:
        return []
    plain, what = verdict
    what += ", with 0 in the empty cells" * (bool(blank) and "count" in what.partition(".")[0])
    if plain:
        raise InputError(f"this looks like {what}; or, {_AS_POINTS}")
    return [Doubt("counts", None, f"The rows were fitted as points, but this may be {what}.")]


def on_its_side(x: np.ndarray) -> int:
    """Whether the rows are variables, each on its own scale: 0 for no, 1 for perhaps, 2 for yes."""
    n, d = x.shape
    if n < 2 or d < max(2 * n, 10):
        return 0
    x = x[np.isfinite(x).mean(axis=1) > 0.5]
    x = x[:, np.isfinite(x).all(axis=0)].astype(float)
    if len(x) < 2 or x.shape[1] < 10:
        return 0
    with np.errstate(all="ignore"):
        order = x.mean(axis=1).argsort()
        steps, spreads = np.diff(x[order], axis=0), x.std(axis=1)
        # Samples fall into a few groups, but every variable has a level of its own.
        apart = steps.mean(axis=1) > 4 * steps.std(axis=1) / np.sqrt(x.shape[1])
        own = apart.mean() > 0.5 and x.mean(axis=1).var() > x.mean(axis=0).var() / 2
        unlike = spreads.max() > 10 * spreads.min()
    few = n <= 8 and d >= 4 * n
    return 2 if own and (few or unlike) else int(own or (few and d >= 20))
