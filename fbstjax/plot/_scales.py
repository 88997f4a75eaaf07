"""Axes that show a column in the user's units, spaced as on its fitted scale."""

from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from fbstjax.gaussian.model._scale import Scale


class Column:
    """One column's map to its fitted scale and back, for arrays of any shape."""

    def __init__(self, power: float, floor: float) -> None:
        self.power, self.scale = power, Scale(np.array([power]), np.array([floor]))

    def forward(self, x: Any) -> np.ndarray:
        return self.scale.forward(np.asarray(x, float)[..., None])[..., 0]

    def inverse(self, y: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.scale.inverse(np.asarray(y, float)[..., None])[..., 0]

    def _ticks(self, low: float, high: float) -> np.ndarray:
        """Round values, about evenly spaced along the axis."""
        start, end = self.forward([low, high])
        even = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
        candidates = np.array(even.tick_values(max(low, 0), high))
        if high > 5 * (least := max(low, self.scale.floors[0])):
            decades = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(high) + 1)
            candidates = np.r_[0, np.outer([1, 5, 2], decades[::-1]).ravel()]
        ticks: list[float] = []
        for value in candidates[(candidates >= low) & (candidates <= high)]:
            if (np.abs(self.forward(ticks) - self.forward(value)) > (end - start) / 6).all():
                ticks.append(value)
        return np.sort(ticks)

    def set_axis(self, ax: Axes, name: Literal["x", "y"], ends: np.ndarray) -> None:
        """`ends` are the limits on the fitted scale."""
        low, high = self.inverse(ends)
        if self.power != 1:
            if self.power == 0 and low >= self.scale.floors[0]:
                ax.set(**{f"{name}scale": "log"})
            else:  # A root, or a logarithm that goes on as a line through zero.
                getattr(ax, f"set_{name}scale")("function", functions=(self.forward, self.inverse))
            axis = ax.xaxis if name == "x" else ax.yaxis
            axis.set_major_locator(ticker.FixedLocator(self._ticks(low, high).tolist()))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
        ax.set(**{f"{name}lim": (low, high)})
