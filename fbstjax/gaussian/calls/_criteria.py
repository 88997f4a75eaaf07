"""Information criteria, all on the scale where lower is better."""

import math
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from fbstjax.core._compose import composable
from fbstjax.gaussian.calls._density import log_joint
from fbstjax.gaussian.model._arguments import refuse_models
from fbstjax.gaussian.model._covariance import check_covariance, n_parameters
from fbstjax.gaussian.model._data import as_matrix
from fbstjax.gaussian.model._types import Mixture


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


def information_criteria(mixture: Mixture, x: ArrayLike, *, covariance: str = "full") -> Criteria:
    """AIC, AIC3, BIC and ICL of a fit, which should be a maximum of the likelihood.

    `covariance` names the fit's structure, which sets its number of parameters.
    """
    refuse_models("information_criteria", mixture)
    return _criteria(mixture, as_matrix(x), check_covariance(covariance))


@composable
@jax.jit(static_argnums=2)
def _criteria(mixture: Mixture, x: Array, covariance: str) -> Criteria:
    joint = log_joint(mixture, x)
    size = n_parameters(joint.shape[1], x.shape[1], covariance)
    return penalised(jax.nn.logsumexp(joint, axis=1).sum(), joint.max(1).sum(), size, len(x))


def penalised(fit: Any, labelled: Any, size: int, n: float) -> Criteria:
    """The criteria from the log-likelihoods of n rows, without and with their best labels."""
    penalty = size * math.log(n)
    return Criteria(
        fit, 2 * size - 2 * fit, 3 * size - 2 * fit, penalty - 2 * fit, penalty - 2 * labelled
    )
