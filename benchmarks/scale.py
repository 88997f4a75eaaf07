"""Time and peak memory as the problem grows: `python -m benchmarks.scale [name ...]`.

Each cell runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

import fbstjax as fb
from benchmarks.shared import design_data, publish, run_named

PAGE = "performance.md"
SIZES = (1_000, 10_000, 100_000, 1_000_000)


class Cost(NamedTuple):
    seconds: float
    compile: float
    megabytes: float
    result: Any


def measure(run: Callable[[], Any]) -> Cost:
    """The median of five runs if they are quick; else one, less the time spent compiling."""
    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda _, start, end, **__: spans.append((start, end))
    )
    start = time.perf_counter()
    result = jax.device_get(run())
    total, compiling, reached = time.perf_counter() - start, 0.0, 0.0
    for start, end in sorted(spans):
        compiling, reached = compiling + max(end - max(start, reached), 0), max(reached, end)
    times = [total - compiling]
    if times[0] < 4:
        times = timeit.repeat(lambda: jax.block_until_ready(run()), number=1, repeat=5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )
    return Cost(float(np.median(times)), compiling, peak, result)


def apart(cell: Callable[..., Cost], *arguments: int) -> Cost:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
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


def _sweeps(n: int, d: int, m: int) -> Cost:
    jax.config.update("jax_enable_x64", True)
    (x, start), count = groups(n, d, m), 32 * max(1, 64_000 // n)
    options = {"prior": "paper", "n_chains": 1, "n_draws": count, "burn_in": 0, "init": start}
    key = jax.random.key(0)
    cost = measure(lambda: fb.gibbs(key, x, m, keep=_log_posterior, **options).status)
    return cost._replace(seconds=cost.seconds / count)


def _log_posterior(draw: fb.Draw) -> jax.Array:
    return draw.log_posterior


def _select(n: int) -> Cost:
    x, _ = groups(n, 4, 3)
    return measure(lambda: fb.select(0, x).n_components)


def _decide(d: int, m: int) -> Cost:
    x, _ = groups(2000, d, m)
    return measure(lambda: fb.decide(0, x, m, n_draws=256).status)


def _batch(count: int) -> Cost:
    xs = np.tile(design_data("small_sample", "null", 500), (count // 500, 1, 1))
    cost = measure(lambda: fb.select_batch(0, xs, max_components=2).n_failed)
    return cost._replace(megabytes=cost.megabytes - xs.nbytes / 1e6)


def _too_steep(name: str, costs: list[Cost]) -> list[str]:
    ratios = [large.seconds / small.seconds for small, large in pairwise(costs)]
    return [
        f"{name}: ten times the rows took {ratio:.1f} times as long"
        for ratio in ratios
        if ratio > 12
    ]


def sweeps() -> list[str]:
    rows, misses = [], []
    for d, m in ((1, 3), (2, 3), (8, 3), (32, 3), (8, 15)):
        costs = [apart(_sweeps, n, d, m) for n in SIZES]
        cells = [
            f"{1e3 * cost.seconds:.{3 if cost.seconds < 1 else 4}g} ms, {cost.megabytes:.0f} MB"
            for cost in costs
        ]
        rows.append([d, m, *cells, f"{max(cost.compile for cost in costs):.1f} s"])
        misses += _too_steep(f"sweep, d={d}, m={m}", costs)
    publish(PAGE, "sweeps", ["d", "m", *(f"n = {n:,}" for n in SIZES), "compile, at most"], rows)
    return misses


def select() -> list[str]:
    costs = [apart(_select, n) for n in SIZES]
    rows = [
        [
            f"{n:,}",
            cost.result,
            f"{cost.seconds:.3g} s",
            f"{cost.compile:.0f} s",
            f"{cost.megabytes:.0f} MB",
        ]
        for n, cost in zip(SIZES, costs, strict=True)
    ]
    publish(PAGE, "select", ["n", "components", "run", "compile", "peak memory"], rows)
    return _too_steep("select", costs) + ["select needs over 2 GB"] * (costs[-1].megabytes > 2000)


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
