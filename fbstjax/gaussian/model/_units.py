"""Between the user's units and the kernels' whitened coordinates."""

import jax.numpy as jnp
from jax import Array

from fbstjax._errors import InputError
from fbstjax.core._linalg import dot, inverse_cholesky, invert_lower, small_dot
from fbstjax.gaussian.model._conjugate import Components, Natural
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._frame import Frame
from fbstjax.gaussian.model._moments import moment_matrix, split_moments
from fbstjax.gaussian.model._types import Mixture, Prior


def _congruent(factor: Array, matrices: Array) -> Array:
    return dot(dot(factor[None], matrices), factor.T[None])


def conform(mixture: Mixture, d: int, dtype: jnp.dtype) -> Mixture:
    """A user's mixture with checked shapes, one dtype, and symmetric gradients."""
    weights, means, covariances = (jnp.asarray(field, dtype) for field in mixture)
    m = weights.size
    if means.shape != (m, d) or covariances.shape != (m, d, d):
        raise InputError(
            f"a mixture of {m} components for {d} columns needs means of shape {(m, d)} and "
            f"covariances of shape {(m, d, d)}, not {means.shape} and {covariances.shape}"
        )
    return Mixture(weights, means, (covariances + covariances.swapaxes(1, 2)) / 2)


def to_components(mixture: Mixture, frame: Frame, squares_only: bool = False) -> Components:
    """A user's mixture in whitened coordinates. `squares_only` drops its correlations."""
    weights, means, covariances = conform(mixture, frame.centre.shape[0], frame.centre.dtype)
    if squares_only:
        covariances = covariances * jnp.eye(means.shape[1], dtype=means.dtype)[None]
    roots = inverse_cholesky(_congruent(frame.whiten, covariances))
    centres = dot(means - frame.centre[None], frame.whiten.T)
    maps = jnp.concatenate([-dot(roots, centres[..., None]), roots], axis=-1)
    return Components(jnp.log(weights), maps)


def location_and_scale(components: Components) -> tuple[Array, Array]:
    """Whitened means, and Cholesky factors of the covariances."""
    scales = invert_lower(components.maps[..., 1:])
    return -small_dot(scales, components.maps[..., :1])[..., 0], scales


def to_mixture(components: Components, frame: Frame) -> Mixture:
    """Whitened components in the user's units."""
    centres, scales = location_and_scale(components)
    factors = small_dot(frame.colour[None], scales)
    return Mixture(
        jnp.exp(components.log_weights),
        small_dot(centres, frame.colour.T) + frame.centre[None],
        small_dot(factors, factors.swapaxes(1, 2)),
    )


def prior_shapes(d: int) -> dict[str, tuple[int, ...]]:
    """The shape of each field of a `Prior` that all components share."""
    return dict(zip(Prior._fields, [(), (), (d,), (), (d, d)], strict=True))


def _per_component(prior: Prior, m: int, d: int, dtype: jnp.dtype) -> list[Array]:
    """The fields of a prior, each with a leading axis of length m."""
    fields = []
    for field, (name, shape) in zip(prior, prior_shapes(d).items(), strict=True):
        field = jnp.asarray(field, dtype)
        if field.shape not in (shape, (m, *shape)):
            raise InputError(
                f"the prior's {name} must have shape {shape} or {(m, *shape)}, not {field.shape}"
            )
        fields.append(jnp.broadcast_to(field, (m, *shape)))
    return fields


def to_natural(prior: Prior, frame: Frame, m: int, size: int) -> Natural:
    """A user's prior in whitened coordinates."""
    d = frame.centre.shape[0]
    concentration, count, mean, degrees, scatter = _per_component(prior, m, d, frame.centre.dtype)
    centres = dot(mean - frame.centre[None], frame.whiten.T)
    moments = moment_matrix(count, centres, _congruent(frame.whiten, scatter), size)
    return Natural(concentration - 1, degrees - d, moments, jnp.ones_like(count))


def to_prior(prior: Natural, frame: Frame) -> Prior:
    """An exchangeable whitened prior in the user's units."""
    count, mean, scatter = split_moments(prior.moments[0], prior.n_features)
    return Prior(
        prior.counts[0] + 1,
        count,
        dot(frame.colour, mean) + frame.centre,
        prior.shapes[0] + mean.shape[0],
        _congruent(frame.colour, scatter[None])[0],
    )


def log_offset(data: Data, prior: Natural | None = None) -> Array:
    """What turns a whitened log-likelihood, or with `prior` a log posterior, into user units."""
    imaginary = 0 if prior is None else (prior.copies * prior.shapes).sum()
    jacobian = 0 if data.log_jacobian is None else data.log_jacobian
    return jacobian - (data.n_rows + imaginary) * data.frame.log_volume
