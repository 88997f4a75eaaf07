"""What the figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from fbstjax._errors import InputError
from fbstjax.analysis.results._display import visible

_PALETTE = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]


def colour(k: int) -> Any:
    return "black" if k < 0 else _PALETTE[k % len(_PALETTE)]


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # It picks a backend, which a caller with axes does not need.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None) -> Axes:
    return new_figure(5.5, 4).subplots() if ax is None else ax


def group_labels(
    names: Sequence[str] | None, weights: Sequence[float] | np.ndarray, noun: str = "group"
) -> list[str]:
    if names is None:
        names = [f"{noun} {k}" for k in range(len(weights))]
    if isinstance(names, str) or len(names) != len(weights):
        raise InputError(f"names needs one for each of the {len(weights)} {noun}(s)")
    return [
        f"{visible(str(name))} ({weight:.0%})" for name, weight in zip(names, weights, strict=True)
    ]


def about_level(level: float | None) -> str:
    return f", with {100 * level:g}% credible intervals" if level else ""


def legend(
    owner: Axes | Figure | SubFigure, handles: Sequence[Any], labels: Sequence[str], **place: Any
) -> None:
    """For labels from `group_labels`. They are shown as written, never as TeX."""
    size = "small" if len(labels) <= 10 else "x-small"
    place.setdefault("ncols", 1 + (len(labels) - 1) // 20)
    made = owner.legend(
        handles,
        ["-"] * len(labels),
        title="share of the data",
        fontsize=size,
        title_fontsize=size,
        **place,
    )
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Column names are shown as written, never as TeX."""
    ax.set_xlabel(visible(x), parse_math=False, usetex=False)
    ax.set_ylabel(visible(y), parse_math=False, usetex=False)
