"""What the figures share."""

from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fbstjax.analysis.results._display import visible

_PALETTE = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]


def colour(k: int) -> Any:
    return "black" if k < 0 else _PALETTE[k % len(_PALETTE)]


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # It picks a backend, which a caller with axes does not need.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None) -> Axes:
    return new_figure(5.5, 4).subplots() if ax is None else ax


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Column names are shown as written, never as TeX."""
    ax.set_xlabel(visible(x), parse_math=False, usetex=False)
    ax.set_ylabel(visible(y), parse_math=False, usetex=False)
