"""Posterior sampling in the user's units."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fbstjax._defaults import N_CHAINS, N_DRAWS
from fbstjax._errors import InputError, check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._compose import composable
from fbstjax.core._status import Status, first_failure
from fbstjax.engine._allocation import allocate, label_noise, labels_of
from fbstjax.engine._family import counts_of
from fbstjax.engine._gibbs import Chain, Target, block_length, run_block, start_chain
from fbstjax.gaussian._classic import best_fit
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._arguments import Names, refuse_models, split_fixed_model, split_model
from fbstjax.gaussian.model._conjugate import Components, Natural
from fbstjax.gaussian.model._data import Data, Reading, as_matrix
from fbstjax.gaussian.model._priors import FITTED_NAMES, PROPER_NAMES, is_valid, least_count
from fbstjax.gaussian.model._types import Mixture, Prior
from fbstjax.gaussian.model._units import log_offset, to_components, to_mixture

BURN_IN = 200


class Draw(NamedTuple):
    """One state of a Gibbs chain: parameters, and labels drawn given them.

    Attributes:
        mixture: The parameters.
        log_likelihood: Of the parameters, with the labels summed out.
        log_posterior: Likewise; the same value as `fb.log_posterior`.
        counts: Rows in each component, shape (m,).
        labels: Each row's component, shape (n,). None where `gibbs` did not keep them.
        status: A `Status` code.
    """

    mixture: Mixture
    log_likelihood: Array
    log_posterior: Array
    counts: Array
    labels: Array | None
    status: Array


class Chains(NamedTuple):
    """The result of `gibbs`.

    Attributes:
        draws: What `keep` returned, with leading axes (chains, draws). A `Draw` by default.
        final: Each chain's last parameters, to pass as `init` to carry on.
        status: The highest code of any kept draw; failing that, `PRECISION_LOSS` if rounding
            spoiled the search for starts; else `Status.OK`.
    """

    draws: Any
    final: Mixture
    status: Array


def _view(chain: Chain, data: Data, prior: Natural, n: int, valid: Array) -> Draw:
    status = first_failure(
        (valid, Status.INVALID_PRIOR),
        (jnp.isfinite(chain.log_posterior), Status.NON_FINITE),
        (GAUSSIAN.is_precise(chain.components, data), Status.PRECISION_LOSS),
        (chain.allowed, Status.FORBIDDEN),
    )
    return Draw(
        to_mixture(chain.components, data.frame),
        chain.log_likelihood + log_offset(data),
        chain.log_posterior + log_offset(data, prior),
        jnp.round(counts_of(chain.statistics)).astype(jnp.int32),
        None if chain.labels is None else chain.labels[:n],
        status,
    )


def _usable(prior: Natural, data: Data) -> Array:
    # NaN data spoils a whitened prior too, but is not the prior's fault.
    return is_valid(prior) | ~jnp.isfinite(data.moments).all()


def _start(key: Array, components: Components, data: Data, needed: Array) -> Chain:
    """Draw the first labels. If they leave a posterior improper, their expectation stands in."""
    label_key, key = philox.split(key)
    uniform = label_noise(label_key, 1, data)[0]
    statistics = allocate(GAUSSIAN, components, data, uniform, key)[1]
    enough = (counts_of(statistics) >= needed).all()
    statistics = jnp.where(enough, statistics, allocate(GAUSSIAN, components, data)[1])
    labels = labels_of(GAUSSIAN.see(components, data), data, uniform)
    return start_chain(components, statistics)._replace(labels=labels.T.ravel())


def gibbs_step(
    key: Array, mixture: Mixture, x: ArrayLike, prior: str | Prior, *, covariance: str = "full"
) -> Draw:
    """One sweep: draw the labels given `mixture`, then new parameters given the labels.

    It leaves the posterior invariant. `gibbs` runs the same kernel far faster over many sweeps.
    `prior` is a `Prior`, or any name but "adaptive" and "learned" (see `adaptive_prior`).
    """
    refuse_models("gibbs_step", mixture)
    model, custom = split_fixed_model(prior, covariance)
    return _gibbs_step(key, mixture, as_matrix(x), custom, model)


@composable
@jax.jit(static_argnums=4)
def _gibbs_step(key: Array, mixture: Mixture, x: Array, custom: Prior | None, model: Names) -> Draw:
    label_key, sweep_key = philox.split(philox.fast_key(key))
    data, prior = model.set_up(x, custom, jnp.size(jnp.asarray(mixture.weights)))
    components = to_components(mixture, data.frame, prior.squares_only)
    needed = least_count(prior)
    chain = _start(label_key, components, data, needed)
    chain, _ = run_block(sweep_key, chain, Target(GAUSSIAN, data, prior, needed), 1, lambda _: None)
    return _view(chain, data, prior, x.shape[0], _usable(prior, data))


def _without_labels(draw: Draw) -> Draw:
    return draw._replace(labels=None)


def gibbs(
    key: Array,
    x: ArrayLike,
    n_components: int,
    *,
    prior: str | Prior = "adaptive",
    n_chains: int = N_CHAINS,
    n_draws: int = N_DRAWS,
    burn_in: int = BURN_IN,
    thin: int = 1,
    init: Mixture | None = None,
    keep: Callable[[Draw], Any] | None = None,
    min_count: ArrayLike = 0,
    allow: Callable[[Mixture], Array] | None = None,
    covariance: str = "full",
) -> Chains:
    """Sample the posterior of a mixture. Works under `jit` and `vmap`.

    Args:
        key: A PRNG key.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        n_components: m. Static, as are the other counts but `min_count`.
        prior: A name or a `Prior`, which may differ by component.
        n_chains: Chains, run side by side.
        n_draws: Draws kept per chain.
        burn_in: Sweeps discarded first.
        thin: Keep every `thin`-th sweep.
        init: One `Mixture`, or one for each chain. The best mode of a search by default.
        keep: Picks what to store from each `Draw`. By default, all but the labels. Static.
        min_count: Forbid labels that leave a component fewer rows. An improper prior raises
            it to what a proper posterior needs.
        allow: Forbid parameters for which this is false. Static.
        covariance: The structure, as in `evidence`. Static.
    """
    check_sizes(
        n_components=(n_components, 1),
        n_chains=(n_chains, 1),
        n_draws=(n_draws, 1),
        burn_in=(burn_in, 0),
        thin=(thin, 1),
    )
    refuse_models("gibbs", init)
    model, custom = split_model(prior, covariance)
    plan = _Plan(
        model, n_components, n_chains, n_draws, burn_in, thin, keep or _without_labels, allow
    )
    unrestricted = model.prior in PROPER_NAMES and isinstance(min_count, int) and min_count == 0
    return _gibbs(key, as_matrix(x), custom, init, None if unrestricted else min_count, plan)


def gibbs_from_fit(
    key: Array,
    x: ArrayLike,
    reading: Reading | None,
    most_missing: int,
    fit: Mixture,
    prior: Prior,
    covariance: str,
    n_chains: int,
    n_draws: int,
) -> Chains:
    """`gibbs` for a selection. The fit, the prior and the draws are on the fitted scale."""
    model, custom = split_model(prior, covariance)
    plan = _Plan(model, len(fit.weights), n_chains, n_draws, BURN_IN, 1, _without_labels, None)
    return _gibbs(
        key, as_matrix(x), custom, fit, 0, plan._replace(most_missing=most_missing), reading
    )


class _Plan(NamedTuple):
    model: Names
    m: int
    n_chains: int
    n_draws: int
    burn_in: int
    thin: int
    keep: Callable[[Draw], Any]
    allow: Callable[[Mixture], Array] | None
    most_missing: int = 0


class _Recording(NamedTuple):
    key: Array
    sweeps_done: ArrayLike
    chain: Chain
    store: Any
    status: Array


def _initial(
    key: Array, data: Data, prior: Natural, exchangeable: bool, init: Mixture | None, plan: _Plan
) -> tuple[Natural, Components, ArrayLike]:
    """The prior, each chain's starting parameters, and whether rounding spoiled their search."""
    name = plan.model.prior
    if init is None or name in FITTED_NAMES:
        # The search needs a mode, which some priors that can be sampled do not have.
        peaked = prior._replace(
            counts=jnp.maximum(prior.counts, 0), shapes=jnp.maximum(prior.shapes, 0.5)
        )
        peaks = best_fit(key, data, peaked, name, sort=exchangeable)
        peaked = peaks.prior._replace(structure=prior.structure)
        prior = peaked if name in FITTED_NAMES else prior
    if init is None:
        best = GAUSSIAN.mode(peaked, peaks.hat.statistics)
        return prior, Components(*(jnp.stack([f] * plan.n_chains) for f in best)), peaks.spoiled
    shape = jnp.shape(init.weights)
    if shape not in ((plan.m,), (plan.n_chains, plan.m)):
        raise InputError(
            f"init must have weights of shape {(plan.m,)} or {(plan.n_chains, plan.m)}, not {shape}"
        )
    axis = 0 if len(shape) == 2 else None
    convert = partial(to_components, frame=data.frame, squares_only=prior.squares_only)
    starts = jax.vmap(convert, axis, axis_size=plan.n_chains)(init)
    return prior, starts, False


