"""Information criteria, all on the scale where lower is better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax.mixture.fbst._evidence import n_parameters
from fbstjax.mixture.model._data import as_matrix
from fbstjax.mixture.model._density import log_joint
from fbstjax.mixture.model._types import Mixture


class Criteria(NamedTuple):
    """−2 log-likelihood plus a penalty on the κ parameters. Lower is better.

    Attributes:
        log_likelihood: Higher is better.
        aic: Penalty 2κ.
        aic3: Penalty 3κ.
        bic: Penalty κ log n.
        icl: BIC with the likelihood of the rows and their most probable labels.
    """

    log_likelihood: Array
    aic: Array
    aic3: Array
    bic: Array
    icl: Array


def information_criteria(mixture: Mixture, x: ArrayLike) -> Criteria:
    """AIC, AIC3, BIC and ICL of a fit, which should be a maximum of the likelihood."""
    return _criteria(mixture, as_matrix(x))


@jax.jit
def _criteria(mixture: Mixture, x: Array) -> Criteria:
    joint = log_joint(mixture, x)
    size = n_parameters(joint.shape[1], x.shape[1])
    fit = jax.nn.logsumexp(joint, axis=1).sum()
    penalty = size * jnp.log(jnp.asarray(x.shape[0], x.dtype))
    return Criteria(
        fit,
        2 * size - 2 * fit,
        3 * size - 2 * fit,
        penalty - 2 * fit,
        penalty - 2 * joint.max(1).sum(),
    )
