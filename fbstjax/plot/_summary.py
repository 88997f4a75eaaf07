"""One figure for a whole selection."""

from matplotlib.figure import Figure

from fbstjax.analysis.results._selection import Selection
from fbstjax.plot._canvas import new_figure
from fbstjax.plot._fit import MAX_PAIRS, Scene
from fbstjax.plot._tests import evidence


def summary(result: Selection, *, figure: Figure | None = None) -> Figure:
    """The fit beside the e-values, in a new figure or in an empty one, which is resized."""
    scene, d = Scene(result, None, None), len(result.columns)
    side = 4.2 if d <= 2 else 1 + 1.7 * min(d, MAX_PAIRS)
    figure = new_figure(1, 1) if figure is None else figure
    figure.set_size_inches(1.2 * side + 4, side)
    figure.set_layout_engine("constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.2 * side, 4], squeeze=False)[0]
    if d <= 2:
        scene.single(left.subplots())
    else:
        scene.grid(scene.panels(left))
    evidence(result, ax=right.subplots())
    figure.suptitle(result._report().title)
    return figure
