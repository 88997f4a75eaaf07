"""A mixture in the user's units: densities, responsibilities and simulation.

Rows are centred on each component here, which is exact at any separation. The kernels get the
same numbers faster from Φ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import check_sizes
from fbstjax.core._compose import composable
from fbstjax.core._linalg import diagonal, dot, inverse_cholesky, invert_lower
from fbstjax.mixture.model._arguments import Model, split_fixed_model
from fbstjax.mixture.model._conjugate import log_prior
from fbstjax.mixture.model._data import as_matrix
from fbstjax.mixture.model._types import Mixture, Prior
from fbstjax.mixture.model._units import conform, log_offset, to_components


@jax.jit
def log_joint(mixture: Mixture, x: Array) -> Array:
    """log w_k N(x_j | b_k, R_k), shape (n, m)."""
    weights, means, covariances = conform(mixture, x.shape[1], x.dtype)

    def component(fields: tuple[Array, Array]) -> Array:
        mean, root = fields
        distances = jnp.square(dot(x - mean[None], root.T)).sum(1)
        return (
            jnp.log(diagonal(root)).sum() - (distances + x.shape[1] * float(np.log(2 * np.pi))) / 2
        )

    return (
        jnp.log(weights)[:, None] + lax.map(component, (means, inverse_cholesky(covariances)))
    ).T


def log_density(mixture: Mixture, x: ArrayLike) -> Array:
    """The log density of each row of x, shape (n,)."""
    return jax.nn.logsumexp(log_joint(mixture, as_matrix(x)), axis=1)


def log_likelihood(mixture: Mixture, x: ArrayLike) -> Array:
    """Σ_j log Σ_k w_k N(x_j | b_k, R_k), for x of shape (n, d) or (n,).

    >>> standard = Mixture(jnp.ones(1), jnp.zeros((1, 1)), jnp.ones((1, 1, 1)))
    >>> round(float(log_likelihood(standard, jnp.zeros(1))), 4)
    -0.9189
    """
    return log_density(mixture, x).sum()


def responsibilities(mixture: Mixture, x: ArrayLike) -> Array:
    """The probability that each row belongs to each component, shape (n, m)."""
    return jax.nn.softmax(log_joint(mixture, as_matrix(x)), axis=1)


def log_posterior(mixture: Mixture, x: ArrayLike, prior: str | Prior) -> Array:
    """log f, the posterior density with respect to (w, b, R), up to a constant. Differentiable.

    It is the log-likelihood plus, for each component,
    (ẏ−1) log w + ½(ė−d) log|R| − ½ tr(ṠR) − ½ ṅ (b−u̇)ᵀR(b−u̇).
    Every covariance structure has this f, on its own subspace.
    `prior` is a `Prior`, or any name but "adaptive" and "learned" (see `adaptive_prior`).
    """
    model, custom = split_fixed_model(prior)
    return _log_posterior(mixture, as_matrix(x), custom, model)


@composable
@jax.jit(static_argnums=3)
def _log_posterior(mixture: Mixture, x: Array, custom: Prior | None, model: Model) -> Array:
    data, prior = model.set_up(x, custom, jnp.size(jnp.asarray(mixture.weights)))
    components = to_components(mixture, data.frame)
    units = log_offset(data, prior) - log_offset(data)
    return log_likelihood(mixture, x) + log_prior(components, prior) + units


def sample(key: Array, mixture: Mixture, n: int) -> Array:
    """Simulate n rows, shape (n, d). n is static."""
    return sample_with_labels(key, mixture, n)[0]


def sample_with_labels(key: Array, mixture: Mixture, n: int) -> tuple[Array, Array]:
    """Simulate n rows, and say which component each came from."""
    check_sizes(n=(n, 0))
    means = as_matrix(mixture.means)
    return _sample(key, conform(mixture, means.shape[1], means.dtype), n)


@composable
@jax.jit(static_argnums=2)
def _sample(key: Array, mixture: Mixture, n: int) -> tuple[Array, Array]:
    label_key, noise_key = jax.random.split(key)
    m, d = mixture.means.shape
    labels = jax.random.choice(label_key, m, (n,), p=mixture.weights).astype(jnp.int32)
    noise = jax.random.normal(noise_key, (n, d), mixture.means.dtype)
    scales = invert_lower(inverse_cholesky(mixture.covariances))

    def fill(k: Array, x: Array) -> Array:
        return jnp.where(labels[:, None] == k, mixture.means[k][None] + dot(noise, scales[k].T), x)

    return lax.fori_loop(0, m, fill, noise), labels
