"""The data with a fitted mixture over it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from fbstjax._errors import InputError
from fbstjax.analysis.inputs._checks import check_mixture
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import Columns, pick
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._groups import STRAY, groups_of
from fbstjax.analysis.results._selection import Selection
from fbstjax.mixture.model._types import Mixture
from fbstjax.plot._canvas import axes, colour, name_axes, new_figure

MAX_POINTS = 20_000
MAX_PAIRS = 8
ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))
"""The ellipses hold 95% of their component."""


def _bin_edges(values: np.ndarray) -> list[float]:
    """Bins a whole number of rounding steps wide, or rounded data would look like a comb."""
    distinct = np.unique(values).astype(float)
    if len(distinct) == 1:
        return [distinct[0] - 0.5, distinct[0] + 0.5]
    step, extent = np.diff(distinct).min(), np.ptp(distinct)
    width = step * np.ceil(extent / np.clip(2 * np.sqrt(len(values)), 10, 80) / step)
    return (distinct[0] - step / 2 + width * np.arange((extent + step) // width + 2)).tolist()


class Scene:
    """A mixture with rows, their labels, and the columns to draw."""

    def __init__(self, result: Selection | Mixture, x: Any, columns: Columns) -> None:
        if isinstance(result, Selection):
            self.mixture, self.names = result.mixture, result.columns
            rows = result._rows() if x is None else result._conform(x).values
        else:
            self.mixture = check_mixture(result, "a result that is not a Selection")
            if x is None:
                raise InputError("to plot a Mixture, pass the data as x")
            table = as_table(x)
            rows, self.names = table.values, table.columns
        self.rows = rows
        self.shown = list(range(len(self.names))) if columns is None else pick(self.names, columns)
        self.points = rows
        if len(rows) > MAX_POINTS:
            self.points = np.random.default_rng(0).choice(rows, MAX_POINTS, replace=False)
        self.labels = _predict.labels(self.mixture, self.points)
        self.groups = np.arange(len(self.mixture.weights))
        self.noun = "component"
        if isinstance(result, Selection):
            self.groups = result.component_groups
            self.labels = groups_of(self.mixture, self.groups, self.points, result.n_rows)
            self.noun = "component" if result.n_groups == result.n_components else "group"

    def style(self, k: int) -> dict[str, Any]:
        """A component's colour is its group's, and only the group's first is in the legend."""
        group = self.groups[k]
        first = group != STRAY and group not in self.groups[:k]
        return {"color": colour(group), "label": f"{self.noun} {group}" if first else None}

    def marginal(self, *kept: int) -> Mixture:
        weights, means, covariances = self.mixture
        return Mixture(weights, means[:, kept], covariances[:, kept][:, :, kept])

    def span(self, j: int, count: int) -> np.ndarray:
        low, high = self.rows[:, j].min(), self.rows[:, j].max()
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), count)

    def histogram(self, ax: Axes, j: int) -> None:
        grid, marginal = self.span(j, 1000)[:, None], self.marginal(j)
        total = np.exp(_predict.log_densities(marginal, grid))
        ax.hist(self.rows[:, j], bins=_bin_edges(self.rows[:, j]), density=True, color="0.85")
        for k, part in enumerate((_predict.probabilities(marginal, grid) * total[:, None]).T):
            ax.plot(grid, part, **self.style(k))
        ax.plot(grid, total, color="black", linewidth=1, linestyle="--", label="mixture")

    def scatter(self, ax: Axes, i: int, j: int) -> None:
        marginal = self.marginal(i, j)
        across, up = np.meshgrid(self.span(i, 120), self.span(j, 120))
        density = _predict.log_densities(marginal, np.c_[across.ravel(), up.ravel()])
        levels = density.max() - np.arange(5.5, 0, -1)
        ax.contour(
            across,
            up,
            density.reshape(up.shape),
            levels,
            colors="0.7",
            linewidths=0.6,
            linestyles="solid",
        )
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = ELLIPSE_RADIUS * np.c_[np.cos(angles), np.sin(angles)]
        size = np.clip(4000 / len(self.points), 1, 14)
        for group in range(self.groups.max() + 1):
            members = self.points[self.labels == group]
            ax.scatter(
                members[:, i], members[:, j], s=size, color=colour(group), alpha=0.7, linewidths=0
            )
        if len(strays := self.points[self.labels == STRAY]):
            ax.scatter(
                strays[:, i],
                strays[:, j],
                s=14,
                color="black",
                marker="x",
                linewidths=0.8,
                label="stray",
            )
        for k, (weight, mean, covariance) in enumerate(zip(*marginal, strict=True)):
            if weight * len(self.rows) >= 0.5 and self.groups[k] != STRAY:
                outline = mean + circle @ np.linalg.cholesky(covariance).T
                ax.plot(*outline.T, **self.style(k))
        ax.set(xlim=across[0, [0, -1]], ylim=up[[0, -1], 0])

    def single(self, ax: Axes) -> Axes:
        names = [self.names[j] for j in self.shown]
        if len(names) == 1:
            self.histogram(ax, *self.shown)
        else:
            self.scatter(ax, *self.shown)
        name_axes(ax, *[*names, "density"][:2])
        if self.groups.max() < 6:
            ax.legend(fontsize="small")
        return ax

    def grid(self, panels: np.ndarray) -> np.ndarray:
        last = len(panels) - 1
        for (row, column), ax in np.ndenumerate(panels):
            i, j = self.shown[column], self.shown[row]
            if row == column:
                self.histogram(ax, i)
                ax.set(xlim=self.span(i, 2), yticks=[])
            else:
                self.scatter(ax, i, j)
            name_axes(
                ax, self.names[i] if row == last else "", self.names[j] if column == 0 else ""
            )
            ax.tick_params(labelbottom=row == last, labelleft=column == 0, labelsize="small")
        return panels

    def panels(self, figure: Figure | SubFigure) -> np.ndarray:
        """New axes for a pairs grid, of the first columns if there are too many."""
        if len(self.shown) > MAX_PAIRS:
            figure.suptitle(f"The first {MAX_PAIRS} of {len(self.shown)} columns")
        size = min(len(self.shown), MAX_PAIRS)
        return figure.subplots(size, size, squeeze=False)


def fit(
    result: Selection | Mixture, x: Any = None, *, columns: Columns = None, ax: Any = None
) -> Any:
    """The data with the fit: a histogram for one column, and for two a scatter plot with 95%
    ellipses and density contours. More columns go to `pairs`, with `ax` as its grid of axes.

    A `Selection` is coloured by group. x defaults to a `Selection`'s own rows.
    At most 20,000 points are drawn, picked at random.
    """
    scene = Scene(result, x, columns)
    return scene.single(axes(ax)) if len(scene.shown) <= 2 else _pairs(scene, ax)


def pairs(
    result: Selection | Mixture, x: Any = None, *, columns: Columns = None, ax: Any = None
) -> np.ndarray:
    """Every pair of columns, with histograms on the diagonal. `ax` is a square array of axes."""
    return _pairs(Scene(result, x, columns), ax)


def _pairs(scene: Scene, ax: Any) -> np.ndarray:
    d = len(scene.shown)
    if ax is None:
        side = 1 + 1.8 * min(d, MAX_PAIRS)
        return scene.grid(scene.panels(new_figure(side, side)))
    if np.shape(ax) != (d, d):
        raise InputError(f"{d} columns need a {d} by {d} array of axes; or pick two with columns=")
    return scene.grid(np.asarray(ax))
