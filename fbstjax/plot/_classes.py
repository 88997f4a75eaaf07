"""The profiles of a family other than the Gaussian."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fbstjax.analysis.classes._results import MOST_TERMS, ClassSelection
from fbstjax.analysis.results._display import visible
from fbstjax.core._asymptotics import normal_tail
from fbstjax.plot._canvas import about_level, colour, group_labels, legend, name_axes, new_figure
from fbstjax.plot._scene import MAX_POINTS


def _curves(result: ClassSelection, ax: Axes, labels: list[str]) -> None:
    """Each group's regression on the only predictor, over its rows."""
    x, groups, found = result._rows(), result.groups, result.profiles()
    shown = np.random.default_rng(0).permutation(len(x))[:MAX_POINTS]
    ax.scatter(
        x[shown, 0], x[shown, 1], s=8, alpha=0.4, linewidths=0, c=[*map(colour, groups[shown])]
    )
    at = np.linspace(x[:, 0].min(), x[:, 0].max())
    for k, (level, slope) in enumerate(found.values[:, :2]):
        line = level + slope * at
        curve = np.exp(line) if result.family == "poisson" else line
        ax.plot(at, curve, color=colour(k), label=labels[k], scaley=False)
    name_axes(ax, *result.columns[:2])


def _terms(
    result: ClassSelection, ax: Axes, labels: list[str], level: float | None, standardise: bool
) -> None:
    """A measurement's mean is shown by the share of the rows below it. Other terms in units of
    their own are scaled by their greatest size."""
    found, design = result.profiles(level=level).shortened(MOST_TERMS), result.model._design
    values, moments = found.values.copy(), 2 * min(len(design.measurements), MOST_TERMS // 2)
    kept = np.r_[0:moments:2, moments : len(found.terms)]
    unit: Any = 1
    if not standardise:
        title = "value"
    elif design.family in ("categorical", "mixed"):
        means, deviations = values[:, 0:moments:2], values[:, 1:moments:2]
        scores = (means[:, None] - means[None]) / (deviations[None] + 1e-300)
        means[:] = found.weights @ np.vectorize(normal_tail, [float])(-scores)
        title = "probability" + ", or the share of rows below the mean" * bool(moments)
    elif design.family == "poisson" and not design.response:
        title = "rate"
    else:
        unit, title = np.abs(values).max(0) + 1e-300, "value, over the greatest in size"
    for k, own in enumerate((values / unit)[:, kept]):
        if found.lower is not None and found.upper is not None:
            ax.hlines(
                range(len(own)), found.lower[k] / unit, found.upper[k] / unit, color=colour(k)
            )
        ax.plot(own, range(len(own)), "o", color=colour(k), markersize=5, label=labels[k])
    names = [visible(found.terms[j])[:40] for j in kept]
    ax.set_yticks(range(len(names)), names, parse_math=False, usetex=False, fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", color="0.92")
    ax.set_xlabel(title + about_level(level))


def height_of(result: ClassSelection) -> float:
    return max(4, 1.2 + 0.17 * min(len(result.model.terms), MOST_TERMS))


def class_profiles(
    result: ClassSelection,
    ax: Axes | None,
    level: float | None,
    standardise: bool,
    names: Sequence[str] | None,
) -> Axes:
    ax, design = (
        new_figure(7, height_of(result)).subplots() if ax is None else ax,
        result.model._design,
    )
    labels = group_labels(names, result.profiles().weights)
    one_predictor = design.response and design.levels == (None, None) and result.data is not None
    if one_predictor and level is None:
        _curves(result, ax, labels)
    else:
        _terms(result, ax, labels, level, standardise)
    legend(ax, ax.lines[-len(labels) :], labels, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
