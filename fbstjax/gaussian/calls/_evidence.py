"""The test of m components against m − 1: optimise on H, integrate, then optimise overall."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax._defaults import ALPHA, N_CHAINS, N_DRAWS
from fbstjax._errors import check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._asymptotics import asymptotic_level, standardized_e_value
from fbstjax.core._compose import composable
from fbstjax.core._evalue import MIN_DRAWS
from fbstjax.core._flow import Flow
from fbstjax.core._status import Status, first_failure
from fbstjax.engine._chains import Budget, Integral, integrate, is_trap
from fbstjax.engine._em import Mode
from fbstjax.engine._gibbs import Target
from fbstjax.engine._search import (
    DRAWS,
    Peaks,
    Proposal,
    Search,
    as_twins,
    climb,
    converge,
    in_order,
)
from fbstjax.gaussian._classic import add_component, grown, thorough
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian._report import mixtures_of
from fbstjax.gaussian.calls._reference import Reference, as_reference
from fbstjax.gaussian.model._arguments import Names, split_model
from fbstjax.gaussian.model._conjugate import Natural
from fbstjax.gaussian.model._covariance import check_covariance, n_parameters
from fbstjax.gaussian.model._data import Data, Reading, as_matrix
from fbstjax.gaussian.model._priors import has_mode, is_exchangeable
from fbstjax.gaussian.model._types import Mixture, Prior


class Evidence(NamedTuple):
    """The FBST of H: "two of the m components are identical".

    When `status` is neither `Status.OK` nor `Status.NOT_CONVERGED`, the e-values are NaN.

    Attributes:
        against: The evidence against H, Pr(f(θ) > f* | x).
        support: 1 − against.
        mcse: The Monte Carlo standard error of both.
        ess: The effective number of draws behind it.
        rhat: Split R-hat of log f; above 1.1 the chains disagree.
        standardized: The e-value on the scale of a p-value.
        log_f_star: The maximum of log f on H. With a reference density r, f stands for f / r.
        log_f_hat: The overall maximum of log f.
        log_f_draws: log f of every draw, shape (chains, draws).
        null_fit: The MAP fit of m − 1 components.
        tied_fit: The MAP fit on H, as m components of which the last is a copy.
        fit: The MAP fit of m components. A weight of zero is an empty component.
        prior: The prior that was used, in the units of the data.
        status: A `Status` code.
    """

    against: Array
    support: Array
    mcse: Array
    ess: Array
    rhat: Array
    standardized: Array
    log_f_star: Array
    log_f_hat: Array
    log_f_draws: Array
    null_fit: Mixture
    tied_fit: Mixture
    fit: Mixture
    prior: Prior
    status: Array


class Outcome(NamedTuple):
    """A test with its mixtures still padded to the slots, and what the next test starts from."""

    evidence: Evidence
    clear: Array
    n_draws: Array
    below: Array


class Setup(NamedTuple):
    """What picks the compiled code of a test."""

    model: Names
    slots: int
    reference: Reference
    n_chains: int
    capacity: int
    most_missing: int = 0


def dimensions(m: ArrayLike, n_features: ArrayLike, covariance: str) -> tuple[ArrayLike, ArrayLike]:
    """The papers' t and h."""
    return n_parameters(m, n_features, covariance), n_parameters(m - 1, n_features, covariance)


def critical_level(
    n_components: ArrayLike,
    n_features: ArrayLike,
    alpha: ArrayLike = ALPHA,
    *,
    covariance: str = "full",
) -> Array:
    """The asymptotic level: reject m − 1 components when the evidence against exceeds it.

    It is c = F_t(F_{t−h}⁻¹(1−α)), with F_k the chi-square CDF and t and h the dimensions of the
    m- and (m − 1)-component models.

    >>> round(float(critical_level(n_components=3, n_features=2, alpha=0.01)), 3)
    0.533
    """
    return asymptotic_level(
        alpha, *dimensions(n_components, n_features, check_covariance(covariance))
    )


@jax.jit(static_argnums=0)
def _integrate(
    setup: Setup,
    keys: tuple[Array, Array],
    data: Data,
    prior: Natural,
    least: Array,
    peaks: Peaks,
    log_f_star: Array,
    budget: Budget,
) -> Integral:
    """On large data the chains stay near their start, so it must hold the mass."""
    star, hat = peaks.star, peaks.hat
    trap = is_trap(hat.statistics, star.statistics, hat.log_f - star.log_f, data.n_terms)
    start = jnp.where(star.log_f > hat.log_f, as_twins(star), hat.statistics)
    starts = jnp.stack(
        [jnp.where(trap & (least == 0).all(), star.statistics, start)] * setup.n_chains
    )
    target = Target(GAUSSIAN, data, prior, least * prior.copies)
    surprise, key = partial(setup.reference, data=data), philox.fold_in(*keys)
    return integrate(key, starts, target, surprise, log_f_star, budget, setup.capacity)


