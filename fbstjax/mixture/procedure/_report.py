"""From the search to fits that can be reported: converge, and leave the whitened coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax.core._compile import light_program
from fbstjax.core._flow import at
from fbstjax.core._status import Status
from fbstjax.mixture.fbst._hypothesis import twin_sources
from fbstjax.mixture.model._conjugate import Natural, mode, update
from fbstjax.mixture.model._data import Data, block_width
from fbstjax.mixture.model._types import Mixture, Model, Prior
from fbstjax.mixture.model._units import log_offset, to_mixture, to_prior
from fbstjax.mixture.procedure._problem import Form, Problem
from fbstjax.mixture.procedure._search import Found
from fbstjax.mixture.search._step import Maxima, Pair, maximise

FINAL_STEPS = 1000


class Report(NamedTuple):
    """A test's fits on the fitted scale, with their unused slots last."""

    sides: Maxima
    null_fit: Mixture
    tied_fit: Mixture
    fit: Mixture
    prior: Prior
    offset: Any  # what turns a whitened log f into the user's units
    status: Any


def converge(problem: Problem, starts: Pair, data: Data, prior: Natural, steps: int) -> Maxima:
    large = block_width(problem.n_rows) > block_width(1)
    tolerance = 1e-6 * (problem.n_rows if large else 1)
    effort = problem.effort()._replace(tolerance=tolerance, max_steps=steps, patience=np.inf)
    return problem.flow.get(maximise(starts, data, prior, effort))


@light_program
def mixtures_of(fits: Pair, data: Data, prior: Natural) -> tuple[Mixture, Prior, Array]:
    """Each fit by rising mean in the first column, with any twin last. Also the prior."""

    def one(statistics: Array, copies: Array) -> Mixture:
        assert prior.structure is not None
        fit = to_mixture(mode(update(prior._replace(copies=copies), statistics)), data.frame)
        kept = ~prior.structure.diagonal | np.eye(data.n_features, dtype=bool)
        place = jnp.where(fit.weights * data.n_rows > 1e-3, fit.means[:, 0], jnp.inf)
        order = jnp.argsort(place, stable=True)
        order = jnp.where(copies.max() > 1, order[twin_sources(copies[order])], order)
        weights = fit.weights / jnp.maximum(copies, 1)
        return Mixture(weights[order], fit.means[order], (fit.covariances * kept[None])[order])

    return jax.vmap(one)(*fits), to_prior(prior, data.frame), log_offset(data, prior)


def report(problem: Problem, found: Found, rejected: Any, steps: int = FINAL_STEPS) -> Report:
    """`rejected` says which fit will be used, and so must have converged."""
    flow, xp = problem.flow, problem.flow.xp
    data, prior = problem.under(found.form, found.step.prior)
    sides = converge(problem, found.step.sides.ends, data, prior, steps)
    start = problem.starts(found.m - 1, sides.ends.statistics[0])
    null = converge(problem, start, data, prior, steps)
    three = Pair(*(xp.concatenate([a[:1], b]) for a, b in zip(null.ends, sides.ends, strict=True)))
    fits, user_prior, offset = flow.get(mixtures_of(three, data, prior))
    sound = xp.isfinite(sides.values).all() & xp.isfinite(null.values[0])
    sound &= sides.precise.all() & null.precise[0]
    converged = xp.where(rejected, sides.converged[1], null.converged[0])
    status = xp.where(converged, Status.OK.value, Status.NOT_CONVERGED.value)
    status = xp.where(sound, status, Status.PRECISION_LOSS.value).astype(np.int32)
    return Report(sides, at(fits, 0), at(fits, 1), at(fits, 2), user_prior, offset, status)


def model_of(problem: Problem, form: Form, mixture: Mixture) -> Model:
    scale = problem.flow.get(problem.flow.pick(form.scale, [view.scale for view in problem.views]))
    tails = problem.flow.xp.asarray(problem.menu.tails, problem.dtype)[form.tails]
    return Model(mixture, *scale, tails)
