"""Label switching: put the components of every draw in a common order."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax._errors import InputError
from fbstjax.core._assignment import matching
from fbstjax.core._linalg import dot, inverse_cholesky
from fbstjax.gaussian.calls._density import log_joint
from fbstjax.gaussian.model._arguments import refuse_models
from fbstjax.gaussian.model._types import Mixture


def _match(mixture: Mixture, pivot: Mixture) -> Array:
    """The assignment under which the pivot best explains the draw's rows and their labels."""
    roots = inverse_cholesky(pivot.covariances)
    precisions = dot(roots.swapaxes(1, 2), roots)
    spread = (mixture.covariances[:, None] * precisions[None]).sum((2, 3))
    used, pivot = pivot.weights > 0, pivot._replace(weights=jnp.maximum(pivot.weights, 1e-6))
    cost = mixture.weights[:, None] * (spread / 2 - log_joint(pivot, mixture.means))
    return matching(cost, mixture.weights > 0, used)


def label_order(
    mixture: Mixture, by: str | Mixture = "mean", *, direction: ArrayLike | None = None
) -> Array:
    """For each new label, the old one. Takes the arguments of `relabel`.

    `argsort` of the result maps old row labels to new ones.
    """
    refuse_models("relabel", mixture, by)
    mixture = Mixture(*(jnp.asarray(field) for field in mixture))
    if direction is not None and not (isinstance(by, str) and by == "mean"):
        raise InputError("direction applies only to by='mean'")
    if isinstance(by, Mixture):
        if jnp.shape(by.means) != mixture.means.shape[-2:]:
            raise InputError(
                f"the pivot's means have shape {jnp.shape(by.means)}, "
                f"but the mixture's have {mixture.means.shape[-2:]}"
            )
        return _match_all(
            mixture, Mixture(*(jnp.asarray(field, mixture.means.dtype) for field in by))
        )
    if by == "determinant":
        return jnp.argsort(jnp.linalg.slogdet(mixture.covariances)[1])
    if by != "mean":
        raise InputError(f"by must be 'mean', 'determinant' or a pivot Mixture, not {by!r}")
    if direction is None:
        return jnp.argsort(mixture.means[..., 0])
    return jnp.argsort(dot(mixture.means, jnp.asarray(direction, mixture.means.dtype)))


@jax.jit
def _match_all(mixture: Mixture, pivot: Mixture) -> Array:
    match = jnp.vectorize(
        lambda *fields: _match(Mixture(*fields), pivot), signature="(m),(m,d),(m,d,d)->(m)"
    )
    return match(*mixture)


def relabel(
    mixture: Mixture, by: str | Mixture = "mean", *, direction: ArrayLike | None = None
) -> Mixture:
    """Reorder the components of a mixture, or of draws with any leading axes.

    Args:
        mixture: One mixture, or stacked draws.
        by: "mean" for rising `direction`·mean, "determinant" for rising covariance determinant,
            or a pivot `Mixture` to match by the Hungarian algorithm.
        direction: Shape (d,). The first column by default.
    """
    order = label_order(mixture, by, direction=direction)
    return Mixture(
        *(
            jnp.take_along_axis(field, order.reshape(order.shape + (1,) * extra), order.ndim - 1)
            for extra, field in enumerate(mixture)
        )
    )