def run_test(
    flow: Flow,
    setup: Setup,
    key: Array,
    x: Array,
    below: Array | None,
    n_rows: int | None,
    m: int,
    custom: Prior | None,
    budget: Budget,
    reading: Reading | None = None,
) -> Outcome:
    """Test m against m − 1, from the statistics `below` of the last test if there was one."""
    model, reference, xp = setup.model, setup.reference, flow.xp
    data, prior = model.set_up(x, custom, setup.slots, n_rows, reading, setup.most_missing)
    search = thorough(flow, key, data, prior, m)
    if below is None:
        below, first = grown(flow, key, data, prior, model.prior, m)
    else:
        first = add_component(search, prior, model.prior, below)
    prior = first.prior._replace(structure=prior.structure)
    effort = search.effort._replace(tolerance=search.effort.tolerance / 1e3)
    null, peaks = converge(search, first, effort, below)

    log_f_star, keys = reference.peak(search, prior, peaks.star), (key, search.counter(DRAWS))
    known = data, prior, search.effort.least, peaks, log_f_star
    integral = flow.get(_integrate(setup, keys, *known, budget))

    def reseed(search: Search, peaks: Peaks, _: Mode) -> Proposal:
        starts = search.starts(integral.seeds, [peaks.hat.copies] * search.width)
        return Proposal(peaks, starts, search.structure)

    hat = in_order(GAUSSIAN, climb(search._replace(effort=effort), peaks, [reseed]).hat, data)
    fits, user_prior, _ = mixtures_of(flow, [null, peaks.star, hat], data, prior)
    peak = xp.stack([reference.peak(search, prior, hat), log_f_star, integral.top]).max()
    modes = Mode(*map(xp.stack, zip(null, peaks.star, hat, strict=True)))
    numbers = _report(setup, data, prior, modes, first.spoiled, log_f_star, peak, integral)
    evidence = Evidence._make([*numbers[:-1], *fits, user_prior, numbers[-1]])
    # Unless the draws beat it, the next test starts as it would in a search for its own m.
    onward = flow.choose(hat.log_f > peaks.hat.log_f, hat, first.hat).statistics
    return Outcome(evidence, integral.clear, integral.length, onward)


@jax.jit(static_argnums=0)
def _report(
    setup: Setup,
    data: Data,
    prior: Natural,
    modes: Mode,
    spoiled: Array,
    log_f_star: Array,
    log_f_hat: Array,
    integral: Integral,
) -> tuple[Array, ...]:
    """The numbers of an `Evidence`, and then its status."""
    status = first_failure(
        (jnp.isfinite(data.moments).all(), Status.NON_FINITE),
        (has_mode(prior) & is_exchangeable(prior), Status.INVALID_PRIOR),
        (jnp.isfinite(modes.log_f).all(), Status.COLLAPSED),
        (modes.precise.all() & ~spoiled, Status.PRECISION_LOSS),
        (jnp.isfinite(log_f_star), Status.UNBOUNDED),
        (jnp.isfinite(integral.value.against), Status.NON_FINITE),
        (integral.allowed, Status.FORBIDDEN),
        (modes.converged.all(), Status.NOT_CONVERGED),
    )
    usable = (status == Status.OK) | (status == Status.NOT_CONVERGED)
    against, *errors = (jnp.where(usable, field, jnp.nan) for field in integral.value)
    sizes = dimensions(prior.copies.sum(), data.n_features, setup.model.covariance)
    offset = setup.reference.offset(data, prior)
    logs = (value + offset for value in (log_f_star, log_f_hat, integral.draws))
    return against, 1 - against, *errors, standardized_e_value(against, *sizes), *logs, status


def trimmed(evidence: Evidence, n_components: int) -> Evidence:
    """The evidence without the unused slots of its mixtures."""

    def first(count: int, mixture: Mixture) -> Mixture:
        return Mixture(*(field[:count] for field in mixture))

    return evidence._replace(
        null_fit=first(n_components - 1, evidence.null_fit),
        tied_fit=first(n_components, evidence.tied_fit),
        fit=first(n_components, evidence.fit),
    )


def evidence(
    key: Array,
    x: ArrayLike,
    n_components: int,
    *,
    prior: str | Prior = "adaptive",
    n_chains: int = N_CHAINS,
    n_draws: int = N_DRAWS,
    burn_in: int = rules.BURN_IN,
    reference: str | Callable[[Mixture], Array] = "flat",
    covariance: str = "full",
) -> Evidence:
    """The evidence against m − 1 components, given m. Works under `jit`, `vmap` and `scan`.

    Args:
        key: A PRNG key.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        n_components: m, at least 2. Static.
        prior: A name (static) or an exchangeable `Prior` (traced).
        n_chains: Gibbs chains. Static.
        n_draws: Draws kept per chain, exactly. Static.
        burn_in: Sweeps discarded first, at least. The search gives the chains their starts.
        reference: The reference density r: "flat", "prior", or a function from a `Mixture` to
            log r with respect to (w, b, R) that ignores the order of the components. Static.
        covariance: "full", "tied", "diagonal", "tied_diagonal", "spherical" or "tied_spherical".
            Static.
    """
    check_sizes(
        burn_in=(burn_in, 0),
        n_components=(n_components, 2),
        n_chains=(n_chains, 1),
        n_draws=(n_draws, MIN_DRAWS),
    )
    model, custom = split_model(prior, covariance)
    setup = Setup(model, n_components, as_reference(reference, covariance), n_chains, n_draws)
    return _evidence(key, as_matrix(x), custom, burn_in, setup)


@composable
@jax.jit(static_argnames="setup")
def _evidence(key: Array, x: Array, custom: Prior | None, burn_in: int, setup: Setup) -> Evidence:
    m, budget = setup.slots, Budget(burn_in, setup.capacity, setup.capacity, 0.5)
    outcome = run_test(Flow(), setup, philox.fast_key(key), x, None, None, m, custom, budget)
    return trimmed(outcome.evidence, m)
