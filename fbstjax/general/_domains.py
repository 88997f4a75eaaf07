"""Bounded parameters, as images of free coordinates.

Only optimisers use these maps, so no Jacobian enters a density. They are squares and sines, not
exponentials, so that a maximum or a hypothesis on the boundary lies at a finite point.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fbstjax._errors import InputError


@dataclass(frozen=True)
class Domain:
    """Where a parameter lives: `constrain` maps free coordinates onto it, `free` goes back."""

    name: str
    constrain: Callable[[Array], Array] = field(repr=False)
    free: Callable[[Array], Array] = field(repr=False)


def _shares(u: Array) -> Array:
    return jnp.square(u) / jnp.square(u).sum(-1, keepdims=True)


real = Domain("real", lambda u: u, lambda x: x)
positive = Domain("positive", jnp.square, jnp.sqrt)
simplex = Domain("simplex", _shares, jnp.sqrt)
"""The last axis is non-negative and sums to 1."""


def interval(low: float, high: float) -> Domain:
    """A parameter between two finite bounds."""
    if not -float("inf") < low < high < float("inf"):
        raise InputError(f"an interval needs finite bounds with low < high, not {low} and {high}")
    return Domain(
        f"interval({low}, {high})",
        lambda u: low + (high - low) * jnp.square(jnp.sin(u)),
        lambda x: jnp.arcsin(jnp.sqrt((x - low) / (high - low))),
    )


def domains_like(domain: Any, parameters: Any) -> Any:
    """A `Domain` for each leaf. `domain` is a prefix of the tree, and may leave out dict keys."""
    if domain is None or isinstance(domain, Domain):
        return jax.tree.map(lambda _: domain or real, parameters)
    if isinstance(domain, dict) and isinstance(parameters, dict):
        if unknown := set(domain) - set(parameters):
            raise InputError(
                f"domain names {sorted(unknown)}, but the parameters are {list(parameters)}"
            )
        return {name: domains_like(domain.get(name), part) for name, part in parameters.items()}
    if jax.tree_util.all_leaves([domain]):
        raise InputError(
            f"domain must be made of real, positive, simplex or interval(...), not {domain!r}"
        )
    try:
        return jax.tree.map(
            domains_like, domain, parameters, is_leaf=lambda node: node is not domain
        )
    except ValueError as error:
        raise InputError(
            f"domain does not have the structure of the parameters: {error}"
        ) from error


def flatten(domain: Any, example: Any) -> tuple[Callable[[Any], Array], Callable[[Array], Any]]:
    """Maps from parameters like `example` to one free vector, and back."""
    domains, (_, unravel) = domains_like(domain, example), ravel_pytree(example)

    def to_vector(parameters: Any) -> Array:
        return ravel_pytree(jax.tree.map(lambda d, x: d.free(x), domains, parameters))[0]

    def to_parameters(vector: Array) -> Any:
        return jax.tree.map(lambda d, u: d.constrain(u), domains, unravel(vector))

    return to_vector, to_parameters
