"""The named priors, in whitened coordinates, and what makes a prior usable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax._rules import LEARNING_STEPS, MOST_MEAN_PRECISION, MOST_STRENGTH
from fbstjax.core._linalg import diagonal, dot, inverse_cholesky
from fbstjax.gaussian.model._conjugate import Components, Natural, mode, update
from fbstjax.gaussian.model._covariance import Structure, covariance_parameters, structure_in
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._moments import (
    inverse_root,
    moment_matrix,
    split_moments,
    unpacked,
)
from fbstjax.gaussian.model._types import Prior
from fbstjax.gaussian.model._units import to_natural

FITTED_NAMES = ("learned", "adaptive")
"""The priors whose scale comes from a fit."""
PROPER_NAMES = (*FITTED_NAMES, "paper", "robert")
PRIOR_NAMES = (*PROPER_NAMES, "noninformative", "flat")


def recipe(name: str, d: int) -> tuple[float, float, float]:
    """(ṅ, ė − d, Ṡ / Σ) of a named prior; for a fitted one, where it starts."""
    recipes = {
        "learned": (MOST_MEAN_PRECISION, 1.0, 1.0),
        "adaptive": (MOST_MEAN_PRECISION, 1.0, 1.0),
        "paper": (1.0, 1.0, 1.0),
        "robert": (1.0, 4.0, 1.5),
        "noninformative": (0.0, -float(d), 0.0),
        "flat": (0.0, 0.0, 0.0),
    }
    return recipes[name]


def base_prior(prior: str | Prior, data: Data, m: int, covariance: str = "full") -> Natural:
    """A named or user's prior for m slots. A fitted prior is returned as it starts."""
    frame = data.frame
    if isinstance(prior, Prior):
        natural = _to_natural(prior, frame, m, data.n_terms)
    else:
        natural = _from_recipe(recipe(prior, data.n_features), data.moments, m, data.n_features)
    learned = isinstance(prior, str) and prior == "learned"
    if covariance == "full" and not learned and data.tails is None:
        return natural
    return natural._replace(
        structure=structure_in(covariance, frame.colour, frame.whiten, data.n_terms)
    )


_to_natural = jax.jit(to_natural, static_argnums=(2, 3))


@jax.jit(static_argnums=(2, 3))
def _from_recipe(numbers: tuple[float, float, float], moments: Array, m: int, d: int) -> Natural:
    count, shape, scale = (jnp.asarray(number, moments.dtype) for number in numbers)
    n, mean, scatter = split_moments(moments, d)
    ones = jnp.ones(m, moments.dtype)
    imaginary = moment_matrix(count, mean, scale * scatter / n, len(moments))
    return Natural(0 * ones, shape * ones, jnp.tile(imaginary[None], (m, 1)), ones)


def _scale_of(fit: Components, data: Data) -> tuple[Array, Array]:
    """ṅ = min(0.05, 1 / tr(H⁻¹Σ)), and the factor C of H = CᵀC = (Σ_k w_k R_k)⁻¹."""
    n, _, scatter = split_moments(data.moments, data.n_features)
    roots = jnp.exp(fit.log_weights / 2)[:, None, None] * fit.maps[..., 1:]
    roots = roots.reshape(-1, data.n_features)
    precision = dot(roots.T, roots)
    return jnp.minimum(MOST_MEAN_PRECISION, n / (precision * scatter).sum()), inverse_cholesky(
        precision
    )


def _with_scale(prior: Natural, count: Array, scatter: Array, data: Data) -> Natural:
    mean = split_moments(data.moments, data.n_features)[1]
    moments = moment_matrix(count, mean, scatter, data.n_terms)
    return prior._replace(moments=jnp.broadcast_to(moments, prior.moments.shape))


def rescale(prior: Natural, fit: Components, data: Data) -> Natural:
    """One step of the adaptive prior: Ṡ = H, the harmonic mean of the fit's covariances."""
    count, factor = _scale_of(fit, data)
    return _with_scale(prior, count, dot(factor.T, factor), data)


