"""The data with a fitted mixture over it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax.analysis.classes._results import ClassSelection
from fbstjax.analysis.inputs._checks import check_mixture
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._request import without_counts
from fbstjax.analysis.inputs._table import MAX_COLUMNS, Columns
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._selection import Selection
from fbstjax.gaussian.model._rows import plain_model
from fbstjax.gaussian.model._types import Mixture, Model
from fbstjax.plot._canvas import axes, new_figure
from fbstjax.plot._scene import MAX_PAIRS, MAX_POINTS, Scene

Fit = Selection | Model | Mixture


def scene_of(result: Fit, x: Any = None, columns: Columns = None, exclude: Columns = None) -> Scene:
    if isinstance(result, ClassSelection):
        raise InputError("this figure is for the Gaussian; use plot.profiles or plot.summary")
    if isinstance(result, Selection):
        # An idle column is drawn only on request.
        whole = columns is not None or exclude is not None
        inner = result._inner
        if inner is not result and (not whole or len(result.columns) > MAX_COLUMNS):
            x, result = x if x is None else result.transform(x), inner
        marked, groups = result._marked() if x is None else result._new(x), result._groups
        rows, labels = np.asarray(marked), groups.labels(_predict.thinned(marked, MAX_POINTS))
        scene = Scene(
            result.model, rows, labels, groups.joined, result.columns, "group", result._unseen
        )
    else:
        mixture = check_mixture(_predict.components_of(result), "a result that is not a Selection")
        model = plain_model(mixture)
        if isinstance(result, Model):
            powers, floors = (np.asarray(field, float) for field in (result.powers, result.floors))
            model = Model(mixture, powers, floors, float(result.tails))
        if x is None:
            raise InputError(f"to plot a {type(result).__name__}, pass the data as x")
        table, (m, d) = as_table(x), mixture.means.shape
        if len(table.columns) != d:
            raise InputError(f"the fit has {d} column(s), but x has {len(table.columns)}")
        labels = _predict.labels(model, _predict.thinned(table.values, MAX_POINTS))
        scene = Scene(model, table.values, labels, np.arange(m), table.columns, "component")
    scene.shown, _ = without_counts(scene.names, columns, None, exclude)
    return scene


def fit(
    result: Fit,
    x: Any = None,
    *,
    columns: Columns = None,
    ax: Any = None,
    exclude: Columns = None,
    names: Sequence[str] | None = None,
) -> Any:
    """The data with the fit: a histogram for one column, and for two a scatter plot with 95%
    ellipses and density contours. More columns go to `pairs`, with `ax` as its grid of axes.

    A `Selection` is coloured by group, and `names` names those. x defaults to its own rows.
    Axes are in the units of the data, spaced as on the fitted scale. A row that has only one of two
    columns is a tick on that axis. At most 20,000 points are drawn, picked at random.
    """
    scene = scene_of(result, x, columns, exclude)
    scene.named = names
    return scene.single(axes(ax)) if len(scene.shown) <= 2 else _pairs(scene, ax)


def pairs(
    result: Fit,
    x: Any = None,
    *,
    columns: Columns = None,
    ax: Any = None,
    exclude: Columns = None,
    names: Sequence[str] | None = None,
) -> np.ndarray:
    """Every pair of columns, with histograms on the diagonal. `ax` is a square array of axes."""
    scene = scene_of(result, x, columns, exclude)
    scene.named = names
    return _pairs(scene, ax)


def _pairs(scene: Scene, ax: Any) -> np.ndarray:
    d = len(scene.shown)
    if ax is None:
        side = 1 + 1.8 * min(d, MAX_PAIRS)
        return scene.grid(scene.panels(new_figure(side, side)))
    if np.shape(ax) != (d, d):
        raise InputError(f"{d} columns need a {d} by {d} array of axes; or pick two with columns=")
    return scene.grid(np.asarray(ax))
