"""Point estimates in the user's units: EM, stochastic EM and the global optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._errors import check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._status import Status, first_failure
from fbstjax.mixture.kernels._allocation import expect
from fbstjax.mixture.kernels._em import EMState, collapsed, em_init, em_step, stochastic_em
from fbstjax.mixture.model._arguments import split_fixed_prior, split_prior
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_prior,
    mode,
    precise_enough,
    update,
)
from fbstjax.mixture.model._data import Data, as_matrix, prepare
from fbstjax.mixture.model._priors import base_prior, has_mode, least_count
from fbstjax.mixture.model._types import Mixture, Prior
from fbstjax.mixture.model._units import log_offset, to_components, to_mixture, to_prior
from fbstjax.mixture.search._path import fit_path
from fbstjax.mixture.search._refine import global_modes

REVIVALS = 3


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
    run: EMState, n_steps: ArrayLike, data: Data, prior: Natural, spoiled: ArrayLike = False
) -> Fit:
    components = mode(update(prior, run.statistics))
    status = first_failure(
        (jnp.isfinite(data.moments).all(), Status.NON_FINITE),
        (has_mode(prior), Status.INVALID_PRIOR),
        (~run.failed | (least_count(prior, data.n_features) == 0).all(), Status.COLLAPSED),
        (~run.failed & jnp.isfinite(run.value), Status.NON_FINITE),
        (precise_enough(components, data.n_rows) & jnp.logical_not(spoiled), Status.PRECISION_LOSS),
        (run.converged, Status.NOT_CONVERGED),
    )
    return Fit(
        to_mixture(components, data.frame),
        run.value - log_prior(components, prior) + log_offset(data),
        run.value + log_offset(data, prior),
        jnp.asarray(n_steps, jnp.int32),
        status,
    )


def _first_statistics(components: Components, data: Data, prior: Natural) -> Array:
    """The E-step at a start. A singular component under an improper prior starts empty."""
    regular = jnp.isfinite(components.maps).all((1, 2)) | (least_count(prior, data.n_features) == 0)
    maps = jnp.where(regular[:, None, None], components.maps, 1)
    return expect(Components(jnp.where(regular, components.log_weights, -jnp.inf), maps), data)[1]


def _revive(statistics: Array, data: Data, prior: Natural, least: Array) -> Array:
    """Replace each collapsed component by an even share of all the data."""
    lost = collapsed(mode(update(prior, statistics)), statistics, least)
    return jnp.where(lost[:, None], data.moments[None] / lost.shape[0], statistics)


def _converge(
    statistics: Array,
    data: Data,
    prior: Natural,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
    accelerate: ArrayLike,
    spoiled: ArrayLike = False,
) -> Fit:
    least, tolerance = least_count(prior, data.n_features), jnp.asarray(tolerance, statistics.dtype)

    def attempt(carry: tuple[EMState, Array, Array]) -> tuple[EMState, Array, Array]:
        run, steps, attempts = carry
        run, steps = lax.while_loop(
            lambda c: c[0].active & (c[1] < max_steps),
            lambda c: (em_step(c[0], data, prior, least, tolerance, accelerate), c[1] + 1),
            (em_init(_revive(run.ahead, data, prior, least)), steps),
        )
        return run, steps, attempts + 1

    run, steps, _ = lax.while_loop(
        lambda c: c[0].failed & (c[1] < max_steps) & (c[2] <= REVIVALS),
        attempt,
        (em_init(statistics)._replace(failed=jnp.ones((), bool)), jnp.int32(0), jnp.int32(0)),
    )
    return _fit(run, steps, data, prior, spoiled)


def em(
    mixture: Mixture,
    x: ArrayLike,
    prior: str | Prior,
    *,
    max_steps: ArrayLike = 2000,
    tolerance: ArrayLike = 1e-10,
    accelerate: ArrayLike = True,
) -> Fit:
    """Climb from `mixture` to a local maximum of the posterior. Works under `jit` and `vmap`.

    No step lowers the posterior, with one exception: under an improper prior, a component that
    collapses is replaced by a broad one and EM starts again, up to three times.

    Args:
        mixture: The start.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        prior: A `Prior`, or any name but "adaptive". "flat" gives maximum likelihood.
        max_steps: The most passes over the data.
        tolerance: Stop when a plain step gains less than this in log f, or than rounding.
        accelerate: Use momentum. False gives the textbook iteration.
    """
    name, custom = split_fixed_prior(prior)
    return _em(mixture, as_matrix(x), custom, max_steps, tolerance, accelerate, name)


@jax.jit(static_argnums=6)
def _em(
    mixture: Mixture,
    x: Array,
    custom: Prior | None,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
    accelerate: ArrayLike,
    name: str,
) -> Fit:
    data = prepare(x)
    components = to_components(mixture, data.frame)
    prior = base_prior(custom or name, data, components.maps.shape[0])
    statistics = _first_statistics(components, data, prior)
    return _converge(statistics, data, prior, max_steps, tolerance, accelerate)


def sem(
    key: Array, mixture: Mixture, x: ArrayLike, prior: str | Prior, *, n_steps: int = 100
) -> Fit:
    """Stochastic EM: draw the labels, take the mode given them, and return the best step.

    It wanders between local maxima and does not converge, so polish its result with `em`.
    """
    check_sizes(n_steps=(n_steps, 1))
    name, custom = split_fixed_prior(prior)
    return _sem(key, mixture, as_matrix(x), custom, n_steps, name)


@jax.jit(static_argnums=5)
def _sem(
    key: Array, mixture: Mixture, x: Array, custom: Prior | None, n_steps: int, name: str
) -> Fit:
    data = prepare(x)
    components = to_components(mixture, data.frame)
    prior = base_prior(custom or name, data, components.maps.shape[0])
    least = least_count(prior, data.n_features)
    start = _revive(_first_statistics(components, data, prior), data, prior, least)
    statistics, value = stochastic_em(philox.fast_key(key), start, data, prior, n_steps)
    found = jnp.isfinite(value)
    run = em_init(statistics)._replace(value=value, converged=found, failed=~found)
    return _fit(run, n_steps, data, prior)


def find_map(
    key: Array, x: ArrayLike, n_components: int, *, prior: str | Prior = "adaptive"
) -> Fit:
    """Search for the global maximum of the posterior. Works under `jit` and `vmap`.

    EM runs from splits of the fit with one component fewer, from stochastic EM, and from the top
    Gibbs draws as filtered by k-means. With prior="flat" this is maximum likelihood, over the
    maxima in which every component keeps 4(d + 1) rows, or half an even share if fewer.
    """
    check_sizes(n_components=(n_components, 1))
    name, custom = split_prior(prior)
    return _find_map(key, as_matrix(x), custom, name, n_components)


@jax.jit(static_argnums=(3, 4))
def _find_map(key: Array, x: Array, custom: Prior | None, name: str, m: int) -> Fit:
    data = prepare(x)
    base = base_prior(custom or name, data, m)
    prior, modes = global_modes(
        philox.fast_key(key), data, base, name == "adaptive", custom is None
    )
    return _converge(modes.statistics[0], data, prior, 2000, 1e-10, True, modes.spoiled[0])


def named_prior(name: str, x: ArrayLike) -> Prior:
    """The parameters of a named prior for this data, as a starting point for your own.

    Names are "paper", "robert", "noninformative" and "flat"; see also `adaptive_prior`.
    """
    return _prior(None, as_matrix(x), split_fixed_prior(name)[0], 1)


def adaptive_prior(key: Array, x: ArrayLike, n_components: int) -> Prior:
    """The default prior for m components, whose scale comes from a fit of m − 1."""
    check_sizes(n_components=(n_components, 1))
    return _prior(key, as_matrix(x), "adaptive", n_components)


@jax.jit(static_argnums=(2, 3))
def _prior(key: Array | None, x: Array, name: str, m: int) -> Prior:
    data = prepare(x)
    prior = base_prior(name, data, m)
    if key is not None:
        prior = fit_path(philox.fast_key(key), data, prior, m, adaptive=True).prior
    return to_prior(prior, data.frame)
