"""Rows and a model, drawn over one column or two."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from fbstjax.analysis.results import _predict
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.model._rows import plain_model
from fbstjax.gaussian.model._types import Mixture, Model
from fbstjax.plot._canvas import colour, group_labels, legend, name_axes
from fbstjax.plot._scales import Column

MAX_POINTS = 20_000
MAX_PAIRS = 8


def _radius(tails: float) -> float:
    """Of the ellipse that holds 95% of a component."""
    return math.sqrt(-2 * math.log(0.05) if math.isinf(tails) else tails * (20 ** (2 / tails) - 1))


def _bin_edges(values: np.ndarray, column: Column) -> np.ndarray:
    """Even on the fitted scale, and between recorded values, or rounded data would look a comb."""
    distinct = np.unique(values).astype(float)
    if len(distinct) == 1:
        return distinct[0] + np.array([-0.5, 0.5])
    step, extent = np.diff(distinct).min(), np.ptp(distinct)
    bins = np.clip(2 * np.sqrt(len(values)), 10, 80)
    if column.power == 1:
        width = step * np.ceil(extent / bins / step)
        return distinct[0] - step / 2 + width * np.arange((extent + step) // width + 2)
    low, high = column.forward(distinct[[0, -1]])
    even = column.inverse(np.linspace(low, high, int(bins) + 1))
    steps = np.r_[0, np.round((even[1:-1] - distinct[0]) / step), np.round(extent / step) + 1]
    return distinct[0] + step * (np.unique(steps) - 0.5)


class Scene:
    """A model with rows, some of them as points with labels, and the columns to draw.

    `groups` is each component's group, and `unseen` marks the columns that it has no rows in.
    """

    def __init__(
        self,
        model: Model,
        rows: np.ndarray,
        labels: np.ndarray,
        groups: np.ndarray,
        names: Sequence[str],
        noun: str,
        unseen: np.ndarray | None = None,
    ) -> None:
        self.model, self.rows, self.names = model, rows, names
        self.points, self.labels = _predict.thinned(rows, MAX_POINTS), labels
        self.groups, self.noun, self.shown = groups, noun, list(range(len(names)))
        self.unseen = np.zeros(model.mixture.means.shape, bool) if unseen is None else unseen
        self.named: Sequence[str] | None = None  # the user's names for the groups
        self.columns = [Column(*pair) for pair in zip(model.powers, model.floors, strict=True)]

    def style(self, k: int) -> dict[str, Any]:
        return {"color": colour(self.groups[k])}

    def legend(self, ax: Axes, owner: Any = None, **place: Any) -> None:
        """The groups, and whatever else these axes have labelled."""
        weights = (
            self.groups == np.arange(self.groups.max() + 1)[:, None]
        ) @ self.model.mixture.weights
        lines = [Line2D([], [], color=colour(k)) for k in range(len(weights))]
        handles, labels = ax.get_legend_handles_labels()
        legend(
            owner or ax,
            [*lines, *handles],
            [*group_labels(self.named, weights, self.noun), *labels],
            **place,
        )

    def marginal(self, *kept: int) -> tuple[np.ndarray, Model]:
        """The components that have rows in these columns, and their model on the fitted scale."""
        known = np.flatnonzero(~self.unseen[:, kept].any(1))
        weights, means, covariances = (field[known] for field in self.model.mixture)
        mixture = Mixture(weights, means[:, kept], covariances[:, kept][:, :, kept])
        return known, plain_model(mixture)._replace(tails=self.model.tails)

    def observed(self, j: int) -> np.ndarray:
        return self.rows[~np.isnan(self.rows[:, j]), j]

    def span(self, j: int, count: int) -> np.ndarray:
        """Points across a column, on its fitted scale."""
        values, means = self.observed(j), self.model.mixture.means[:, j]
        if len(values):
            low, high = self.columns[j].forward([values.min(), values.max()])
        else:
            low, high = means.min(), means.max()
        margin = 0.1 * (high - low) or math.sqrt(self.model.mixture.covariances[:, j, j].max())
        return np.linspace(low - margin, high + margin, count)

    def histogram(self, ax: Axes, j: int) -> None:
        """Densities are per unit of the fitted scale, so that areas on the page are shares."""
        grid, (known, marginal), column = self.span(j, 1000), self.marginal(j), self.columns[j]
        if len(values := self.observed(j)):
            edges = _bin_edges(values, column)
            heights = np.histogram(values, edges)[0] / np.diff(column.forward(edges)) / len(values)
            ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color="0.85")
        if len(known):
            total = np.exp(_predict.log_densities(marginal, grid[:, None]))
            total /= marginal.mixture.weights.sum()
            parts, at = _predict.probabilities(marginal, grid[:, None]).T, column.inverse(grid)
            for k, part in zip(known, parts * total, strict=True):
                ax.plot(at, part, **self.style(k))
            ax.plot(at, total, color="black", linewidth=1, linestyle="--", label="mixture")
        column.set_axis(ax, "x", grid[[0, -1]])

    def _points(self, ax: Axes, i: int, j: int) -> None:
        """A row with only one of the two columns is a tick on that axis."""
        size, gaps = np.clip(4000 / len(self.points), 1, 14), np.isnan(self.points[:, [i, j]])
        for group in [*range(self.groups.max() + 1), STRAY]:
            own, shade = self.labels == group, colour(group)
            across, up = self.points[own & ~gaps.any(1)][:, [i, j]].T
            if group != STRAY:
                ax.scatter(across, up, s=size, color=shade, alpha=0.7, linewidths=0)
            elif len(up):
                ax.scatter(across, up, s=14, color=shade, marker="x", linewidths=0.8, label="stray")
            tick: Any = {"s": 30, "color": shade, "linewidths": 0.6, "alpha": 0.7}
            if len(at := self.points[own & ~gaps[:, 0] & gaps[:, 1], i]):
                edge = np.full(len(at), 0.015)
                ax.scatter(at, edge, marker="|", transform=ax.get_xaxis_transform(), **tick)
            if len(at := self.points[own & gaps[:, 0] & ~gaps[:, 1], j]):
                edge = np.full(len(at), 0.015)
                ax.scatter(edge, at, marker="_", transform=ax.get_yaxis_transform(), **tick)

    def scatter(self, ax: Axes, i: int, j: int) -> None:
        (known, marginal), first, second = self.marginal(i, j), self.columns[i], self.columns[j]
        across, up = np.meshgrid(self.span(i, 120), self.span(j, 120))
        if len(known):
            density = _predict.log_densities(marginal, np.c_[across.ravel(), up.ravel()])
            ax.contour(
                first.inverse(across), second.inverse(up), density.reshape(up.shape),
                density.max() - np.arange(5.5, 0, -1), colors="0.7", linewidths=0.6,
                linestyles="solid",
            )  # fmt: skip
        self._points(ax, i, j)
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = _radius(self.model.tails) * np.c_[np.cos(angles), np.sin(angles)]
        for k, weight, mean, covariance in zip(known, *marginal.mixture, strict=True):
            if weight * len(self.rows) >= 0.5 and self.groups[k] != STRAY:
                outline = mean + circle @ np.linalg.cholesky(covariance).T
                ax.plot(
                    first.inverse(outline[:, 0]), second.inverse(outline[:, 1]), **self.style(k)
                )
        first.set_axis(ax, "x", across[0, [0, -1]])
        second.set_axis(ax, "y", up[[0, -1], 0])

    def single(self, ax: Axes) -> Axes:
        names = [self.names[j] for j in self.shown]
        if len(names) == 1:
            self.histogram(ax, *self.shown)
            scale = {0: " on the log scale", 0.5: " on the square-root scale"}
            names.append("density" + scale.get(self.model.powers[self.shown[0]], ""))
        else:
            self.scatter(ax, *self.shown)
        name_axes(ax, *names)
        self.legend(
            ax, **({} if self.groups.max() < 6 else {"loc": "upper left", "bbox_to_anchor": (1, 1)})
        )
        return ax

    def grid(self, panels: np.ndarray) -> np.ndarray:
        last = len(panels) - 1
        for (row, column), ax in np.ndenumerate(panels):
            i, j = self.shown[column], self.shown[row]
            if row == column:
                self.histogram(ax, i)
                ax.set(yticks=[])
            else:
                self.scatter(ax, i, j)
            name_axes(
                ax, self.names[i] if row == last else "", self.names[j] if column == 0 else ""
            )
            ax.tick_params(labelbottom=row == last, labelleft=column == 0, labelsize="small")
        figure = panels[0, 0].figure
        outside = "outside " * isinstance(
            figure.figure.get_layout_engine(), ConstrainedLayoutEngine
        )
        self.legend(
            panels[-1, 0], figure, loc=f"{outside}lower center", ncols=min(self.groups.max() + 2, 4)
        )
        return panels

    def panels(self, figure: Figure | SubFigure) -> np.ndarray:
        """New axes for a pairs grid, of the first columns if there are too many."""
        if len(self.shown) > MAX_PAIRS:
            figure.suptitle(f"The first {MAX_PAIRS} of {len(self.shown)} columns")
        size = min(len(self.shown), MAX_PAIRS)
        return figure.subplots(size, size, squeeze=False)
