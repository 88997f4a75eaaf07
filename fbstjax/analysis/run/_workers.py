"""Running many tasks in order, a bounded number at a time, on threads or on an executor."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
from tqdm import tqdm

from fbstjax._errors import InputError, check_sizes


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_workers(workers: int | None, executor: Any) -> None:
    if workers is not None:
        check_sizes(workers=(workers, 1))
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must have a submit method, as a dask.distributed.Client does "
            f"(the 'dask' extra); got a {type(executor).__name__}"
        )
    if executor is not None and workers is not None:
        raise InputError("give workers or executor, not both: an executor brings its own workers")
    if _forks(executor):
        raise InputError(
            "this ProcessPoolExecutor forks, and JAX hangs in a forked process. Create it with "
            'mp_context=multiprocessing.get_context("spawn")'
        )


def _forks(executor: Any) -> bool:
    # A process pool has no public way to tell.
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


_thread = threading.local()


def stop_if_cancelled() -> None:
    """Long tasks call this often, so that their thread ends soon after an interrupt."""
    if any(event.is_set() for event in getattr(_thread, "cancels", ())):
        raise CancelledError


def _in_thread(
    device: Any, cancels: Sequence[threading.Event], task: Callable[[Any], Any], item: Any
) -> Any:
    _thread.cancels = cancels
    try:
        with jax.default_device(device):
            return task(item)
    finally:
        _thread.cancels = ()


def _shut_down(pool: ThreadPoolExecutor, error: type[BaseException] | None, *_: Any) -> None:
    # Compiled code cannot be stopped, so after Ctrl-C the threads end by themselves.
    pool.shutdown(wait=error is not KeyboardInterrupt)


def _capacity(executor: Any) -> int:
    """The tasks that an executor can run now. A cluster may grow during a study."""
    threads = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
    return max(threads, getattr(executor, "_max_workers", 0), n_cores())


def in_order(
    task: Callable[[Any], Any],
    inputs: Iterable[Any],
    workers: int | None = None,
    executor: Any = None,
) -> Generator[Any, None, None]:
    """`map(task, inputs)` in parallel. Closing the iterator cancels what has not finished."""
    with ExitStack() as stack:
        if executor is None:
            # Compiled code releases the GIL, so threads are enough to fill the cores.
            workers = workers or n_cores()
            executor = ThreadPoolExecutor(workers)
            stack.push(partial(_shut_down, executor))
        if isinstance(executor, ThreadPoolExecutor):
            # JAX keeps the default device for each thread.
            cancels = *getattr(_thread, "cancels", ()), threading.Event()
            stack.callback(cancels[-1].set)
            task = partial(_in_thread, jax.default_device.value, cancels, task)
        # By default Dask answers a repeated task from memory, even with an old failure.
        options = {"pure": False} if hasattr(executor, "nthreads") else {}
        pending: deque[Any] = deque()
        try:
            for item in inputs:
                pending.append(executor.submit(task, item, **options))
                while len(pending) >= 2 * (workers or _capacity(executor)):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def progress_bar(show: bool | None, description: str, total: int | None, unit: str) -> tqdm:
    """A bar on standard error: by default on a terminal, and in a notebook once a run is slow."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        leave=False,
        bar_format=None if total else "{desc} [{elapsed}]",
        delay=0 if show or terminal else 20,
        disable=not (show or (show is None and (terminal or "ipykernel" in sys.modules))),
    )
