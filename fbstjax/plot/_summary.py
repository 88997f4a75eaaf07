"""One figure for a whole selection."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from fbstjax.analysis.classes._results import ClassSelection
from fbstjax.analysis.results._selection import Selection
from fbstjax.plot._canvas import new_figure
from fbstjax.plot._classes import height_of
from fbstjax.plot._directions import along_directions
from fbstjax.plot._fit import scene_of
from fbstjax.plot._groups import profiles
from fbstjax.plot._tests import evidence

MOST_COLUMNS = 6


def summary(
    result: Selection | ClassSelection,
    *,
    figure: Figure | None = None,
    names: Sequence[str] | None = None,
) -> Figure:
    """The fit beside the e-values, in a new figure or in an empty one, which is resized.

    Past six columns it shows the directions that separate the groups, and their profiles.
    """
    figure = new_figure(1, 1) if figure is None else figure
    figure.set_layout_engine("constrained")
    figure.suptitle(result._report().title + ", cut as asked" * (result._cut and not result._asked))
    if isinstance(result, ClassSelection):
        figure.set_size_inches(11, height_of(result))
        terms, tests = figure.subplots(1, 2, width_ratios=[3, 2])
        profiles(result, ax=terms, names=names)
        evidence(result, ax=tests)
        return figure
    scene, wide = scene_of(result), len(result._inner.columns) > MOST_COLUMNS
    scene = along_directions(scene) if wide else scene
    d, scene.named = len(scene.names), names
    side, beside = (7.5, 7) if wide else (4.2 if d <= 2 else 1 + 1.7 * d, 4)
    width = side if wide else 1.2 * side
    figure.set_size_inches(width + beside, side)
    left, right = figure.subfigures(1, 2, width_ratios=[width, beside], squeeze=False)[0]
    if d <= 2:
        scene.single(left.subplots())
    else:
        scene.grid(scene.panels(left))
    if wide:
        for ax in left.axes:
            ax.xaxis.label.set_size("small")
            ax.yaxis.label.set_size("small")
        upper, right = right.subfigures(2, 1, height_ratios=[3, 2], squeeze=False)[:, 0]
        profiles(result, ax=upper.subplots(), names=names)
    evidence(result, ax=right.subplots())
    return figure
