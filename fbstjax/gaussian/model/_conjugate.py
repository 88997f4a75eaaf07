"""The conjugate update of the Dirichlet-Normal-Wishart model: its mode, draws and densities.

The sufficient statistics of a component are its moments Σ_j z_j [1, x_j][1, x_j]ᵀ, shape (m, K) for
a mixture, in whitened coordinates. The prior is the same for imaginary rows, so the update is a
sum and never divides by a count. One inverse Cholesky factor of that sum holds n̈, ü and S̈.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax.core._linalg import diagonal, order_of, pack, padded, small_dot
from fbstjax.core._variates import CANDIDATES, Noise, log_gamma, make_noise
from fbstjax.engine._family import counts_of
from fbstjax.gaussian.model._covariance import (
    Pool,
    Structure,
    bartlett_degrees,
    project,
    share_bartlett,
)
from fbstjax.gaussian.model._moments import inverse_root, moments_of, only_squares, pairs


class Natural(NamedTuple):
    """A prior or a posterior for m slots, in the form in which evidence adds up.

    `copies` says how many components share a slot: 1 as a rule, 2 for the doubled pair of the
    hypothesis and 0 for an unused slot. One compiled program thus fits m − 1 components, the
    doubled model and m components.
    """

    counts: Array  # (m,) ẏ − 1
    shapes: Array  # (m,) ė − d
    moments: Array  # (m, K) [[ṅ, ṅu̇ᵀ], [ṅu̇, Ṡ + ṅu̇u̇ᵀ]], packed
    copies: Array  # (m,)
    structure: Structure | None = None  # None for full covariances

    @property
    def n_features(self) -> int:
        if self.structure is None:
            return order_of(self.moments.shape[-1]) - 1
        return self.structure.read.shape[-1]

    @property
    def squares_only(self) -> bool:
        return only_squares(self.n_features, self.moments.shape[-1])


class Components(NamedTuple):
    """Mixture parameters. A component is the map [−Wb, W] that whitens it, with R = WᵀW."""

    log_weights: Array  # (m,)
    maps: Array  # (m, d, d + 1), with W lower triangular

    @property
    def log_roots(self) -> Array:
        """½ log|R| for each component."""
        return jnp.log(diagonal(self.maps[..., 1:])).sum(-1)


def update(prior: Natural, statistics: Array, others: Pool | None = None) -> Natural:
    """The conjugate update, for hard or soft statistics, within the prior's structure."""
    counts, copies = counts_of(statistics), prior.copies
    # Unused slots get any proper distribution, so that no NaN arises in them.
    used = copies > 0
    sums = moments_of(statistics, prior.moments.shape[1])
    unit = np.equal(*pairs(prior.n_features, sums.shape[1])).astype(sums.dtype)
    shapes = jnp.where(used, copies * prior.shapes + counts, 1)
    moments = jnp.where(used[:, None], copies[:, None] * prior.moments + sums, unit[None])
    if prior.structure is not None:
        moments, shapes = project(prior.structure, moments, shapes, used, others)
    return prior._replace(
        counts=jnp.where(used, copies * prior.counts + counts, 0), shapes=shapes, moments=moments
    )


def mode(posterior: Natural) -> Components:
    """The M-step: w ∝ ÿ − 1, b = ü and R⁻¹ = S̈ / (ë − d)."""
    factor = inverse_root(posterior.moments, posterior.n_features)
    maps = jnp.sqrt(posterior.shapes)[:, None, None] * factor[:, 1:]
    return Components(jnp.log(posterior.counts / posterior.counts.sum()), maps)


def _noise_layers(prior: Natural) -> tuple[int, int]:
    """The (m, d + 1) arrays of normals and of log-uniforms that one `draw` consumes."""
    return CANDIDATES + (1 if prior.squares_only else prior.n_features), CANDIDATES + 1


