"""The hypothesis H, that two of the m components are identical, and its peak f*.

On H, f is still the posterior of m components. So a point of H is a fit of m − 1 components in
which one is doubled: it carries its prior term twice, and its weight is that of both twins.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fbstjax.mixture.model._conjugate import Components, Natural
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.search._multistart import WIDTH, Modes, Starts, multistart
from fbstjax.mixture.search._starts import listed


def peak_on_hypothesis(null: Modes, data: Data, prior: Natural) -> Modes:
    """The modes of f on H. The first is f*."""
    return multistart(double_each_component(null), data, prior)


@jax.jit
def double_each_component(null: Modes) -> Starts:
    """Each mode of m − 1 components with each of its components as the doubled one."""
    m, size = null.copies.shape[1], null.copies[0].sum().astype(jnp.int32)
    rank, slot = jnp.divmod(jnp.arange(WIDTH * m, dtype=jnp.int32), size)
    doubled = slot[:, None] == jnp.arange(m, dtype=jnp.int32)[None]
    copies = null.copies[:1] + doubled.astype(null.copies.dtype)
    return listed(
        null.statistics[rank], copies, size * (null.values > -jnp.inf).sum(dtype=jnp.int32)
    )


def twin_sources(copies: Array) -> Array:
    """The slot of a fit on H that each of m components comes from. The twin is the last."""
    slots = jnp.arange(copies.shape[0])
    return jnp.where(slots == (copies > 0).sum(), copies.argmax(), slots)


def as_twins(doubled: Modes, rank: Array | int = 0) -> Array:
    """The statistics of a mode on H as m components."""
    copies = doubled.copies[rank]
    return (doubled.statistics[rank] / jnp.maximum(copies, 1)[:, None])[twin_sources(copies)]


def with_twin(components: Components, copies: Array) -> Components:
    """The parameters of a fit on H as m components."""
    source = twin_sources(copies)
    shares = components.log_weights - jnp.log(jnp.maximum(copies, 1))
    return Components(shares[source], components.maps[source])
