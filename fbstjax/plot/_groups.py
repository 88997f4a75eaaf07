"""Figures of groups: their profiles, and their tree of mergers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fbstjax._errors import InputError
from fbstjax.analysis.classes._results import ClassSelection
from fbstjax.analysis.inputs._table import MAX_COLUMNS
from fbstjax.analysis.results._display import visible
from fbstjax.analysis.results._labelling import Labelling
from fbstjax.analysis.results._profiles import moments_of, profiles_of
from fbstjax.analysis.results._selection import Selection
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.model._rows import pooled
from fbstjax.plot._canvas import about_level, colour, group_labels, legend, new_figure
from fbstjax.plot._classes import class_profiles


def _check(result: Any) -> None:
    if not isinstance(result, Labelling):
        raise InputError(f"groups come from the result of select, not a {type(result).__name__}")


def _standardised(result: Selection) -> np.ndarray:
    """The groups' means on the fitted scale."""
    (mixture, _, _, tails), joined = result.model, result.component_groups
    if tails > 2:
        mixture = mixture._replace(covariances=mixture.covariances / (1 - 2 / tails))
    found = profiles_of(
        mixture.weights, moments_of(mixture, result._unseen), joined, result.columns, None
    )
    centre, total = pooled(mixture, joined != STRAY)
    return (found.means - centre) / np.sqrt(np.diag(total))


def profiles(
    result: Selection | ClassSelection,
    *,
    ax: Axes | None = None,
    level: float | None = None,
    standardise: bool = True,
    names: Sequence[str] | None = None,
) -> Axes:
    """Each group's means across the columns, standardised on the fitted scale.

    A line breaks at a column that no row of the group has. For another family it shows each
    group's terms, or its regression on a single predictor.

    Args:
        level: Such as 0.95, adds credible intervals. It then standardises the data's own units.
        standardise: False shows the units of the data.
        names: One for each group, for the legend.
    """
    _check(result)
    if isinstance(result, ClassSelection):
        return class_profiles(result, ax, level, standardise, names)
    result = result._inner if len(result.columns) > MAX_COLUMNS else result
    found, ticks = result.profiles(level=level), [visible(name) for name in result.columns]
    labels, lines = group_labels(names, found.weights), []
    shown = np.array([found.means, *([found.lower, found.upper] if level else [])])
    if standardise:
        centre, total = pooled(result.mixture, result.component_groups != STRAY)
        shown = (shown - centre) / np.sqrt(np.diag(total)) if level else _standardised(result)[None]
    ax = new_figure(np.clip(3 + 0.3 * len(ticks), 6.5, 16), 4.5).subplots() if ax is None else ax
    if standardise:
        ax.axhline(0, color="0.8", linewidth=1)
    for k, (means, *ends) in enumerate(shown.swapaxes(0, 1)):
        lines += ax.plot(means, "o-", color=colour(k), markersize=4, label=labels[k])
        if ends:
            ax.vlines(range(len(means)), ends[0], ends[1], color=colour(k), alpha=0.6, linewidth=3)
    upright = len(ticks) * max(map(len, ticks)) > 36
    ax.set_xticks(
        range(len(ticks)), ticks, rotation=90 * upright, parse_math=False, usetex=False,
        fontsize="small" if len(ticks) < 25 else "x-small",
    )  # fmt: skip
    ax.set_ylabel("standardised " * standardise + "mean" + about_level(level))
    legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def tree(result: Selection | ClassSelection, *, ax: Axes | None = None) -> Axes:
    """The tree of mergers, with each one's overlap. A level line at k crosses k groups."""
    _check(result)
    (cuts, overlaps), joined, g = result._tree, result.component_groups, result.n_groups
    m, leaves = len(cuts), int(np.isfinite(overlaps).sum()) + 1
    size = np.clip(2.5 + 0.25 * m, 5.5, 14), np.clip(1.5 + 0.22 * m, 4, 10)
    ax = new_figure(*size).subplots() if ax is None else ax
    order = np.lexsort(np.where(cuts == STRAY, m, cuts)[::-1])
    places, bottom = np.argsort(order).astype(float), m + 0.5
    heights = np.full(m, bottom)

    def draw(xs: list[float], ys: list[float], members: np.ndarray) -> None:
        own = np.unique(joined[members])
        ax.plot(xs, ys, color=colour(own[0]) if len(own) == 1 else "0.15")

    for k in range(leaves - 1, 0, -1):
        upper, lower = cuts[k - 1], cuts[k]
        both = next(own for own in upper == np.arange(k)[:, None] if np.ptp(lower[own]))
        sides = [lower == group for group in np.unique(lower[both])]
        for side in sides:
            draw([places[side][0]] * 2, [heights[side][0], k + 0.5], side)
        draw([places[side][0] for side in sides], [k + 0.5] * 2, both)
        places[both], heights[both] = np.mean([places[side][0] for side in sides]), k + 0.5
    root = cuts[0] == 0
    draw([places[root][0]] * 2, [heights[root][0], 0.6], root)
    for k in np.flatnonzero(~root).tolist():
        ax.plot([places[k]] * 2, [bottom, (cuts[:, k] == STRAY).sum() + 0.5], ":", color="black")
    ax.axhline(g, color="black", linestyle="--", linewidth=1)
    ax.set_xticks(range(m), [str(k) for k in order], fontsize="small")
    ax.set_yticks(range(1, m + 1), [str(k + 1) for k in range(m)], fontsize="small")
    ax.set(xlabel="component", ylabel="groups", xlim=(-0.7, m - 0.3), ylim=(bottom, 0.5))
    if leaves > 1:
        right = ax.secondary_yaxis("right")
        texts = [f"{v:.2g}" if v >= 1e-3 else "< 0.001" for v in overlaps[: leaves - 1]]
        right.set_yticks(np.arange(1, leaves) + 0.5, texts, fontsize="small")
        right.set_ylabel("overlap of the merger")
    return ax
