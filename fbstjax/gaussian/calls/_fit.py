"""Point estimates in the user's units: EM, stochastic EM and the global optimiser."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax._errors import check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._compose import composable
from fbstjax.core._flow import Flow
from fbstjax.core._implicit import all_finite, gated, with_derivative
from fbstjax.core._status import Status, first_failure
from fbstjax.engine._allocation import allocate
from fbstjax.engine._em import Effort, Mode, Run, collapsed, run_em, stochastic_em
from fbstjax.engine._moves import exchange, wander
from fbstjax.engine._search import climb, reseed
from fbstjax.gaussian._classic import best_fit, thorough
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian._smooth import Observed, peak
from fbstjax.gaussian.calls._density import log_f, log_likelihood
from fbstjax.gaussian.model._arguments import Names, refuse_models, split_fixed_model, split_model
from fbstjax.gaussian.model._conjugate import Components, Natural
from fbstjax.gaussian.model._covariance import KINDS
from fbstjax.gaussian.model._data import Data, as_matrix
from fbstjax.gaussian.model._priors import FITTED_NAMES, has_mode, least_count
from fbstjax.gaussian.model._types import Mixture, Prior
from fbstjax.gaussian.model._units import log_offset, to_components, to_mixture, to_prior

REVIVALS = 3
CONVERGED = Effort(tolerance=1e-10, max_steps=2000)


class Fit(NamedTuple):
    """A point estimate.

    Attributes:
        mixture: The parameters. A weight of zero is an empty component.
        log_likelihood: At `mixture`.
        log_posterior: At `mixture`; under the "flat" prior, the log-likelihood again.
        n_steps: EM steps taken; for `find_map`, by the last polish.
        status: A `Status` code. `COLLAPSED` comes with the last sound parameters.
    """

    mixture: Mixture
    log_likelihood: Array
    log_posterior: Array
    n_steps: Array
    status: Array


def _fit(
    end: Mode,
    failed: Array,
    n_steps: ArrayLike,
    data: Data,
    prior: Natural,
    spoiled: ArrayLike = False,
) -> Fit:
    components = GAUSSIAN.mode(prior, end.statistics)
    precise = GAUSSIAN.is_precise(components, data) & jnp.logical_not(spoiled)
    status = first_failure(
        (jnp.isfinite(data.moments).all(), Status.NON_FINITE),
        (has_mode(prior), Status.INVALID_PRIOR),
        (~failed | (least_count(prior) == 0).all(), Status.COLLAPSED),
        (~failed & jnp.isfinite(end.log_f), Status.NON_FINITE),
        (precise, Status.PRECISION_LOSS),
        (end.converged, Status.NOT_CONVERGED),
    )
    return Fit(
        to_mixture(components, data.frame),
        end.log_f - GAUSSIAN.log_prior(components, prior) + log_offset(data),
        end.log_f + log_offset(data, prior),
        jnp.asarray(n_steps, jnp.int32),
        status,
    )


def _first_statistics(mixture: Mixture, data: Data, prior: Natural) -> Array:
    """The E-step at a start. A singular component under an improper prior starts empty."""
    components = to_components(mixture, data.frame, prior.squares_only)
    regular = jnp.isfinite(components.maps).all((1, 2)) | (least_count(prior) == 0)
    maps = jnp.where(regular[:, None, None], components.maps, 1)
    log_weights = jnp.where(regular, components.log_weights, -jnp.inf)
    return allocate(GAUSSIAN, Components(log_weights, maps), data)[1]


def _revive(statistics: Array, data: Data, prior: Natural, least: Array) -> Array:
    """Replace each collapsed component by an even share of all the data."""
    lost = collapsed(GAUSSIAN, GAUSSIAN.mode(prior, statistics), statistics, least)
    return jnp.where(lost[:, None], data.moments[None] / lost.shape[0], statistics)


def _converge(
    statistics: Array, data: Data, prior: Natural, effort: Effort, spoiled: ArrayLike = False
) -> Fit:
    least, tolerance = least_count(prior), jnp.asarray(effort.tolerance, statistics.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Run, Array]:
        start, steps, made = state
        left = effort._replace(tolerance=tolerance, max_steps=effort.max_steps - steps, least=least)
        run = run_em(GAUSSIAN, _revive(start, data, prior, least), data, prior, left)
        again = run.failed & (steps + run.steps < effort.max_steps) & (made < REVIVALS)
        return (run.ahead, steps + run.steps, made + 1), run, ~again

    (_, steps, _), run = Flow().until(attempt, (statistics, jnp.int32(0), jnp.int32(0)))
    return _fit(run.mode, run.failed, steps, data, prior, spoiled)


def _at_peak(model: Names, fit: Fit, inputs: tuple[Array, Prior | None]) -> Fit:
    """The same fit as a smooth function of the rows and the prior."""
    (x, custom), start = gated(all_finite(fit.mixture), inputs), lax.stop_gradient(fit.mixture)
    # A named prior follows the rows. Diagonal structures ignore its correlations.
    prior, plain = custom or _prior(None, x, model, 1), model._replace(covariance="full")
    flags, used = jnp.array(KINDS[model.covariance][:3]), jnp.ones(len(start.weights), bool)
    mixture = peak(start, Observed(x), prior, flags, used)
    return Fit(mixture, log_likelihood(mixture, x), log_f(mixture, x, custom, plain), *fit[3:])


def em(
    mixture: Mixture,
    x: ArrayLike,
    prior: str | Prior,
    *,
    max_steps: ArrayLike = CONVERGED.max_steps,
    tolerance: ArrayLike = CONVERGED.tolerance,
    accelerate: ArrayLike = True,
    covariance: str = "full",
) -> Fit:
    """Climb from `mixture` to a local maximum of the posterior. Works under `jit` and `vmap`.

    No step lowers the posterior, with one exception: under an improper prior, a component that
    collapses is replaced by a broad one and EM starts again, up to three times.

    The result is differentiable in x and in a `Prior`. The derivative is that of the maximum
    itself, so it does not depend on the start, and holds only if EM has converged.

    Args:
        mixture: The start.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        prior: A `Prior`, or a name that needs no fit. "flat" gives maximum likelihood.
        max_steps: The most passes over the data.
        tolerance: Stop when a plain step gains less than this in log f, or than rounding.
        accelerate: Use momentum. False gives the textbook iteration.
        covariance: The structure, as in `evidence`. A diagonal one drops the start's correlations.
    """
    refuse_models("em", mixture)
    model, custom = split_fixed_model(prior, covariance)
    effort = Effort(tolerance, max_steps, accelerate=accelerate)
    return _em(mixture, as_matrix(x), custom, effort, model)


@composable
@jax.jit(static_argnames="model")
def _em(mixture: Mixture, x: Array, custom: Prior | None, effort: Effort, model: Names) -> Fit:
    mixture, effort, rows, given = lax.stop_gradient((mixture, effort, x, custom))
    data, prior = model.set_up(rows, given, jnp.size(jnp.asarray(mixture.weights)))
    fit = _converge(_first_statistics(mixture, data, prior), data, prior, effort)
    return with_derivative(partial(_at_peak, model), fit, (x, custom))


def sem(
    key: Array,
    mixture: Mixture,
    x: ArrayLike,
    prior: str | Prior,
    *,
    n_steps: int = 100,
    covariance: str = "full",
) -> Fit:
    """Stochastic EM: draw the labels, take the mode given them, and return the best step.

    It wanders between local maxima and does not converge, so polish its result with `em`.
    """
    check_sizes(n_steps=(n_steps, 1))
    refuse_models("sem", mixture)
    model, custom = split_fixed_model(prior, covariance)
    return _sem(key, mixture, as_matrix(x), custom, n_steps, model)


@composable
@jax.jit(static_argnames="model")
def _sem(
    key: Array, mixture: Mixture, x: Array, custom: Prior | None, n_steps: int, model: Names
) -> Fit:
    data, prior = model.set_up(x, custom, jnp.size(jnp.asarray(mixture.weights)))
    least, key = least_count(prior), philox.fast_key(key)
    start = _revive(_first_statistics(mixture, data, prior), data, prior, least)
    statistics, log_f = stochastic_em(GAUSSIAN, key, start, data, prior, least, n_steps)
    end = Mode.at(statistics, prior.copies)._replace(log_f=log_f, converged=jnp.isfinite(log_f))
    return _fit(end, ~end.converged, n_steps, data, prior)


def find_map(
    key: Array,
    x: ArrayLike,
    n_components: int,
    *,
    prior: str | Prior = "adaptive",
    covariance: str = "full",
) -> Fit:
    """Search for the global maximum of the posterior. Works under `jit` and `vmap`.

    EM runs from splits of the fit with one component fewer, from stochastic EM, and from the top
    Gibbs draws as filtered by k-means. With prior="flat" this is maximum likelihood, over the
    maxima in which every component keeps 4(d + 1) rows, or half an even share if fewer.

    It is differentiable as `em` is. An "adaptive" or "learned" prior is held fixed there.
    """
    check_sizes(n_components=(n_components, 1))
    model, custom = split_model(prior, covariance)
    return _find_map(key, as_matrix(x), custom, model, n_components)


@composable
@jax.jit(static_argnums=(3, 4))
def _find_map(key: Array, x: Array, custom: Prior | None, model: Names, m: int) -> Fit:
    key = philox.fast_key(key)
    data, prior = model.set_up(lax.stop_gradient(x), lax.stop_gradient(custom), m)
    peaks = best_fit(key, data, prior, model.prior, sort=custom is None)
    search, spoiled = thorough(Flow(), key, data, prior, m), peaks.spoiled
    if m > 1:
        swaps = [] if custom is None else [exchange] * m
        peaks = climb(search, peaks, [partial(reseed, blocks=rules.PILOT_BLOCKS), wander, *swaps])
    prior = peaks.prior._replace(structure=prior.structure)
    fit = _converge(peaks.hat.statistics, data, prior, CONVERGED, spoiled)
    if model.prior in FITTED_NAMES:
        model, custom = model._replace(prior="custom"), to_prior(prior, data.frame)
    return with_derivative(partial(_at_peak, model), fit, (x, custom))


def named_prior(name: str, x: ArrayLike) -> Prior:
    """The parameters of a named prior for this data, as a starting point for your own.

    Names are "paper", "robert", "noninformative" and "flat"; see also `adaptive_prior`.
    """
    return _prior(None, as_matrix(x), split_fixed_model(name)[0], 1)


def adaptive_prior(
    key: Array, x: ArrayLike, n_components: int, *, covariance: str = "full"
) -> Prior:
    """The prior for m components whose scale comes from a fit of m − 1."""
    check_sizes(n_components=(n_components, 1))
    return _prior(key, as_matrix(x), split_model("adaptive", covariance)[0], n_components)


def learned_prior(
    key: Array, x: ArrayLike, n_components: int, *, covariance: str = "full"
) -> Prior:
    """The prior for m components whose scale and strength come from a pilot fit of m."""
    check_sizes(n_components=(n_components, 1))
    return _prior(key, as_matrix(x), split_model("learned", covariance)[0], n_components)


@composable
@jax.jit(static_argnums=(2, 3))
def _prior(key: Array | None, x: Array, model: Names, m: int) -> Prior:
    data, prior = model.set_up(x, None, m)
    if key is not None:
        found = best_fit(philox.fast_key(key), data, prior, model.prior).prior
        prior = found._replace(structure=prior.structure)
    return to_prior(prior, data.frame)
