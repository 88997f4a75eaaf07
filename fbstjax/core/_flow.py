"""Control flow that a procedure can be written against once, and run in two ways.

`Flow` traces it into one program. The eager layer has a subclass that runs the same steps from
Python, on threads, so that each jitted part compiles once and only the work that is needed runs.
Between the parts a procedure uses `flow.xp`, which is then NumPy.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")
State = TypeVar("State")


def _like(tree: T, example: Any) -> T:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, example)


def _strong(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


class Flow:
    """`wide` runs the tasks of `map` side by side, as suits an accelerator, and not in turn."""

    xp: Any = jnp

    def __init__(self, wide: bool = False) -> None:
        self.wide = wide

    def get(self, tree: T) -> T:
        """A part's result, as arrays of `xp`."""
        return tree

    def pick(self, index: Any, options: Sequence[T]) -> T:
        if len(options) == 1:
            return options[0]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *options)

    def choose(self, condition: Any, new: T, old: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)

    def when(self, condition: Any, task: Callable[[], T], otherwise: T) -> T:
        otherwise = _strong(otherwise)
        return lax.cond(condition, lambda: _like(task(), otherwise), lambda: otherwise)

    def map(self, task: Callable[[Any], T], wanted: Any) -> T:
        """`task(i)` for each i, stacked. Where `wanted[i]` is false the result is zeros."""
        run, indices = jax.jit(task), jnp.arange(len(wanted), dtype=jnp.int32)
        nothing = _zeros(run.eval_shape(indices[0]))

        def one(entry: tuple[Any, Any]) -> T:
            return self.when(entry[1], lambda: run(entry[0]), nothing)

        entries = indices, jnp.asarray(wanted)
        return jax.vmap(one)(entries) if self.wide else lax.map(one, entries)

    def until(self, step: Callable[[State], tuple[State, T, Any]], state: State) -> tuple[State, T]:
        """Repeat `step`, which gives the next state, a result and whether to stop."""
        run, state = jax.jit(step), _strong(state)
        start = state, _zeros(run.eval_shape(state)[1]), jnp.zeros((), bool)
        last = lax.while_loop(lambda now: ~now[2], lambda now: _like(run(now[0]), start), start)
        return last[0], last[1]


def at(tree: T, index: Any) -> T:
    """One entry of a stacked tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
