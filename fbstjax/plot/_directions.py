"""Many columns, seen along the few directions that separate the groups."""

import numpy as np

from fbstjax.analysis.results import _predict
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.model._rows import plain_model, pooled
from fbstjax.gaussian.model._types import Mixture
from fbstjax.plot._scene import Scene


def _name(number: int, correlations: np.ndarray, names: list[str]) -> str:
    """After the columns that go most closely with the direction."""
    top = np.argsort(-np.abs(correlations))[:2]
    parts = [f"{'+' if correlations[j] > 0 else '−'}{names[j][:14]}" for j in top]
    return f"direction {number} ({', '.join(parts)})"


def along_directions(scene: Scene) -> Scene:
    """Fisher's discriminants of the groups on the fitted scale, in deviations within a group.

    Where the groups give fewer than two, the widest remaining directions are added.
    """
    mixture, g = scene.model.mixture, scene.groups.max() + 1
    centre, total = pooled(mixture, scene.groups != STRAY)
    units, members = np.sqrt(np.diag(total)), scene.groups == np.arange(g)[:, None]
    weights = members @ mixture.weights
    within = np.tensordot(weights, [pooled(mixture, own)[1] for own in members], 1)
    within, total = (v / np.outer(units, units) for v in (within / weights.sum(), total))
    root = np.linalg.inv(np.linalg.cholesky(within))
    basis = root.T @ np.linalg.eigh(root @ total @ root.T)[1][:, ::-1]
    chosen, rest = np.split(basis, [min(g - 1, 3)], axis=1)
    if g < 3:
        loadings = total @ rest
        widest = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
        chosen = np.c_[chosen, rest @ widest[:, : 3 - g]]
    correlations = (total @ chosen).T
    signs = np.sign([row[np.abs(row).argmax()] for row in correlations])
    names = [_name(k + 1, signs[k] * row, list(scene.names)) for k, row in enumerate(correlations)]
    onto = chosen * signs / units[:, None]
    seen = Mixture(
        mixture.weights, (mixture.means - centre) @ onto, onto.T @ mixture.covariances @ onto
    )
    model = plain_model(seen)._replace(tails=scene.model.tails)
    points = (_predict.filled(scene.model, scene.points) - centre) @ onto
    return Scene(model, points, scene.labels, scene.groups, names, scene.noun)
