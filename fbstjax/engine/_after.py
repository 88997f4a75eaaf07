"""What the pure calls give of a chosen fit, for any family: its groups and its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core import _philox as philox
from fbstjax.core._status import Status, first_failure
from fbstjax.engine._allocation import allocate
from fbstjax.engine._family import ComponentsLike
from fbstjax.engine._gibbs import Chain, Target, block_length, run_block, start_chain
from fbstjax.engine._tree import STRAY, Tree

T = TypeVar("T")


class Groups(NamedTuple):
    """The groups of a fit, in arrays as long as its slots. -1 stands for no group.

    Attributes:
        n_groups: 0 if `status` is not `Status.OK`.
        component_groups: Each slot's group. A spare slot or a stray component has none.
        labels: Each row's group. A stray row has none, nor has one with no cell.
        probabilities: Shape (n, slots): of each group, given that the row is no stray.
        cuts: Row k − 1 is `component_groups` with the tree of mergers cut at k groups.
        overlaps: Entry k − 1 is that of the merger that leaves k groups, or NaN.
        status: `Status.NON_FINITE` if the fit or a row is not finite.
    """

    n_groups: Array
    component_groups: Array
    labels: Array
    probabilities: Array
    cuts: Array
    overlaps: Array
    status: Array


def groups_of(sound: Array, count: Array, tree: Tree, labels: Array, shares: Array) -> Groups:
    def kept(field: Array) -> Array:
        real = field.dtype.kind == "f"
        return (
            jnp.where(sound, field, jnp.nan)
            if real
            else jnp.where(sound, field, STRAY).astype(jnp.int32)
        )

    fields = map(kept, (tree.cuts[count - 1], labels, shares, *tree))
    count = jnp.where(sound, count, 0).astype(jnp.int32)
    return Groups._make([count, *fields, first_failure((sound, Status.NON_FINITE))])


class Draws(NamedTuple):
    """Gibbs draws of a chosen fit, with leading axes (chains, draws).

    Attributes:
        model: Like the selection's. Each component keeps its slot, and spare ones have no weight.
        log_posterior: Up to a constant.
        status: A `Status` code. Unless it is `Status.OK`, the rest is NaN.
    """

    model: Any
    log_posterior: Array
    status: Array


class Run(NamedTuple):
    n_chains: int
    n_draws: int
    burn_in: int


def draws_of(
    key: Array,
    target: Target,
    fit: ComponentsLike,
    run: Run,
    view: Callable[[Any], T],
    usable: Array,
) -> Draws:
    """Chains from the fit. `view` turns one draw's components into the user's model."""
    family, data = target[:2]
    size, first = block_length(data), start_chain(fit, allocate(family, fit, data)[1])

    def block(chain: Chain, key: Array) -> tuple[Chain, tuple]:
        return run_block(key, chain, target, size, lambda now: (now.components, now.log_posterior))

    def chain(key: Array) -> tuple[T, Array, Array]:
        kept = lax.scan(block, first, philox.split(key, -(-(run.burn_in + run.n_draws) // size)))[1]
        drawn, log_f = jax.tree.map(lambda f: f.reshape(-1, *f.shape[2:])[-run.n_draws :], kept)
        return jax.vmap(view)(drawn), log_f, jax.vmap(family.is_precise, (0, None))(drawn, data)

    model, log_f, precise = jax.vmap(chain)(philox.split(philox.fast_key(key), run.n_chains))
    status = first_failure(
        (usable & jnp.isfinite(log_f).all(), Status.NON_FINITE),
        (precise.all(), Status.PRECISION_LOSS),
    )
    kept = jax.tree.map(
        lambda field: jnp.where(status == Status.OK, field, jnp.nan), (model, log_f)
    )
    return Draws._make([*kept, status])
