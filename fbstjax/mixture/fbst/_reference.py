"""Reference densities: the surprise f / r of a draw, and its peaks on H and overall.

Peaks are regular local maxima, climbed from the posterior's modes. Under the flat reference they
are those modes. Under others the surprise may be unbounded where a component collapses; such
runs are discarded, and if none is left the test has the status UNBOUNDED.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from fbstjax._errors import InputError
from fbstjax.core._lbfgs import maximize
from fbstjax.core._linalg import diagonal, dot
from fbstjax.mixture.fbst._hypothesis import as_twins, twin_sources
from fbstjax.mixture.kernels._allocation import expect
from fbstjax.mixture.kernels._em import COLLAPSE_ERROR
from fbstjax.mixture.kernels._gibbs import Chain
from fbstjax.mixture.model._conjugate import (
    Components,
    Natural,
    log_prior,
    mode,
    rounding_error,
    update,
)
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._priors import base_prior
from fbstjax.mixture.model._types import Mixture
from fbstjax.mixture.model._units import log_offset, to_mixture
from fbstjax.mixture.search._multistart import WIDTH, Modes, multistart
from fbstjax.mixture.search._path import Fits
from fbstjax.mixture.search._starts import resume


class Reference(Hashable, Protocol):
    """An object that scores draws. All values are in whitened units until `offset`."""

    name: ClassVar[str]
    allows_unused_slots: ClassVar[bool]

    def __call__(self, chain: Chain, data: Data, prior: Natural) -> Array: ...

    def null_peak(self, data: Data, fits: Fits, doubled: Modes) -> Array: ...

    def peak(self, data: Data, fits: Fits) -> Array: ...

    def offset(self, data: Data, prior: Natural) -> Array: ...


@jax.jit
def _best(modes: Modes) -> Array:
    return modes.values[0]


@dataclass(frozen=True)
class _Flat:
    name: ClassVar[str] = "flat"
    allows_unused_slots: ClassVar[bool] = True

    def __call__(self, chain: Chain, data: Data, prior: Natural) -> Array:
        return chain.log_posterior

    def null_peak(self, data: Data, fits: Fits, doubled: Modes) -> Array:
        return _best(doubled)

    def peak(self, data: Data, fits: Fits) -> Array:
        return _best(fits.full)

    def offset(self, data: Data, prior: Natural) -> Array:
        return log_offset(data, prior)


@dataclass(frozen=True)
class _PriorItself:
    """The surprise is the likelihood, which does not change when a component is duplicated."""

    name: ClassVar[str] = "prior"
    allows_unused_slots: ClassVar[bool] = True

    def __call__(self, chain: Chain, data: Data, prior: Natural) -> Array:
        return chain.log_likelihood

    def _climb(self, data: Data, prior: Natural, modes: Modes) -> Array:
        flat = base_prior("flat", data, len(prior.copies))._replace(structure=prior.structure)
        return _best(multistart(resume(modes, modes), data, flat))

    def null_peak(self, data: Data, fits: Fits, doubled: Modes) -> Array:
        return self._climb(data, fits.prior, fits.null)

    def peak(self, data: Data, fits: Fits) -> Array:
        return self._climb(data, fits.prior, fits.full)

    def offset(self, data: Data, prior: Natural) -> Array:
        return log_offset(data)


@dataclass(frozen=True)
class _Custom:
    """A user's log r(mixture)."""

    name: ClassVar[str] = "custom"
    allows_unused_slots: ClassVar[bool] = False
    log_reference: Callable[[Mixture], Array]

    def _log_r(self, components: Components, data: Data) -> Array:
        return jnp.asarray(self.log_reference(to_mixture(components, data.frame)), data.rows.dtype)

    def __call__(self, chain: Chain, data: Data, prior: Natural) -> Array:
        return chain.log_posterior - self._log_r(chain.components, data)

    def _climb(self, data: Data, prior: Natural, statistics: Array, source: Array) -> Array:
        """L-BFGS from one mode. Slot k takes its mean and precision from slot `source[k]`."""
        start = mode(update(prior, statistics))
        m, d = start.maps.shape[:2]
        step = 1 / jnp.sqrt(data.n_rows)

        def components_at(vector: Array) -> Components:
            # A triangular map applied on top of the start's makes the problem well scaled.
            change = jnp.tril(step * vector[m:].reshape(start.maps.shape), 1)
            scale = (
                jnp.exp(diagonal(change[..., 1:]))[..., None] * jnp.eye(d, dtype=step.dtype)[None]
            )
            maps = dot(jnp.tril(change[..., 1:], -1) + scale, start.maps)
            logits = jnp.maximum(start.log_weights, -10) + step * vector[:m]
            return Components(
                jax.nn.log_softmax(logits), maps.at[..., 0].add(change[..., 0])[source]
            )

        def surprise(vector: Array) -> Array:
            components = components_at(vector)
            log_f = expect(components, data)[0] + log_prior(components, prior)
            return log_f - self._log_r(components, data)

        top = maximize(surprise, jnp.zeros(m + start.maps.size, step.dtype), 500, 1e-5)
        regular = (rounding_error(components_at(top.point)) < COLLAPSE_ERROR).all()
        return jnp.where(regular & (top.slope < 0.05), top.value, -jnp.inf)

    @jax.jit(static_argnums=0)
    def null_peak(self, data: Data, fits: Fits, doubled: Modes) -> Array:
        def climb(rank: Array) -> Array:
            source = twin_sources(doubled.copies[rank])
            return self._climb(data, fits.prior, as_twins(doubled, rank), source)

        return jax.vmap(climb)(jnp.where(doubled.values > -jnp.inf, jnp.arange(WIDTH), 0)).max()

    @jax.jit(static_argnums=0)
    def peak(self, data: Data, fits: Fits) -> Array:
        slots = jnp.arange(fits.full.copies.shape[1])
        return self._climb(data, fits.prior, fits.full.statistics[0], slots)

    def offset(self, data: Data, prior: Natural) -> Array:
        return log_offset(data, prior)


def as_reference(reference: str | Callable[[Mixture], Array], covariance: str) -> Reference:
    """The object behind a `reference=` argument."""
    if callable(reference):
        if covariance != "full":
            raise InputError("a reference density of your own needs covariance='full'")
        return _Custom(reference)
    named: dict[str, Reference] = {"flat": _Flat(), "prior": _PriorItself()}
    if not isinstance(reference, str) or reference not in named:
        raise InputError(f"reference must be 'flat', 'prior' or a function, not {reference!r}")
    return named[reference]
