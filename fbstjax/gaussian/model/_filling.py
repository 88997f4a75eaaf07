"""Gaps, and the true values of unsure cells, drawn from a fit. It takes NumPy arrays too."""

from typing import Any, NamedTuple

from fbstjax.core._marks import PLAIN, Marks
from fbstjax.gaussian.model._cells import Noise, cells_of, on_scale, truth_of
from fbstjax.gaussian.model._rows import completed, library_of, scale_of
from fbstjax.gaussian.model._types import Model


class Variates(NamedTuple):
    gumbels: Any  # (n, m)
    normals: Any  # (n, d), or (3, n, d) for cells with marks
    squares: Any  # (n,): chi-square, with ν degrees and one for each observed cell; or 1


def filled(
    model: Model, x: Any, missing: Any, variates: Variates | None, marks: Marks = PLAIN
) -> Any:
    """The rows on the fitted scale. Without variates, each gap is where the row's most probable
    component expects it."""
    (xp, library), (shares, seen) = library_of(x), completed(model, x, missing, marks)
    own = (xp.log(shares) + (0 if variates is None else variates.gumbels)).argmax(1)
    each = xp.arange(len(x))
    y = xp.where(xp.isnan(shares[:, :1]), xp.nan, seen.completed[own, each])
    if variates is None:
        return y
    if marks.of_cells:
        means, covariances = (xp.moveaxis(f[own], 0, -1)[None] for f in model.mixture[1:])
        roots, normals = library.cholesky(model.mixture.covariances)[own], variates.normals
        noise = Noise(library.einsum("nab,nb->an", roots, normals[2])[None], normals[:2].mT)
        y, marks = on_scale(scale_of(model), x, marks)
        found = truth_of(means, covariances, cells_of(y, missing, marks), noise)
        return (found.means + found.scatter)[0].T
    known = ~missing[:, None] * xp.eye(x.shape[1], dtype=x.dtype)[None]
    roots = library.cholesky(seen.spreads[own, seen.patterns] + known)
    heavy = (model.tails + seen.distances[own, each]) / variates.squares
    widths = xp.sqrt(xp.where(xp.isfinite(model.tails), heavy, 1))[:, None]
    return y + missing * widths * library.einsum("nab,nb->na", roots, variates.normals)
