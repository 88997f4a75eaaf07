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

from fbstjax import _rules as rules
from fbstjax._errors import InputError
from fbstjax.core._lbfgs import maximize
from fbstjax.core._linalg import diagonal, dot
from fbstjax.engine._allocation import allocate
from fbstjax.engine._em import Mode
from fbstjax.engine._gibbs import Chain
from fbstjax.engine._search import Peaks, Search, as_twins, climb, refit, twin_sources
from fbstjax.gaussian._classic import thorough
from fbstjax.gaussian._family import GAUSSIAN
from fbstjax.gaussian.model._conjugate import Components, Natural
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._priors import base_prior
from fbstjax.gaussian.model._types import Mixture
from fbstjax.gaussian.model._units import log_offset, to_mixture


class Reference(Hashable, Protocol):
    """An object that scores draws. All values are in whitened units until `offset`."""

    name: ClassVar[str]
    allows_unused_slots: ClassVar[bool]

    def __call__(self, chain: Chain, data: Data) -> Array: ...

    def peak(self, search: Search, prior: Natural, fit: Mode) -> Array:
        """The surprise at its peak near a mode of f. Near a fit with a twin, that is on H."""

    def offset(self, data: Data, prior: Natural) -> Array: ...


@dataclass(frozen=True)
class _Flat:
    name: ClassVar[str] = "flat"
    allows_unused_slots: ClassVar[bool] = True

    def __call__(self, chain: Chain, data: Data) -> Array:
        return chain.log_posterior

    def peak(self, search: Search, prior: Natural, fit: Mode) -> Array:
        return fit.log_f

    def offset(self, data: Data, prior: Natural) -> Array:
        return log_offset(data, prior)


@dataclass(frozen=True)
class _PriorItself:
    """The surprise is the likelihood, which does not change when a component is duplicated."""

    name: ClassVar[str] = "prior"
    allows_unused_slots: ClassVar[bool] = True

    def __call__(self, chain: Chain, data: Data) -> Array:
        return chain.log_likelihood

    def peak(self, search: Search, prior: Natural, fit: Mode) -> Array:
        flow, start = search.flow, Mode.at(fit.statistics, fit.copies.clip(0, 1))
        flat = base_prior("flat", search.data, len(fit.copies))._replace(structure=prior.structure)
        search = thorough(flow, search.key, search.data, flat, start.copies.sum())
        search = search._replace(effort=search.effort._replace(tolerance=search.margin / 1e4))
        return climb(search, Peaks(flow.get(flat), start, start), [refit]).star.log_f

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

    def __call__(self, chain: Chain, data: Data) -> Array:
        return chain.log_posterior - self._log_r(chain.components, data)

    def _climb(self, data: Data, prior: Natural, statistics: Array, source: Array) -> Array:
        """L-BFGS from one mode. Slot k takes its mean and precision from slot `source[k]`."""
        start = GAUSSIAN.mode(prior, statistics)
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
            log_f = allocate(GAUSSIAN, components, data)[0] + GAUSSIAN.log_prior(components, prior)
            return log_f - self._log_r(components, data)

        top = maximize(surprise, jnp.zeros(m + start.maps.size, step.dtype), 500, 1e-5)
        regular = (GAUSSIAN.rounding_error(components_at(top.point)) < rules.COLLAPSE_ERROR).all()
        return jnp.where(regular & (top.slope < 0.05), top.value, -jnp.inf)

    @jax.jit(static_argnums=0)
    def _best(self, data: Data, prior: Natural, fit: Mode) -> Array:
        """On H, r may favour any component as the doubled one."""
        plain, slots = fit.copies.clip(0, 1), jnp.arange(len(fit.copies))

        def climbed(twin: Array) -> Array:
            copies = plain + (slots == twin) * (fit.copies.max() - 1)
            statistics = as_twins(fit._replace(copies=copies))
            return self._climb(data, prior, statistics, twin_sources(copies))

        return jax.vmap(climbed)(slots[:-1]).max()

    def peak(self, search: Search, prior: Natural, fit: Mode) -> Array:
        return search.flow.get(self._best(search.data, prior, fit))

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
