"""Time and peak memory as the problem grows: `python -m benchmarks.scale [name ...]`.

Each measurement runs in a fresh process, so that its peak memory is its own.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

import fbstjax as fb
from benchmarks.shared import design_data, publish, run_named

PAGE = "performance.md"
SIZES = (1_000, 10_000, 100_000, 1_000_000)
SWEEPS = (64, 64, 32, 16)


class Cost(NamedTuple):
    seconds: float
    compile: float
    megabytes: float
    result: Any


def _once(run: Callable[[], Any]) -> Cost:
    spans: list[tuple[float, float]] = []

    def listen(_: str, start: float, end: float, **__: Any) -> None:
        spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    result = jax.device_get(run())
    total, compiling, reached = time.perf_counter() - start, 0.0, 0.0
    jax.monitoring.unregister_event_time_span_listener(listen)
    for start, end in sorted(spans):
        compiling, reached = compiling + max(end - max(start, reached), 0), max(reached, end)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    return Cost(total - compiling, compiling, peak, result)


def measure(*runs: Callable[[], Any], patience: float = 20) -> list[Cost]:
    """The runs take turns, five times unless one outlasts `patience`. List the largest last."""
    rounds = [[_once(run) for run in runs]]
    if max(cost.seconds for cost in rounds[0]) < patience:
        rounds += [[_once(run) for run in runs] for _ in range(4)]
    return [
        costs[0]._replace(seconds=float(np.median([cost.seconds for cost in costs])))
        for costs in zip(*rounds, strict=True)
    ]


def _set_up() -> None:
    warnings.simplefilter("ignore")
    # Otherwise one program would run while the next compiles, and count as compiling.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def apart(cell: Callable[..., Any], *arguments: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up) as pool:
        cost = pool.submit(cell, *arguments).result()
    print(cell.__name__, arguments, cost, flush=True)
    return cost


def groups(n: int, d: int, m: int) -> tuple[np.ndarray, fb.Mixture]:
    """Unit normals 7 apart, on a square grid in the first two columns."""
    rng, side = np.random.default_rng([n, d, m]), m if d == 1 else int(np.ceil(np.sqrt(m)))
    means = np.zeros((m, d + 1))
    means[:, 1], means[:, 0] = 7 * np.array(np.divmod(np.arange(m), side))
    x = rng.standard_normal((n, d))
    x[:, :2] += means[rng.integers(m, size=n), : min(d, 2)]
    return x, fb.Mixture(np.full(m, 1 / m), means[:, :d], np.tile(np.eye(d), (m, 1, 1)))


def _sweeps(d: int, m: int) -> list[Cost]:
    jax.config.update("jax_enable_x64", True)

    def run(x: np.ndarray, start: fb.Mixture, count: int) -> jax.Array:
        options = {"prior": "paper", "n_draws": count, "burn_in": 0, "init": start}
        return fb.gibbs(jax.random.key(0), x, m, keep=_log_posterior, **options).status

    runs = [partial(run, *groups(n, d, m), count) for n, count in zip(SIZES, SWEEPS, strict=True)]
    return [
        cost._replace(seconds=cost.seconds / (4 * count))
        for cost, count in zip(measure(*runs, patience=np.inf), SWEEPS, strict=True)
    ]


def _log_posterior(draw: fb.Draw) -> jax.Array:
    return draw.log_posterior


def _select(n: int, classic: int) -> Cost:
    x, _ = groups(n, 4, 3)
    return measure(lambda: fb.select(0, x, prior="adaptive" if classic else None).n_components)[0]


def _decide(d: int, m: int) -> Cost:
    x, _ = groups(2000, d, m)
    return measure(lambda: fb.decide(0, x, m, prior="adaptive", n_draws=256).status)[0]


def _batch(count: int) -> Cost:
    xs = np.tile(design_data("small_sample", "null", 500), (count // 500, 1, 1))
    (cost,) = measure(lambda: fb.select_batch(0, xs, prior="adaptive", max_components=2).n_failed)
    return cost._replace(megabytes=cost.megabytes - xs.nbytes / 1e6)


def _steps(costs: list[Cost]) -> list[float]:
    return [large.seconds / small.seconds for small, large in pairwise(costs)]


def _too_steep(name: str, costs: list[Cost]) -> list[str]:
    return [
        f"{name}: ten times the rows took {ratio:.1f} times as long"
        for ratio in _steps(costs)
        if ratio > 12
    ]


def sweeps() -> list[str]:
    rows, misses = [], []
    for d, m in ((1, 3), (2, 3), (8, 3), (32, 3), (8, 15)):
        costs = apart(_sweeps, d, m)
        times = [f"{1e3 * cost.seconds:.{3 if cost.seconds < 1 else 4}g} ms" for cost in costs]
        memory = f"{costs[0].megabytes:.0f} to {costs[-1].megabytes:.0f} MB"
        compiling = f"{max(cost.compile for cost in costs):.1f} s"
        rows.append([d, m, *times, f"{max(_steps(costs)):.1f}×", memory, compiling])
        misses += _too_steep(f"sweep, d={d}, m={m}", costs)
    sizes = (f"n = {n:,}" for n in SIZES)
    header = ["d", "m", *sizes, "steepest step", "peak memory", "compile, at most"]
    publish(PAGE, "sweeps", header, rows)
    return misses


def select() -> list[str]:
    costs = [apart(_select, n, 0) for n in SIZES]
    classic = apart(_select, SIZES[-1], 1)
    names = [*(f"{n:,}" for n in SIZES), f"{SIZES[-1]:,}, classic"]
    rows = [
        [name, c.result, f"{c.seconds:.3g} s", f"{c.compile:.0f} s", f"{c.megabytes:.0f} MB"]
        for name, c in zip(names, [*costs, classic], strict=True)
    ]
    publish(PAGE, "select", ["n", "components", "run", "compile", "peak memory"], rows)
    misses = ["select is slower than the classic one"] * (costs[-1].seconds > classic.seconds)
    return misses + ["select needs over 1 GB"] * (costs[-1].megabytes > 1000)


def compiling() -> list[str]:
    rows, times = [], []
    for d in (1, 2, 8, 32):
        costs = [apart(_decide, d, m) for m in (3, 15)]
        rows.append(
            [d, *(f"{c.compile:.0f} s + {c.seconds:.2g} s, {c.megabytes:.0f} MB" for c in costs)]
        )
        times += [cost.compile for cost in costs]
    publish(PAGE, "compiling", ["d", "m = 3: compile + run", "m = 15: compile + run"], rows)
    return ["compile time grows more than threefold"] * (max(times) > 3 * min(times))


def memory() -> list[str]:
    costs = {count: apart(_batch, count) for count in (1_000, 10_000)}
    rows = [[f"{count:,}", f"{cost.megabytes:.0f} MB"] for count, cost in costs.items()]
    publish(PAGE, "memory", ["datasets", "peak memory, the input aside"], rows)
    return ["batch memory grows"] * (costs[10_000].megabytes > 1.5 * costs[1_000].megabytes)


if __name__ == "__main__":
    run_named([select, memory, sweeps, compiling])
