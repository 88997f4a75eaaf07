"""The test of m components against m − 1: optimise on H, integrate, then optimise overall."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax._defaults import ALPHA, N_CHAINS, N_DRAWS
from fbstjax._errors import check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._asymptotics import asymptotic_level, standardized_e_value
from fbstjax.core._compose import composable
from fbstjax.core._evalue import MIN_DRAWS
from fbstjax.core._status import Status, first_failure
from fbstjax.mixture.fbst._hypothesis import as_twins, peak_on_hypothesis, with_twin
from fbstjax.mixture.fbst._integrate import Budget, Integral, integrate
from fbstjax.mixture.fbst._reference import Reference, as_reference
from fbstjax.mixture.model._arguments import Names, split_model
from fbstjax.mixture.model._conjugate import precise_enough
from fbstjax.mixture.model._covariance import check_covariance, n_parameters
from fbstjax.mixture.model._data import Data, Reading, as_matrix
from fbstjax.mixture.model._priors import has_mode, is_exchangeable
from fbstjax.mixture.model._types import Mixture, Prior
from fbstjax.mixture.model._units import to_mixture, to_prior
from fbstjax.mixture.search._multistart import DISTINCT, Modes, Starts, multistart
from fbstjax.mixture.search._path import Fits, add_component, fit_path, ordered
from fbstjax.mixture.search._starts import reseed, shrink

BURN_IN = 64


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
    modes: Modes


class Program(NamedTuple):
    """What picks the compiled code of a test."""

    model: Names
    slots: int
    reference: Reference
    n_chains: int
    capacity: int
    most_gaps: int = 0


def dimensions(m: Any, n_features: Any, covariance: str) -> tuple[ArrayLike, ArrayLike]:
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


def run_test(
    program: Program,
    key: Array,
    x: Array,
    below: Modes | None,
    n_rows: int | None,
    m: int,
    custom: Prior | None,
    budget: Budget,
    reading: Reading | None = None,
) -> Outcome:
    """Test m against m − 1, from the modes `below` of the last test if there was one.

    The pure and the eager calls share this. Like `add_component`, it only arranges jitted parts.
    """
    model, slots, reference, n_chains, capacity, most_gaps = program
    data, base = model.set_up(x, custom, slots, n_rows, reading, most_gaps)
    if below is None:
        prior, null, full = fit_path(key, data, base, m, model.prior)
    else:
        prior, null, full = add_component(key, data, base, below, model.prior)
    null = ordered(multistart(shrink(null, full), data, prior), data)
    doubled = peak_on_hypothesis(null, data, prior)
    log_f_star = reference.null_peak(data, Fits(prior, null, full), doubled)
    integral = integrate(
        key, data, prior, full, doubled, log_f_star, budget, reference, n_chains, capacity
    )
    reseeded = multistart(_reseed(full, doubled, integral, data), data, prior)
    fits = Fits(prior, null, _better(full, ordered(reseeded, data)))
    log_f_hat = reference.peak(data, fits)
    return _report(
        data, fits, doubled, log_f_star, log_f_hat, integral, reference, model.covariance
    )


@jax.jit
def _reseed(full: Modes, doubled: Modes, integral: Integral, data: Data) -> Starts:
    return reseed(full, integral.top_statistics, integral.top_scores, as_twins(doubled), data)


@jax.jit
def _better(old: Modes, new: Modes) -> Modes:
    """Keeping the old modes unless beaten lets `decide` repeat a test of `select` exactly."""
    beaten = (new.values[0] > old.values[0] + DISTINCT / 10) | ~old.converged[0]
    best = jax.tree.map(lambda a, b: jnp.where(beaten, a, b), new, old)
    return best._replace(spoiled=old.spoiled | new.spoiled)


@jax.jit(static_argnames=("reference", "covariance"))
def _report(
    data: Data,
    fits: Fits,
    doubled: Modes,
    log_f_star: Array,
    peak: Array,
    integral: Integral,
    reference: Reference,
    covariance: str,
) -> Outcome:
    prior, null, full = fits
    three = jax.tree.map(lambda *fields: jnp.stack([f[0] for f in fields]), null, doubled, full)
    best = jax.vmap(lambda rank: three.components(prior, rank))(jnp.arange(3))
    twinned = with_twin(jax.tree.map(lambda field: field[1], best), doubled.copies[0])
    best = jax.tree.map(lambda field, twin: field.at[1].set(twin), best, twinned)
    mixtures = jax.vmap(to_mixture, (0, None))(best, data.frame)
    null_fit, tied_fit, fit = (Mixture(*(field[i] for field in mixtures)) for i in range(3))

    precise = jax.vmap(precise_enough, (0, None))(best, data.n_rows) & ~three.spoiled
    status = first_failure(
        (jnp.isfinite(data.moments).all(), Status.NON_FINITE),
        (has_mode(prior) & is_exchangeable(prior), Status.INVALID_PRIOR),
        (jnp.isfinite(three.values).all(), Status.COLLAPSED),
        (precise.all(), Status.PRECISION_LOSS),
        (jnp.isfinite(log_f_star), Status.UNBOUNDED),
        (jnp.isfinite(integral.value.against), Status.NON_FINITE),
        (integral.allowed, Status.FORBIDDEN),
        (three.converged.all(), Status.NOT_CONVERGED),
    )
    usable = (status == Status.OK) | (status == Status.NOT_CONVERGED)
    against, mcse, ess, rhat = (jnp.where(usable, field, jnp.nan) for field in integral.value)
    offset = reference.offset(data, prior)
    evidence = Evidence(
        against,
        1 - against,
        mcse,
        ess,
        rhat,
        standardized_e_value(against, *dimensions(prior.copies.sum(), data.n_features, covariance)),
        log_f_star + offset,
        jnp.maximum(jnp.maximum(peak, log_f_star), integral.top_scores.max()) + offset,
        integral.draws + offset,
        null_fit,
        tied_fit,
        fit,
        to_prior(prior, data.frame),
        status,
    )
    return Outcome(evidence, integral.clear, integral.length, full)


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
    burn_in: int = BURN_IN,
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
    program = Program(model, n_components, as_reference(reference, covariance), n_chains, n_draws)
    return _evidence(key, as_matrix(x), custom, burn_in, program)


@composable
@jax.jit(static_argnames="program")
def _evidence(
    key: Array, x: Array, custom: Prior | None, burn_in: int, program: Program
) -> Evidence:
    m, budget = program.slots, Budget(burn_in, program.capacity, program.capacity, 0.5)
    outcome = run_test(program, philox.fast_key(key), x, None, None, m, custom, budget)
    return trimmed(outcome.evidence, m)
