"""From the engine's fits to mixtures in the user's units."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax.core._compile import light_program
from fbstjax.core._flow import Flow, at
from fbstjax.engine._em import Mode
from fbstjax.engine._problem import Form
from fbstjax.engine._search import twin_sources
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian._problem import GaussianProblem
from fbstjax.gaussian.model._conjugate import Natural
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._types import Mixture, Model, Prior
from fbstjax.gaussian.model._units import log_offset, to_mixture, to_prior


@light_program
def _mixtures(
    statistics: Array, copies: Array, data: Data, prior: Natural
) -> tuple[Mixture, Prior, Array]:
    def one(statistics: Array, copies: Array) -> Mixture:
        fit = to_mixture(GAUSSIAN.mode(prior._replace(copies=copies), statistics), data.frame)
        if prior.structure is not None:
            kept = ~prior.structure.diagonal | np.eye(data.n_features, dtype=bool)
            fit = fit._replace(covariances=fit.covariances * kept[None])
        place = jnp.where(fit.weights * data.n_rows > 1e-3, fit.means[:, 0], jnp.inf)
        order = jnp.argsort(place, stable=True)
        order = jnp.where(copies.max() > 1, order[twin_sources(copies[order])], order)
        fit = fit._replace(weights=fit.weights / jnp.maximum(copies, 1))
        return Mixture(*(field[order] for field in fit))

    return jax.vmap(one)(statistics, copies), to_prior(prior, data.frame), log_offset(data, prior)


def mixtures_of(
    flow: Flow, fits: Sequence[Mode], data: Data, prior: Natural
) -> tuple[list[Mixture], Prior, Array]:
    """Each fit by rising mean in the first column, with any twin and then the unused slots last.

    Also the prior, and what turns a whitened log f into the user's units.
    """
    stacks = (flow.xp.stack([fit[i] for fit in fits]) for i in range(2))
    mixtures, user_prior, offset = flow.get(_mixtures(*stacks, data, prior))
    return [at(mixtures, i) for i in range(len(fits))], user_prior, offset


def model_of(problem: GaussianProblem, form: Form, mixture: Mixture) -> Model:
    tails = at(problem.flow.xp.asarray(problem.menu.tails, problem.dtype), form.variant[1])
    return Model(mixture, *problem.flow.get(problem.view(form).scale), tails)
