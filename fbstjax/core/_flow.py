"""Control flow that a procedure can be written against once, and run in two ways.

`Flow` traces it into one program. The eager layer has a subclass that runs the same steps from
Python, on threads, so that each jitted part compiles once and only the work that is needed runs.
Between the parts a procedure uses `flow.xp`. That is then NumPy, whose arrays stand for `Array`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")
State = TypeVar("State")


class Stage(NamedTuple):
    """Rounds of jobs that can run side by side, over a state of the stage's own type."""

    begin: Callable  # the state, from the last stage's end
    wanted: Callable[..., Array]  # which jobs the next round has; with none the stage is over
    job: Callable  # from the state and a job's number
    absorb: Callable  # the next state, from the state and the stacked results
    end: Callable = lambda state: state


def at(tree: T, index: ArrayLike | slice) -> T:
    """One entry of a stacked tree."""
    if isinstance(index, jax.core.Tracer):
        take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: take(leaf, index), tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _like(tree: T, example: T) -> T:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, example)


def _strong(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def zeros_for(task: Callable[..., T], *arguments: object) -> T:
    """A stand-in for a result. A jitted task is then not traced again."""
    shapes = task.eval_shape(*arguments)  # type: ignore[attr-defined]
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@jax.custom_batching.custom_vmap
def _anywhere(condition: Array) -> Array:
    """Under `vmap`, whether it holds for any entry. A branch on that can still be skipped."""
    return condition


_anywhere.def_vmap(lambda _, batched, condition: (_anywhere(condition.any()), False))


@dataclass(unsafe_hash=True)
class Flow:
    batched: bool = False  # whether it may run under `vmap`, where a branch needs more care
    wide: bool = False  # whether `map` runs its tasks side by side, as suits an accelerator
    xp: ClassVar[ModuleType] = jnp

    def get(self, tree: T) -> T:
        """A part's result, as arrays of `xp`."""
        return tree

    def choose(self, condition: ArrayLike, new: T, old: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)

    def when(self, condition: ArrayLike, task: Callable[[], T], otherwise: T | None = None) -> T:
        """Without `otherwise`, the result is of no use where the condition fails."""
        task = jax.jit(task)
        old = zeros_for(task) if otherwise is None else _strong(otherwise)
        if not self.batched:
            return lax.cond(condition, lambda: _like(task(), old), lambda: old)
        needed = _anywhere(jnp.asarray(condition))
        return lax.cond(
            needed, lambda: self.choose(condition, _like(task(), old), old), lambda: old
        )

    def switch(self, index: ArrayLike, tasks: Sequence[Callable[[], T]]) -> T:
        tasks = [jax.jit(task) for task in tasks]
        result = zeros_for(tasks[0])
        if not self.batched:
            return lax.switch(index, [lambda task=task: _like(task(), result) for task in tasks])
        for i, task in enumerate(tasks):
            result = self.when(index == i, task, result)
        return result

    def map(self, task: Callable[[Array], T], wanted: Array) -> T:
        """`task(i)` for each i, stacked. Where `wanted[i]` is false the result is zeros."""

        def one(entry: tuple[Array, Array]) -> T:
            return self.when(entry[1], lambda: task(entry[0]))

        entries = jnp.arange(len(wanted), dtype=jnp.int32), jnp.asarray(wanted)
        return jax.vmap(one)(entries) if self.wide else lax.map(one, entries)

    def table(self, task: Callable[[Array], T], wanted: Array) -> Callable[[ArrayLike], T]:
        """The same for large results, which are looked up one at a time."""
        return partial(at, self.map(task, wanted))

    def until(
        self, step: Callable[[State], tuple[State, T, ArrayLike]], state: State
    ) -> tuple[State, T]:
        """Repeat `step`, which gives the next state, a result and whether to stop."""
        run, state = jax.jit(step), _strong(state)
        start = state, zeros_for(run, state)[1], jnp.zeros((), bool), jnp.int32(0)
        # A loop that ends on one value alone is taken for a counted one. The compiler then copies
        # all that the value depends on in each of its passes, which took a fifth of its time.
        last = lax.while_loop(
            lambda now: ~now[2] & (now[3] >= 0),
            lambda now: _like((*run(now[0]), now[3] + 1), start),
            start,
        )
        return last[0], last[1]

    def repeat(self, count: ArrayLike, step: Callable[[State], State], state: State) -> State:
        state = _strong(state)
        return lax.fori_loop(0, count, lambda _, now: _like(step(now), state), state)

    def through(self, stages: Sequence[Stage], worker: Callable, value: object) -> Any:
        """Run the stages in turn. They share one loop, so the program holds `worker` once."""
        begins = [
            jax.jit(lambda state, old=old, new=new: _strong(new.begin(old.end(state))))
            for old, new in pairwise(stages)
        ]
        states = [_strong(stages[0].begin(value))]
        for begin in begins:
            states.append(zeros_for(begin, states[-1]))

        def one_round(carry: tuple[Array, list]) -> tuple[tuple[Array, list], None, Array]:
            now, states = carry
            pairs = list(zip(stages, states, strict=True))
            masks = [jnp.asarray(stage.wanted(state)) for stage, state in pairs]
            width = max(map(len, masks))
            wanted = jnp.stack([jnp.pad(mask, (0, width - len(mask))) for mask in masks])[now]

            def work(i: Array) -> object:
                return worker(self.switch(now, [partial(s.job, state, i) for s, state in pairs]))

            def absorb(k: int) -> object:
                return stages[k].absorb(states[k], at(results, slice(len(masks[k]))))

            results, over, new = self.map(work, wanted), ~wanted.any(), []
            for k in range(len(stages)):
                state = self.when((now == k) & ~over, partial(absorb, k), states[k])
                if k:
                    begin = partial(begins[k - 1], states[k - 1])
                    state = self.when((now == k - 1) & over, begin, state)
                new.append(state)
            return (now + over, new), None, over & (now == len(stages) - 1)

        return stages[-1].end(self.until(one_round, (jnp.int32(0), states))[0][1][-1])


def default_flow() -> Flow:
    """One CPU has nothing to gain from running datasets or tasks side by side."""
    wide = jax.default_backend() != "cpu"
    return Flow(wide or jax.device_count() > 1, wide)


def traced(procedure: Callable[[State], T], given: State, flow: Flow) -> T:
    """Run a procedure, with no gradient. Unless it is batched, `vmap` takes datasets in turn."""
    run = procedure if flow.batched else jax.custom_batching.sequential_vmap(procedure)
    return run(lax.stop_gradient(given))
