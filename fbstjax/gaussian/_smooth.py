"""EM's step in a form that JAX can differentiate, and the maximum as its fixed point.

The kernels loop over a traced number of blocks, which reverse mode cannot follow. Here each
component centres the rows on itself, so the step is also exact however narrow it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax.core._implicit import fixed_point
from fbstjax.core._linalg import diagonal, dot, inverse_cholesky, pack
from fbstjax.core._marks import PLAIN, Marks
from fbstjax.gaussian.model._conjugate import Natural, mode, update
from fbstjax.gaussian.model._covariance import Structure, structure_in
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._frame import Frame
from fbstjax.gaussian.model._moments import moment_matrix, n_terms, with_counts
from fbstjax.gaussian.model._priors import learn
from fbstjax.gaussian.model._rows import joint_of, library_of, normalised, pooled, seen_by
from fbstjax.gaussian.model._tails import Tails, expected_scales
from fbstjax.gaussian.model._types import Mixture, Prior
from fbstjax.gaussian.model._units import to_mixture, to_natural, to_prior


class Observed(NamedTuple):
    """Rows on the fitted scale."""

    y: Array
    missing: Array | None = None
    blur: Array | None = None  # each cell's variance from rounding
    tails: Array | float = float("inf")
    marks: Marks = PLAIN


def _plain(mixture: Mixture, flags: Array) -> tuple[Frame, Structure]:
    """The user's own coordinates. `flags` are the first three fields of a `Structure`."""
    eye = jnp.eye(d := mixture.means.shape[1], dtype=mixture.means.dtype)
    structure = structure_in("full", eye, eye, n_terms(d))
    return Frame(0 * eye[0], eye, eye), Structure._make([*flags, *structure[3:]])


def _statistics(mixture: Mixture, rows: Observed) -> Array:
    """The E-step, about each component's own mean."""
    y, missing, blur, _, marks = rows
    tails, einsum = lax.stop_gradient(rows.tails), library_of(y)[1].einsum
    seen, d = seen_by(mixture, y, missing, True, marks), y.shape[1]
    if blur is not None:
        precisions = jnp.square(inverse_cholesky(mixture.covariances)).sum(1)
        seen = seen._replace(distances=seen.distances + dot(precisions, blur.T))
    shares = normalised(joint_of(mixture.weights, tails, seen, missing, d)).T
    shares = shares if marks.weights is None else shares * marks.weights[None]
    cells = d if missing is None else (~missing).sum(1, dtype=y.dtype)[None]
    pulls = shares * expected_scales(Tails(1 / tails, None), seen.distances, cells)
    offsets = (y[None] if seen.completed is None else seen.completed) - mixture.means[:, None]
    lifted = jnp.pad(offsets, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    unseen = jnp.zeros_like(mixture.covariances)
    if seen.completed is not None:
        unseen += einsum("kn,knab->kab", shares, seen.spreads)
    if blur is not None:
        unseen += dot(pulls, blur)[:, None] * jnp.eye(d, dtype=y.dtype)[None]
    products = dot(lifted.mT * pulls[:, None], lifted) + jnp.pad(unseen, ((0, 0), (1, 0), (1, 0)))
    return with_counts(shares.sum(1), pack(products))


def peak(
    start: Mixture, rows: Observed, prior: Prior, flags: Array, used: Array, most_steps: int = 0
) -> Mixture:
    """The maximum of f that EM reaches from `start`, differentiable in the rows and the prior."""
    (frame, structure), (m, d) = _plain(start, flags), start.means.shape

    def step(old: Mixture) -> Mixture:
        old = old._replace(covariances=(old.covariances + old.covariances.mT) / 2)
        centred = prior._replace(mean=jnp.broadcast_to(prior.mean, (m, d)) - old.means)
        own = to_natural(centred, frame, m, n_terms(d))
        own = own._replace(copies=used.astype(old.means.dtype), structure=structure)
        posterior = update(own, _statistics(old, rows))
        _, shifts, covariances = to_mixture(mode(posterior), frame)
        return Mixture(
            posterior.counts / posterior.counts.sum(),
            jnp.where(used[:, None], old.means + shifts, start.means),
            jnp.where(used[:, None, None], covariances, start.covariances),
        )

    widths = jnp.sqrt(diagonal(start.covariances))
    units = Mixture(jnp.ones_like(start.weights), widths, widths[:, None] * widths[..., None])
    return fixed_point(step, start, units, most_steps)


def prior_from(fit: Mixture, flags: Array, n: ArrayLike) -> Prior:
    """The learned prior, as n rows would teach it that had exactly the moments of the fit."""
    used, (frame, structure) = fit.weights > 0, _plain(fit, flags)
    centre, counts, ones = pooled(fit, used)[0], n * fit.weights, jnp.ones_like(fit.weights)
    moments = moment_matrix(
        counts, fit.means - centre[None], counts[:, None, None] * fit.covariances
    )
    whole = Data(jnp.zeros((0, len(centre) + 1, 0)), None, moments.sum(0), frame)
    blank = Natural(0 * ones, ones, 0 * moments, used * ones, structure)
    return to_prior(learn(blank, moments, whole), frame._replace(centre=centre))