def _strength(
    fit: Components, factor: Array, prior: Natural, structure: Structure, data: Data
) -> Array:
    """The ė − d under which covariances would differ as much as those of the fit under `prior`.

    For Wishart matrices of p free entries and ν degrees, Σ_k w_k log|H R_k|⁻¹ averages about
    p (1 − Σ_k w_k²) / ν. Sampling the rows adds p (m − 1) / n.
    """
    tied, is_diagonal, spherical = (flag.astype(factor.dtype) for flag in structure[:3])
    d, weights = data.n_features, jnp.exp(fit.log_weights)
    p, rows = covariance_parameters(is_diagonal, spherical, d), weights * data.n_rows
    spread = -2 * (jnp.log(diagonal(factor)).sum() + (weights * fit.log_roots).sum())
    unshrunk = spread / (weights * jnp.square(rows / (rows + prior.shapes))).sum()
    excess = unshrunk - p * (prior.copies.sum() - 1) / data.n_rows
    degrees = p * (1 - jnp.square(weights).sum()) / excess
    strength = jnp.where(excess > 1e-3, degrees - jnp.where(is_diagonal > 0, 1, d), jnp.inf)
    # A tied covariance needs no pull towards itself.
    return jnp.where(tied > 0, 1, jnp.clip(strength, 1, MOST_STRENGTH * (d + 1)))


class _Learning(NamedTuple):
    mean_precision: Array
    scale: Array
    strength: Array


def learn(prior: Natural, statistics: Array, data: Data) -> Natural:
    """The learned prior, Ṡ = (ė − d) H, for the fit that has these statistics and `prior.copies`.

    H comes down from Σ to the pooled covariance, and then to the harmonic mean. In those last
    steps it counts as d + 1 rows, or a component with too few rows would drag it to zero.
    """
    d, structure = data.n_features, prior.structure
    assert structure is not None
    n, _, scatter = split_moments(data.moments, d)
    ones = jnp.ones_like(prior.shapes)

    def worth(rows: Array, state: _Learning) -> Natural:
        own = prior._replace(shapes=rows * ones)
        return _with_scale(own, state.mean_precision, rows * state.scale, data)

    def step(index: Array, state: _Learning) -> _Learning:
        tied = structure.tied | (index < LEARNING_STEPS // 2)
        rows = jnp.where(tied, 1, jnp.where(structure.diagonal, 2, d + 1)).astype(n.dtype)
        own = worth(rows, state)._replace(structure=structure._replace(tied=tied))
        fit = mode(update(own, statistics))
        count, factor = _scale_of(fit, data)
        return _Learning(count, dot(factor.T, factor), _strength(fit, factor, own, structure, data))

    start = _Learning(jnp.full_like(n, MOST_MEAN_PRECISION), scatter / n, jnp.ones_like(n))
    last = lax.fori_loop(0, LEARNING_STEPS, step, start)
    return worth(last.strength, last)


def is_proper(prior: Natural) -> Array:
    """Whether each slot's Normal-Wishart part integrates, so that an empty component is legal."""
    factor = inverse_root(prior.moments, prior.n_features)
    return jnp.isfinite(factor).all((1, 2)) & (prior.shapes > -1)


def _fewest_rows(prior: Natural) -> Array | int:
    """The rows that give a slot a covariance of its own, or its part of a tied one."""
    if prior.structure is None:
        return prior.n_features + 1
    constrained = prior.structure.tied | prior.structure.diagonal
    return jnp.where(constrained, 2, prior.n_features + 1).astype(prior.shapes.dtype)


def least_count(prior: Natural) -> Array:
    """The rows that each slot must keep for its posterior to be proper and have a mode."""
    improper = jnp.maximum(_fewest_rows(prior), jnp.floor(-prior.copies * prior.shapes) + 1)
    return jnp.where((prior.copies > 0) & ~is_proper(prior), improper, 0)


def regular_count(prior: Natural, data: Data, n_components: Array) -> Array:
    """The rows that the search and the test ask of each slot: none under a proper prior.

    Under an improper one, a few nearly collinear rows make a peak that means nothing.
    """
    fewest = _fewest_rows(prior)
    rows = jnp.clip(data.n_rows // (2 * n_components), fewest, 4 * fewest)
    return jnp.where(is_proper(prior), 0, rows)


def is_valid(prior: Natural) -> Array:
    """Whether the parameters are finite and within their ranges."""
    moments = unpacked(prior.moments, prior.n_features)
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
