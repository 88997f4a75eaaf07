"""The named priors, in whitened coordinates, and what makes a prior usable."""

import jax
import jax.numpy as jnp
from jax import Array

from fbstjax.core._linalg import dot, inverse_cholesky, unpack
from fbstjax.mixture.model._conjugate import Components, Natural, moment_matrix
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._types import Prior
from fbstjax.mixture.model._units import split_moments, to_natural

ADAPTIVE_COUNT = 0.05
ADAPTIVE_STEPS = 3
"""The scale comes down from Σ in steps: a pilot fit under a flat prior lands on tied rows."""

PROPER_NAMES = ("adaptive", "paper", "robert")
PRIOR_NAMES = (*PROPER_NAMES, "noninformative", "flat")


def recipe(name: str, d: int) -> tuple[float, float, float]:
    """(ṅ, ė − d, Ṡ / Σ) of a named prior; for `adaptive`, where it starts."""
    recipes = {
        "adaptive": (ADAPTIVE_COUNT, 1.0, 1.0),
        "paper": (1.0, 1.0, 1.0),
        "robert": (1.0, 4.0, 1.5),
        "noninformative": (0.0, -float(d), 0.0),
        "flat": (0.0, 0.0, 0.0),
    }
    return recipes[name]


def base_prior(prior: str | Prior, data: Data, m: int) -> Natural:
    """A named or user's prior for m slots. The adaptive prior is returned unadapted."""
    if isinstance(prior, Prior):
        return _to_natural(prior, data.frame, m)
    return _from_recipe(recipe(prior, data.n_features), data.moments, m)


_to_natural = jax.jit(to_natural, static_argnums=2)


@jax.jit(static_argnums=2)
def _from_recipe(numbers: tuple[float, float, float], moments: Array, m: int) -> Natural:
    count, shape, scale = (jnp.asarray(number, moments.dtype) for number in numbers)
    n, mean, scatter = split_moments(moments)
    ones = jnp.ones(m, moments.dtype)
    imaginary = moment_matrix(count, mean, scale * scatter / n)
    return Natural(0 * ones, shape * ones, jnp.tile(imaginary[None], (m, 1)), ones)


def rescale(prior: Natural, fit: Components, data: Data) -> Natural:
    """One step of the adaptive prior: Ṡ = (Σ_k w_k R_k)⁻¹ and ṅ = min(0.05, 1 / tr(Ṡ⁻¹Σ))."""
    n, mean, scatter = split_moments(data.moments)
    roots = jnp.exp(fit.log_weights / 2)[:, None, None] * fit.maps[..., 1:]
    roots = roots.reshape(-1, data.n_features)
    precision = dot(roots.T, roots)
    count = jnp.minimum(ADAPTIVE_COUNT, n / (precision * scatter).sum())
    factor = inverse_cholesky(precision)
    moments = moment_matrix(count, mean, dot(factor.T, factor))
    return prior._replace(moments=jnp.broadcast_to(moments, prior.moments.shape))


def is_proper(prior: Natural) -> Array:
    """Whether each slot's Normal-Wishart part integrates, so that an empty component is legal."""
    factor = inverse_cholesky(unpack(prior.moments))
    return jnp.isfinite(factor).all((1, 2)) & (prior.shapes > -1)


def least_count(prior: Natural, d: int) -> Array:
    """The rows that each slot must keep for its posterior to be proper and have a mode."""
    improper = jnp.maximum(d + 1, jnp.floor(-prior.copies * prior.shapes) + 1)
    return jnp.where((prior.copies > 0) & ~is_proper(prior), improper, 0)


def regular_count(prior: Natural, data: Data, n_components: Array) -> Array:
    """The rows that the search and the test ask of each slot: none under a proper prior.

    Under an improper one, a few nearly collinear rows make a peak that means nothing.
    """
    fewest = data.n_features + 1
    rows = jnp.clip(data.n_rows // (2 * n_components), fewest, 4 * fewest)
    return jnp.where(is_proper(prior), 0, rows)


def is_valid(prior: Natural) -> Array:
    """Whether the parameters are finite and within their ranges."""
    moments = unpack(prior.moments)
    slack = 64 * jnp.finfo(moments.dtype).eps * jnp.abs(moments).max() + 1e-30
    nudged = moments + slack * jnp.eye(moments.shape[1], dtype=moments.dtype)[None]
    in_range = (prior.counts > -1) & jnp.isfinite(prior.counts + prior.shapes)
    return jnp.isfinite(inverse_cholesky(nudged)).all() & in_range.all()


def has_mode(prior: Natural) -> Array:
    """With ẏ < 1, or a proper prior with ė ≤ d, f has no maximum at an empty component."""
    return is_valid(prior) & ((prior.counts >= 0) & ((prior.shapes > 0) | ~is_proper(prior))).all()


def is_exchangeable(prior: Natural) -> Array:
    """Whether every slot has the same prior."""
    fields = (prior.counts, prior.shapes, prior.moments)
    return jnp.stack([(field == field[:1]).all() for field in fields]).all()
