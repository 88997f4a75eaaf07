"""Everything specific to the Dirichlet-Normal-Wishart model, in whitened coordinates.

The sufficient statistics of a component are its packed moment matrix Σ_j z_j [1, x_j][1, x_j]ᵀ,
shape (m, K) for a mixture. The prior is the same matrix for imaginary rows, so the conjugate
update is a sum and never divides by a count. One inverse Cholesky factor of that sum holds n̈, ü
and S̈ together:

    G = [[n̈^(-1/2), 0], [-C ü, C]]      with CᵀC = S̈⁻¹
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from fbstjax.core._linalg import (
    diagonal,
    inverse_cholesky,
    order_of,
    pack,
    padded,
    small_dot,
    unpack,
)
from fbstjax.core._variates import CANDIDATES, Noise, log_gamma, make_noise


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


class Components(NamedTuple):
    """Mixture parameters. A component is the map [−Wb, W] that whitens it, with R = WᵀW."""

    log_weights: Array  # (m,)
    maps: Array  # (m, d, d + 1), with W lower triangular

    @property
    def log_roots(self) -> Array:
        """½ log|R| for each component."""
        return jnp.log(diagonal(self.maps[..., 1:])).sum(-1)


def moment_matrix(count: Array, mean: Array, scatter: Array) -> Array:
    """Packed moments of `count` rows with this mean, and this scatter about it."""
    lifted = jnp.concatenate([jnp.ones_like(mean[..., :1]), mean], axis=-1)
    outer = count[..., None, None] * lifted[..., :, None] * lifted[..., None, :]
    return pack(outer + jnp.pad(scatter, [(0, 0)] * (scatter.ndim - 2) + [(1, 0), (1, 0)]))


def with_size(prior: Natural, n_components: Array | int) -> Natural:
    """The prior with its first `n_components` slots in use."""
    slots = jnp.arange(prior.copies.shape[0])
    return prior._replace(copies=(slots < n_components).astype(prior.counts.dtype))


def update(prior: Natural, statistics: Array) -> Natural:
    """The conjugate update, for hard or soft statistics."""
    counts, copies = statistics[:, 0], prior.copies
    d = order_of(statistics.shape[1]) - 1
    posterior = Natural(
        copies * prior.counts + counts,
        copies * prior.shapes + counts,
        copies[:, None] * prior.moments + statistics,
        copies,
    )
    # Unused slots get any proper distribution, so that no NaN arises in them.
    used = copies > 0
    unit = jnp.asarray(np.equal(*np.triu_indices(d + 1)), statistics.dtype)
    return Natural(
        jnp.where(used, posterior.counts, 0),
        jnp.where(used, posterior.shapes, 1),
        jnp.where(used[:, None], posterior.moments, unit[None]),
        copies,
    )


def mode(posterior: Natural) -> Components:
    """The M-step: w ∝ ÿ − 1, b = ü and R⁻¹ = S̈ / (ë − d)."""
    factor = inverse_cholesky(unpack(posterior.moments))
    maps = jnp.sqrt(posterior.shapes)[:, None, None] * factor[:, 1:]
    return Components(jnp.log(posterior.counts / posterior.counts.sum()), maps)


def _noise_layers(d: int) -> tuple[int, int]:
    """The (m, d + 1) arrays of normals and of log-uniforms that one `draw` consumes."""
    return CANDIDATES + d, CANDIDATES + 1


def draw_noise(key: Array, n_draws: int, prior: Natural) -> Noise:
    """Noise for `n_draws` draws: a flat row each, of a length that vectorises."""
    m, size = prior.counts.shape[0], order_of(prior.moments.shape[1])
    return make_noise(key, *((n_draws, padded(k * m * size)) for k in _noise_layers(size - 1)))


def draw(key: Array, posterior: Natural, noise: Noise) -> Components:
    """Draw w ~ Dirichlet(ÿ), R ~ Wishart(ë, S̈⁻¹) and b ~ N(ü, (n̈R)⁻¹).

    With Bartlett's lower triangular B and a standard normal z, the new map is [z, B]·G.
    """
    m, d = posterior.counts.shape[0], order_of(posterior.moments.shape[1]) - 1
    normal, log_uniform = (
        flat[: k * m * (d + 1)].reshape(k, m, d + 1).astype(posterior.counts.dtype)
        for flat, k in zip(noise, _noise_layers(d), strict=True)
    )
    row, column = np.arange(d)[None, :, None], np.arange(d + 1)[None, None, :]
    # Row i of B has ë − d + 1 + i degrees of freedom on its diagonal.
    degrees = posterior.shapes[:, None] + np.arange(d + 1, dtype=posterior.shapes.dtype)[None]
    shapes = jnp.where(column[0] == 0, posterior.counts[:, None] + 1, degrees / 2)
    log_gammas = log_gamma(key, shapes, Noise(normal[d:], log_uniform))

    chi = 2**0.5 * jnp.exp(log_gammas[:, 1:, None] / 2)
    bartlett = jnp.where(
        column <= row, normal[:d].reshape(m, d, d + 1), jnp.where(column == row + 1, chi, 0)
    )
    maps = small_dot(bartlett, inverse_cholesky(unpack(posterior.moments)))
    log_weights = jnp.where(posterior.copies > 0, log_gammas[:, 0], -jnp.inf)
    log_weights = log_weights - log_weights.max()
    return Components(log_weights - jnp.log(jnp.exp(log_weights).sum()), maps)


def _quadratic(components: Components) -> Array:
    """Coefficients of −½ (x − b)ᵀ R (x − b) on Φ."""
    maps = components.maps
    size = maps.shape[-1]
    halves = (np.eye(size) / 2 - 1).astype(maps.dtype)
    return pack(small_dot(maps.swapaxes(-1, -2), maps) * halves[None])


def coefficients(components: Components) -> Array:
    """The (m, K) matrix whose product with Φ is log w_k N(x | b_k, R_k)."""
    quadratic = _quadratic(components)
    d = components.maps.shape[1]
    # A finite floor, since −inf times the zero of a padding row would be NaN.
    log_weights = jnp.maximum(components.log_weights, -1e30)
    constant = log_weights + components.log_roots - d * float(np.log(2 * np.pi)) / 2
    first = np.arange(quadratic.shape[1])[None] == 0
    return quadratic + jnp.where(first, constant[:, None], 0)


def log_prior(components: Components, prior: Natural) -> Array:
    """Σ_k (ẏ−1) log w_k + g(b_k, R_k). A doubled slot counts twice and splits its weight evenly."""
    g = prior.shapes * components.log_roots + (_quadratic(components) * prior.moments).sum(1)
    flat = (prior.counts == 0) | (prior.copies == 0)
    dirichlet = prior.counts * jnp.where(flat, 0, components.log_weights)
    return (prior.copies * (g + dirichlet) - prior.counts * xlogy(prior.copies, prior.copies)).sum()


def rounding_error(components: Components) -> Array:
    """Roughly the error in each component's log density, per row, from cancellation in Φ."""
    return jnp.finfo(components.maps.dtype).eps * jnp.square(components.maps).sum((1, 2))


def precise_enough(components: Components, n_rows: Array) -> Array:
    """Whether that cancellation moves log f by less than about 1."""
    return (n_rows * jnp.exp(components.log_weights) * rounding_error(components)).max() < 1