@composable
@jax.jit(static_argnames="plan")
def _gibbs(
    key: Array,
    x: Array,
    custom: Prior | None,
    init: Mixture | None,
    min_count: ArrayLike | None,
    plan: _Plan,
    reading: Reading | None = None,
) -> Chains:
    search_key, chain_key = philox.split(philox.fast_key(key))
    data, prior = plan.model.set_up(x, custom, plan.m, None, reading, plan.most_missing)
    prior, starts, spoiled = _initial(search_key, data, prior, custom is None, init, plan)
    needed, allow = least_count(prior), plan.allow
    # Few chains take longer blocks: each block wakes XLA's threads, whose spinning slows a sweep.
    size = block_length(data) * (max(1, 8 // plan.n_chains) if data.only_block else 1)
    valid = _usable(prior, data)

    def allowed(components: Components) -> Array:
        # Under an improper prior, enough rows can still lie on a line, and then give no draw.
        sound = jnp.isfinite(components.maps).all()
        return sound if allow is None else sound & allow(to_mixture(components, data.frame))

    target = Target(
        GAUSSIAN,
        data,
        prior,
        None if min_count is None else jnp.maximum(needed, jnp.asarray(min_count, x.dtype)),
        None if min_count is None and allow is None else allowed,
    )

    def report(chain: Chain) -> tuple[Any, Array]:
        draw = _view(chain, data, prior, x.shape[0], valid)
        return plan.keep(draw), draw.status

    def run(key: Array, start: Components) -> Chains:
        def block(state: _Recording, _: None) -> tuple[_Recording, None]:
            key, done, chain, store, status = state
            key, use = philox.split(key)
            chain, states = run_block(use, chain, target, size, lambda state: state)
            kept, statuses = jax.vmap(report)(states)
            place, phase = jnp.divmod(done + jnp.arange(size) - plan.burn_in, plan.thin)
            wanted = (place >= 0) & (place < plan.n_draws) & (phase == plan.thin - 1)
            place = jnp.where(wanted, place, plan.n_draws)
            store = jax.tree.map(lambda old, new: old.at[place].set(new, mode="drop"), store, kept)
            status = jnp.maximum(status, jnp.where(wanted, statuses, 0).max())
            return _Recording(key, done + size, chain, store, status), None

        key, use = philox.split(key)
        chain = _start(use, start, data, needed)
        store = jax.tree.map(
            lambda leaf: jnp.zeros((plan.n_draws, *leaf.shape), leaf.dtype),
            jax.eval_shape(report, chain)[0],
        )
        n_blocks = -(-(plan.burn_in + plan.n_draws * plan.thin) // size)
        first = _Recording(key, 0, chain, store, jnp.int32(Status.OK))
        last, _ = lax.scan(block, first, length=n_blocks)
        return Chains(last.store, to_mixture(last.chain.components, data.frame), last.status)

    chains = jax.vmap(run)(philox.split(chain_key, plan.n_chains), starts)
    worst = chains.status.max()
    status = first_failure(
        (worst == Status.OK, worst), (jnp.logical_not(spoiled), Status.PRECISION_LOSS)
    )
    return chains._replace(status=status)