def draw_noise(key: Array, n_draws: int, prior: Natural) -> Noise:
    """Noise for `n_draws` draws: a flat row each, of a length that vectorises."""
    layer = prior.counts.shape[0] * (prior.n_features + 1)
    normals, uniforms = ((n_draws, padded(k * layer)) for k in _noise_layers(prior))
    return make_noise(key, normals, uniforms)


def draw(key: Array, posterior: Natural, noise: Noise) -> Components:
    """Draw w ~ Dirichlet(ÿ), R ~ Wishart(ë, S̈⁻¹) and b ~ N(ü, (n̈R)⁻¹).

    With Bartlett's lower triangular B and a standard normal z, the new map is [z, B]·G.
    """
    m, d, used = posterior.counts.shape[0], posterior.n_features, posterior.copies > 0
    normal, log_uniform = (
        flat[: k * m * (d + 1)].reshape(k, m, d + 1).astype(posterior.counts.dtype)
        for flat, k in zip(noise, _noise_layers(posterior), strict=True)
    )
    degrees = bartlett_degrees(posterior.structure, posterior.shapes, used, d)
    shapes = jnp.concatenate([posterior.counts[:, None] + 1, degrees / 2], axis=1)
    log_gammas = log_gamma(key, shapes, Noise(normal[-CANDIDATES:], log_uniform))

    chi, free = 2**0.5 * jnp.exp(log_gammas[:, 1:] / 2), normal[:-CANDIDATES]
    free = free[0, :, 1:, None] if posterior.squares_only else free.reshape(m, d, d + 1)
    z = below = free
    if posterior.structure is not None:
        chi, below = share_bartlett(posterior.structure, chi, free)
    factor = inverse_root(posterior.moments, d)
    if posterior.squares_only:
        maps = z * factor[:, :1] + chi[..., None] * factor[:, 1:]
    else:
        row, column = np.arange(d)[None, :, None], np.arange(d + 1)[None, None, :]
        bartlett = jnp.where(column <= row, below, jnp.where(column == row + 1, chi[..., None], 0))
        maps = small_dot(jnp.where(column == 0, z, bartlett), factor)
    log_weights = jnp.where(used, log_gammas[:, 0], -jnp.inf)
    log_weights = log_weights - log_weights.max()
    return Components(log_weights - jnp.log(jnp.exp(log_weights).sum()), maps)


def quadratic_terms(components: Components, size: int) -> Array:
    """The coefficients of −½ (x − b)ᵀ R (x − b) on `size` features."""
    maps = components.maps
    d = maps.shape[-2]
    if only_squares(d, size):
        shifts, scales = maps[..., 0], diagonal(maps[..., 1:])
        constant = jnp.square(shifts).sum(1, keepdims=True)
        return -jnp.concatenate([constant, 2 * shifts * scales, scales * scales], axis=1) / 2
    halves = (np.eye(d + 1) / 2 - 1).astype(maps.dtype)
    return pack(small_dot(maps.swapaxes(-1, -2), maps) * halves[None])


def log_heights(components: Components) -> Array:
    """log w_k N(b_k | b_k, R_k)."""
    d = components.maps.shape[1]
    # A finite floor, since −inf times the zero of a padding row would be NaN.
    log_weights = jnp.maximum(components.log_weights, -1e30)
    return log_weights + components.log_roots - d * float(np.log(2 * np.pi)) / 2


def coefficients(components: Components, size: int) -> Array:
    """The (m, K) matrix whose product with Φ is log w_k N(x | b_k, R_k)."""
    first = np.arange(size)[None] == 0
    return quadratic_terms(components, size) + jnp.where(first, log_heights(components)[:, None], 0)


def log_component_priors(components: Components, prior: Natural) -> Array:
    """g(b_k, R_k) for each slot."""
    quadratic = quadratic_terms(components, prior.moments.shape[1])
    return prior.shapes * components.log_roots + (quadratic * prior.moments).sum(1)


def rounding_error(components: Components) -> Array:
    """Roughly the error in each component's log density, per row, from cancellation in Φ."""
    return jnp.finfo(components.maps.dtype).eps * jnp.square(components.maps).sum((1, 2))
