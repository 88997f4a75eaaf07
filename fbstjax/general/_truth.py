"""The truth function, and the conjunction of hypotheses (Borges and Stern)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax._errors import InputError
from fbstjax.core._evalue import e_value
from fbstjax.core._status import Status, first_failure


def truth_function(result: Any, log_v: ArrayLike) -> Array:
    """W(v): the posterior probability that the surprise is at most v, at each `log_v`.

    W(f*) is the result's `support`. `result` is any result that has `log_f_draws`.
    """
    ranked = jnp.sort(jnp.ravel(jnp.asarray(result.log_f_draws)))
    log_v = jnp.asarray(log_v, ranked.dtype)
    share = jnp.searchsorted(ranked, log_v, side="right").astype(ranked.dtype) / len(ranked)
    return jnp.where(jnp.isnan(log_v + ranked[-1]), jnp.nan, share)


class Conjunction(NamedTuple):
    """The e-value of "all the hypotheses hold". The fields are those of `Evidence`."""

    against: Array
    support: Array
    mcse: Array
    ess: Array
    rhat: Array
    log_f_star: Array
    log_f_hat: Array
    log_f_draws: Array
    status: Array


def conjunction(*results: Any) -> Conjunction:
    """The e-value of H₁ and H₂ and …, each tested in its own independent model.

    Surprises multiply, so the joint truth function is the Mellin convolution of the parts'. It is
    estimated by pairing their draws, as many as the shortest run has.
    """
    if not results or not all(hasattr(result, "log_f_draws") for result in results):
        raise InputError("conjunction takes results of evidence or decide, as separate arguments")
    n_chains, n_draws = (
        min(result.log_f_draws.shape[axis] for result in results) for axis in (0, 1)
    )
    # Shifting each run in time keeps runs independent even if they were made from one key.
    draws = jnp.stack(
        [
            jnp.roll(
                result.log_f_draws[:n_chains, :n_draws] - result.log_f_star,
                k * n_draws // len(results),
                1,
            )
            for k, result in enumerate(results)
        ]
    ).sum(0)
    status = first_failure(
        *(
            (~jnp.isnan(result.against), jnp.maximum(result.status, Status.NON_FINITE))
            for result in results
        )
    )
    value = e_value(draws, jnp.where(status == Status.OK, 0, jnp.nan))
    star, hat = (
        jnp.asarray(sum(getattr(r, name) for r in results)) for name in ("log_f_star", "log_f_hat")
    )
    return Conjunction(
        value.against, 1 - value.against, *value[1:], star, hat, draws + star, status
    )
