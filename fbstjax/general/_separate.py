"""Separate hypotheses: candidate families as one mixture with a shared mean and variance.

The prior is uniform on the weights and wide on the mean and variance. It is also the reference
density, so the surprise is the likelihood and no e-value depends on the parametrisation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import InputError, check_sizes, import_extra
from fbstjax.core._evalue import MIN_DRAWS, e_value
from fbstjax.core._lbfgs import maximize
from fbstjax.core._status import Status, first_failure
from fbstjax.general._domains import simplex
from fbstjax.general._families import BUILT_IN, Family

PRIOR_SD = 3.0
"""Of the mean, in sample deviations, and of the log deviation, about the sample's values."""
WARM_UP = 400


class FamilyEvidence(NamedTuple):
    """The tests of each of K families. Arrays of shape (K,) follow the order of the families.

    Attributes:
        against_alone: The evidence against w_k = 1, that family k alone made the data.
        against_absent: The evidence against w_k = 0, that it had no part.
        mcse_alone: The Monte Carlo error of the first.
        mcse_absent: That of the second.
        log_likelihood: The maximum for each family alone.
        weights: Posterior draws, shape (chains, draws, K).
        mean: Draws of the shared mean, shape (chains, draws).
        variance: Draws of the shared variance.
        rhat: Split R-hat of the log-likelihood.
        divergent: The share of NUTS transitions that diverged.
        status: A `Status` code. Unless it is `OK`, the e-values are NaN.
    """

    against_alone: Array
    against_absent: Array
    mcse_alone: Array
    mcse_absent: Array
    log_likelihood: Array
    weights: Array
    mean: Array
    variance: Array
    rhat: Array
    divergent: Array
    status: Array


def separate_families(
    key: Array,
    x: ArrayLike,
    families: Sequence[Family] = tuple(BUILT_IN.values()),
    *,
    n_chains: int = 4,
    n_draws: int = 500,
) -> FamilyEvidence:
    """Test w_k = 1 and w_k = 0 in Σ_k w_k f_k(x | mean, variance). Needs the `blackjax` extra.

    Args:
        key: A PRNG key.
        x: A sample, shape (n,).
        families: Two or more functions (x, mean, variance) ↦ log density of each x. By default
            `log_normal`, `gamma` and `weibull`. Static.
        n_chains: NUTS chains, which share one warm-up.
        n_draws: Draws kept per chain.
    """
    import_extra("blackjax", "blackjax", "The test between families")
    check_sizes(n_chains=(n_chains, 1), n_draws=(n_draws, MIN_DRAWS))
    x = jnp.asarray(x)
    if x.ndim != 1 or len(families) < 2 or not all(map(callable, families)):
        raise InputError(
            "the test between families needs x of shape (n,) and at least two functions"
        )
    return _separate(key, x.astype(jnp.result_type(x, float)), tuple(families), n_chains, n_draws)


def _moments(z: Array, x: Array) -> tuple[Array, Array]:
    """The mean and variance at coordinates that have about unit posterior spread."""
    centre, spread, (shift, stretch) = x.mean(), x.std(), z / np.sqrt(len(x)).item()
    # Positive data keeps its mean positive, and moves its deviation with it.
    positive = x.min() > 0
    growth = jnp.exp(jnp.where(positive, shift * spread / jnp.where(positive, centre, 1), 0))
    mean = jnp.where(positive, centre * growth, centre + shift * spread)
    return mean, jnp.square(spread * growth * jnp.exp(stretch))


def _nuts(key: Array, log_density: Callable, start: Array, n_chains: int, n_draws: int) -> tuple:
    import blackjax

    warm_key, run_key = jax.random.split(key)
    adapt = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.85)
    (_, tuned), history = adapt.run(warm_key, start, WARM_UP)
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state: Any, key: Array) -> tuple:
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    def chain(inputs: tuple[Array, Array]) -> tuple:
        return lax.scan(step, nuts.init(inputs[1]), jax.random.split(inputs[0], n_draws))[1]

    # One after another: vmapped NUTS chains would all wait for the longest trajectory.
    starts = history.state.position[np.linspace(WARM_UP // 2, WARM_UP - 1, n_chains).astype(int)]
    return lax.map(chain, (jax.random.split(run_key, n_chains), starts))


@jax.jit(static_argnums=(2, 3, 4))
def _separate(
    key: Array, x: Array, families: tuple[Family, ...], n_chains: int, n_draws: int
) -> FamilyEvidence:
    size = len(families)

    def log_likelihood(z: Array, weights: Array) -> Array:
        densities = jnp.stack([family(x, *_moments(z, x)) for family in families])
        # Weights enter as factors, not logs, so that a zero has a finite gradient.
        top = lax.stop_gradient(jnp.where(weights[:, None] > 0, densities, -jnp.inf).max(0))
        odds = jnp.exp(jnp.minimum(densities - top[None], 60))
        return (top + jnp.log((weights[:, None] * odds).sum(0))).sum()

    def log_weights(position: Array) -> Array:
        return jax.nn.log_softmax(
            jnp.pad(position[..., 2:], [(0, 0)] * (position.ndim - 1) + [(0, 1)])
        )

    def log_posterior(position: Array) -> Array:
        prior = -jnp.square(position[:2] / PRIOR_SD).sum() / (2 * len(x))
        jacobian = log_weights(position).sum()
        return log_likelihood(position[:2], jnp.exp(log_weights(position))) + prior + jacobian

    with jax.default_matmul_precision("highest"):  # BlackJAX does not ask for it.
        start = jnp.zeros(size + 1, x.dtype)
        positions, divergent = _nuts(key, log_posterior, start, n_chains, n_draws)
    flat = positions.reshape(-1, size + 1)
    weights = jnp.exp(log_weights(flat))
    surprise = lax.map(lambda pair: log_likelihood(*pair), (flat[:, :2], weights), batch_size=50)

    def peak(members: Array) -> tuple[Array, Array]:
        """The maximum over the face of the simplex that has only these families."""
        top = maximize(
            lambda v: log_likelihood(v[:2], simplex.constrain(members * v[2:])),
            jnp.concatenate([flat[surprise.argmax(), :2], members]),
            500,
            1e-6,
        )
        return top.value, top.slope

    alone = jnp.eye(size, dtype=x.dtype)
    peaks, slopes = jax.vmap(peak)(jnp.concatenate([alone, 1 - alone]))
    status = first_failure(
        (jnp.isfinite(surprise).all() & ~jnp.isnan(peaks).any(), Status.NON_FINITE),
        # A family that gives some row no density has no peak, and all the evidence against it.
        (((slopes < 0.2) | (peaks == -jnp.inf)).all(), Status.NOT_CONVERGED),
    )
    thresholds = jnp.where(status == Status.OK, peaks, jnp.nan)
    value = jax.vmap(e_value, (None, 0))(surprise.reshape(n_chains, n_draws), thresholds)
    mean, variance = jax.vmap(_moments, (0, None))(flat[:, :2], x)
    return FamilyEvidence(
        value.against[:size],
        value.against[size:],
        value.mcse[:size],
        value.mcse[size:],
        peaks[:size],
        weights.reshape(n_chains, n_draws, size),
        mean.reshape(n_chains, n_draws),
        variance.reshape(n_chains, n_draws),
        value.rhat[0],
        divergent.mean(dtype=x.dtype),
        status,
    )
