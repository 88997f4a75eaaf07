"""Running many tasks in order, a bounded number at a time, on threads or on an executor."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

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


def in_order(
    task: Callable[[Any], Any],
    inputs: Iterable[Any],
    workers: int | None = None,
    executor: Any = None,
) -> Generator[Any, None, None]:
    """`map(task, inputs)` in parallel. Closing the iterator cancels what has not started."""
    with ExitStack() as stack:
        if executor is None:
            # Compiled code releases the GIL, so threads are enough to fill the cores.
            workers = workers or n_cores()
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        else:
            threads = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
            workers = max(threads, n_cores())
        pending: deque[Any] = deque()
        try:
            for item in inputs:
                pending.append(executor.submit(task, item))
                if len(pending) >= 2 * workers:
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
