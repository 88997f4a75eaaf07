"""A mixture or a whole model in the user's units: densities, responsibilities and simulation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._compose import composable
from fbstjax.core._implicit import all_finite, gated
from fbstjax.core._linalg import dot, inverse_cholesky, invert_lower
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model import _rows
from fbstjax.gaussian.model._arguments import Names, refuse_models, split_fixed_model
from fbstjax.gaussian.model._data import as_mask, as_matrix
from fbstjax.gaussian.model._tails import Tails, drawn_scales
from fbstjax.gaussian.model._types import Mixture, Model, Prior
from fbstjax.gaussian.model._units import conform, log_offset, to_components


def conformed(fit: Mixture | Model, d: int, dtype: jnp.dtype) -> Any:
    if isinstance(fit, Model):
        return Model(conform(fit.mixture, d, dtype), *(jnp.asarray(f, dtype) for f in fit[1:]))
    return conform(fit, d, dtype)


@jax.jit
def log_joint(fit: Mixture | Model, x: Array, mask: Array | None = None) -> Array:
    """log w_k plus each component's log density, shape (n, m)."""
    x = x if mask is None else jnp.where(mask, 1, x)  # A NaN would spoil the gradient.
    fit = conformed(fit, x.shape[1], x.dtype)
    # So `jnp.where(status == 0, loss, 0)` has a finite gradient though a failed fit is NaN.
    sound = all_finite(fit.mixture if isinstance(fit, Model) else fit)
    return _rows.log_joint(*gated(sound, (fit, x)), mask)


def _joint(fit: Mixture | Model, x: ArrayLike, mask: ArrayLike | None) -> Array:
    x = as_matrix(x)
    return log_joint(fit, x, as_mask(mask, x))


def log_density(mixture: Mixture | Model, x: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """The log density of each row of x, shape (n,). Cells where `mask` is true are missing."""
    return jax.nn.logsumexp(_joint(mixture, x, mask), axis=1)


def log_likelihood(
    mixture: Mixture | Model, x: ArrayLike, *, mask: ArrayLike | None = None
) -> Array:
    """Σ_j log Σ_k w_k N(x_j | b_k, R_k), for x of shape (n, d) or (n,).

    >>> standard = Mixture(jnp.ones(1), jnp.zeros((1, 1)), jnp.ones((1, 1, 1)))
    >>> round(float(log_likelihood(standard, jnp.zeros(1))), 4)
    -0.9189
    """
    return log_density(mixture, x, mask=mask).sum()


def responsibilities(
    mixture: Mixture | Model, x: ArrayLike, *, mask: ArrayLike | None = None
) -> Array:
    """The probability that each row belongs to each component, shape (n, m)."""
    return jax.nn.softmax(_joint(mixture, x, mask), axis=1)


def log_posterior(mixture: Mixture, x: ArrayLike, prior: str | Prior) -> Array:
    """log f, the posterior density with respect to (w, b, R), up to a constant. Differentiable.

    It is the log-likelihood plus, for each component,
    (ẏ−1) log w + ½(ė−d) log|R| − ½ tr(ṠR) − ½ ṅ (b−u̇)ᵀR(b−u̇).
    Every covariance structure has this f, on its own subspace.
    `prior` is a `Prior`, or any name but "adaptive" and "learned" (see `adaptive_prior`).
    """
    refuse_models("log_posterior", mixture)
    model, custom = split_fixed_model(prior)
    return log_f(mixture, as_matrix(x), custom, model)


@composable
@jax.jit(static_argnums=3)
def log_f(mixture: Mixture, x: Array, custom: Prior | None, model: Names) -> Array:
    data, prior = model.set_up(x, custom, jnp.size(jnp.asarray(mixture.weights)))
    components = to_components(mixture, data.frame)
    units = log_offset(data, prior) - log_offset(data)
    return log_likelihood(mixture, x) + GAUSSIAN.log_prior(components, prior) + units


def sample(key: Array, mixture: Mixture | Model, n: int) -> Array:
    """Simulate n rows, shape (n, d). n is static."""
    return sample_with_labels(key, mixture, n)[0]


def sample_with_labels(key: Array, mixture: Mixture | Model, n: int) -> tuple[Array, Array]:
    """Simulate n rows, and say which component each came from."""
    check_sizes(n=(n, 0))
    means = as_matrix((mixture.mixture if isinstance(mixture, Model) else mixture).means)
    return _sample(key, conformed(mixture, means.shape[1], means.dtype), n)


@composable
@jax.jit(static_argnums=2)
def _sample(key: Array, fit: Mixture | Model, n: int) -> tuple[Array, Array]:
    label_key, noise_key = jax.random.split(key)
    mixture = fit.mixture if isinstance(fit, Model) else fit
    m, d = mixture.means.shape
    labels = jax.random.choice(label_key, m, (n,), p=mixture.weights).astype(jnp.int32)
    noise = jax.random.normal(noise_key, (n, d), mixture.means.dtype)
    if isinstance(fit, Model):
        tails = Tails(1 / fit.tails, None)
        own = philox.fast_key(jax.random.fold_in(key, 2))
        noise *= lax.rsqrt(drawn_scales(own, tails, jnp.zeros(n, noise.dtype), 0))[:, None]
    scales = invert_lower(inverse_cholesky(mixture.covariances))

    def fill(k: Array, x: Array) -> Array:
        return jnp.where(labels[:, None] == k, mixture.means[k][None] + dot(noise, scales[k].T), x)

    x = lax.fori_loop(0, m, fill, noise)
    if isinstance(fit, Model):  # Only a column with no negative value is fitted on another scale.
        x = jnp.where(fit.powers[None] == 1, x, jnp.maximum(_rows.scale_of(fit).inverse(x), 0))
    return x, labels
