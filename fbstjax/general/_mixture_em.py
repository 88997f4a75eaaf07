"""EM for mixtures of any components, with a numerical M-step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import InputError, check_sizes
from fbstjax.core._lbfgs import maximize
from fbstjax.core._status import Status, first_failure
from fbstjax.general._domains import flatten

M_STEPS = 20


class MixtureFit(NamedTuple):
    """A fitted mixture of general components.

    Attributes:
        weights: Shape (m,).
        parameters: Each component's, as they were given.
        responsibilities: Shape (n, m).
        log_likelihood: At the fit.
        n_steps: EM steps taken.
        status: `OK`, `NOT_CONVERGED`, `NON_FINITE`, or `COLLAPSED` onto a singularity.
    """

    weights: Array
    parameters: tuple[Any, ...]
    responsibilities: Array
    log_likelihood: Array
    n_steps: Array
    status: Array


def mixture_em(
    log_densities: Sequence[Callable[[Any, Array], Array]],
    parameters: Sequence[Any],
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    domain: Any = None,
    log_prior: Callable[[tuple[Any, ...]], Array] | None = None,
    max_steps: int = 1000,
    tolerance: float = 1e-8,
) -> MixtureFit:
    """Climb to a local maximum of Σ_j log Σ_k w_k f_k(x_j | θ_k) + log prior(θ).

    Each M-step takes L-BFGS steps that never lower its objective, so no EM step lowers this one.

    Args:
        log_densities: For each component, (θ_k, x) ↦ the log density of every row, shape (n,).
        parameters: For each component, the pytree θ_k to start from.
        x: The data, with rows along its first axis.
        weights: The starting weights; equal by default.
        domain: As in `evidence`: one `Domain` for all leaves, or a tree for each component.
        log_prior: A function of the tuple of all θ_k. Flat by default.
        max_steps: The most EM steps.
        tolerance: Stop when a step gains less than this, or than rounding.
    """
    check_sizes(max_steps=(max_steps, 1))
    m, rows = len(log_densities), jnp.asarray(x)
    dtype = jnp.result_type(rows, float)
    initial = jnp.full(m, 1 / max(m, 1), dtype) if weights is None else jnp.asarray(weights, dtype)
    if m == 0 or len(parameters) != m or initial.shape != (m,):
        raise InputError(
            f"got {m} log densities, {len(parameters)} sets of parameters and {initial.size} "
            "weights; each component needs one of each"
        )
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tuple(parameters))
    to_vector, to_parameters = flatten(tuple(domain) if isinstance(domain, list) else domain, start)

    def terms(vector: Array) -> tuple[Array, Array]:
        thetas = to_parameters(vector)
        columns = [f(theta, rows) for f, theta in zip(log_densities, thetas, strict=True)]
        if wrong := {jnp.shape(column) for column in columns} - {rows.shape[:1]}:
            raise InputError(
                f"each log density must return shape {rows.shape[:1]}, not {wrong.pop()}"
            )
        prior = 0 if log_prior is None else log_prior(thetas)
        return jnp.stack(columns, axis=1).astype(dtype), jnp.asarray(prior, dtype)

    def expect(vector: Array, weights: Array) -> tuple[Array, Array, Array]:
        densities, prior = terms(vector)
        joint = jnp.log(weights)[None] + densities
        return jax.nn.softmax(joint, axis=1), jax.nn.logsumexp(joint, axis=1).sum(), prior

    def step(carry: tuple) -> tuple:
        vector, weights, _, _, count = carry
        shares, log_likelihood, prior = expect(vector, weights)

        def expected(vector: Array) -> Array:
            densities, prior = terms(vector)
            return ((shares * jnp.where(shares > 0, densities, 0)).sum() + prior) / len(rows)

        top, weights = maximize(expected, vector, M_STEPS, 1e-10), shares.mean(0)
        value = sum(expect(top.point, weights)[1:])
        floor = jnp.maximum(tolerance, 4 * jnp.finfo(dtype).eps * jnp.abs(value))
        return top.point, weights, value - log_likelihood - prior > floor, top.slope, count + 1

    first = (
        to_vector(start),
        initial / initial.sum(),
        jnp.ones((), bool),
        jnp.zeros((), dtype),
        jnp.int32(0),
    )
    vector, fitted, rising, slope, count = lax.while_loop(
        lambda c: c[2] & (c[4] < max_steps), step, first
    )
    shares, log_likelihood, _ = expect(vector, fitted)
    status = first_failure(
        (jnp.isfinite(log_likelihood + slope), Status.NON_FINITE),
        (~rising, Status.NOT_CONVERGED),
        (slope < 1, Status.COLLAPSED),
    )
    return MixtureFit(fitted, to_parameters(vector), shares, log_likelihood, count, status)
