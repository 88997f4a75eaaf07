"""The profiles of a family other than the Gaussian."""

import numpy as np
from matplotlib.axes import Axes

from fbstjax.analysis.classes._results import MOST_TERMS, ClassSelection
from fbstjax.analysis.results._display import visible
from fbstjax.plot._canvas import colour, name_axes, new_figure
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


def _terms(result: ClassSelection, ax: Axes, labels: list[str]) -> None:
    """Terms in other units are scaled to run from their least to their greatest value."""
    found = result.profiles().shortened(MOST_TERMS)
    alike = found._shares | (result.family == "poisson" and not result.model._design.response)
    low, span = found.values.min(0), np.ptp(found.values, axis=0)
    scaled = np.where(span > 0, (found.values - low) / np.where(span > 0, span, 1), 0.5)
    for k, values in enumerate(np.where(alike, found.values, scaled)):
        ax.plot(values, range(len(values)), "o", color=colour(k), markersize=5, label=labels[k])
    names = [visible(term)[:40] for term in found.terms]
    ax.set_yticks(range(len(names)), names, parse_math=False, usetex=False, fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", color="0.92")
    own = "probability" if found._shares.any() else "rate"
    other = "from the least to the greatest value"
    ax.set_xlabel(own if alike.all() else f"{own}, or {other}" if alike.any() else other)


def height_of(result: ClassSelection) -> float:
    return max(4, 1.2 + 0.17 * min(len(result.model.terms), MOST_TERMS))


def class_profiles(result: ClassSelection, ax: Axes | None) -> Axes:
    ax, design = (
        new_figure(7, height_of(result)).subplots() if ax is None else ax,
        result.model._design,
    )
    labels = [f"group {k} ({weight:.0%})" for k, weight in enumerate(result.profiles().weights)]
    one_predictor = design.response and design.levels == (None, None) and result.data is not None
    (_curves if one_predictor else _terms)(result, ax, labels)
    ax.legend(title="fitted share", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
