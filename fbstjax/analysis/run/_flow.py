"""The pure procedure's control flow, run from Python: each part compiles once, and threads help."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._workers import n_cores, stop_if_cancelled
from fbstjax.core._flow import Flow, Stage, State, T


class Eager(Flow):
    """Needs 64-bit mode. Python regains control after each part, so Ctrl-C is heard at once."""

    xp: ClassVar[ModuleType] = np

    def __init__(self, workers: int | None = None) -> None:
        workers = workers or n_cores()
        self._pool = ThreadPoolExecutor(workers) if workers > 1 else None
        self._abandoned = False

    def get(self, tree: T) -> T:
        stop_if_cancelled()
        if self._abandoned:
            raise CancelledError
        return jax.tree.map(np.asarray, tree)

    def choose(self, condition: ArrayLike, new: T, old: T) -> T:
        return new if condition else old

    def when(self, condition: ArrayLike, task: Callable[[], T], otherwise: T | None = None) -> T:
        return task() if condition else cast(T, otherwise)

    def switch(self, index: ArrayLike, tasks: Sequence[Callable[[], T]]) -> T:
        return tasks[np.asarray(index).item()]()

    def table(self, task: Callable[[Array], T], wanted: Array) -> Callable[[ArrayLike], T]:
        results = {i: task(i) for i in self.xp.flatnonzero(wanted)}
        return lambda index: results.get(np.asarray(index).item(), results[0])

    def repeat(self, count: ArrayLike, step: Callable[[State], State], state: State) -> State:
        for _ in range(np.asarray(count).item()):
            state = step(state)
        return state

    def through(self, stages: Sequence[Stage], worker: Callable, value: object) -> Any:
        def work(stage: Stage, state: object, i: Array) -> object:
            return worker(stage.job(state, i))

        for stage in stages:
            state = stage.begin(value)
            while (wanted := stage.wanted(state)).any():
                state = stage.absorb(state, self.map(partial(work, stage, state), wanted))
            value = stage.end(state)
        return value

    def _submit(self, task: Callable[..., T], *arguments: object) -> Future[T]:
        assert self._pool is not None
        device = jax.default_device.value

        def run() -> T:
            # JAX keeps its settings for each thread, and so does NumPy.
            with jax.default_device(device), in_float64(), np.errstate(all="ignore"):
                return task(*arguments)

        return self._pool.submit(run)

    def beside(self, task: Callable[[], None]) -> None:
        """Start optional work, if there is a thread for it."""
        if self._pool is not None:
            self._submit(task)

    @contextmanager
    def meanwhile(self, task: Callable[["Eager"], T], early: bool) -> Iterator[Callable[[], T]]:
        """Gives a call for the task's result. An `early` task starts now, on one spare thread."""
        if self._pool is None or not early:
            yield partial(task, self)
            return
        own = Eager(1)
        try:
            yield self._submit(task, own).result
        finally:
            own._abandoned = True

    def map(self, task: Callable[[Array], T], wanted: Array) -> T:
        indices = self.xp.flatnonzero(wanted).astype(np.int32)
        if self._pool is None or len(indices) == 1:
            results = [task(index) for index in indices]
        else:
            futures = [self._submit(task, index) for index in indices]
            try:
                results = [future.result() for future in futures]
            finally:
                for future in futures:
                    future.cancel()

        def stacked(*leaves: np.ndarray) -> np.ndarray:
            stack = np.zeros((len(wanted), *np.shape(leaves[0])), np.result_type(leaves[0]))
            stack[indices] = leaves
            return stack

        return jax.tree.map(stacked, *results)

    def until(
        self, step: Callable[[State], tuple[State, T, ArrayLike]], state: State
    ) -> tuple[State, T]:
        while True:
            state, result, stop = step(state)
            if stop:
                return state, result
