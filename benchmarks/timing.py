"""Timing two programs side by side, and the table that shows it."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.shared import HERE, publish

REPEATS = 5


class Timing(NamedTuple):
    seconds: float
    cores: float
    result: Any


class Row(NamedTuple):
    work: str
    ours: list[Timing]
    compile: float | None
    peer: str
    theirs: list[Timing]
    least: float  # a speed-up below this is a regression


def timed(run: Callable[[], Any], units: float = 1) -> Timing:
    """Seconds a unit of work, and the cores that this process and its children kept busy."""
    cpu, start = sum(os.times()[:4]), time.perf_counter()
    result = jax.block_until_ready(run())
    seconds = time.perf_counter() - start
    return Timing(seconds / units, (sum(os.times()[:4]) - cpu) / seconds, result)


def without_jax_settings() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}


def command(
    cache: str, *options: str, python: str = sys.executable, source: str | Path = HERE.parent
) -> Timing:
    """`fbstjax select faithful`, as a process."""
    words = [python, "-m", "fbstjax", "select", "faithful", *options]
    env = without_jax_settings() | {"FBSTJAX_CACHE_DIR": cache, "PYTHONPATH": str(source)}
    return timed(lambda: subprocess.check_output(words, cwd=source, env=env))


def median(timings: list[Timing]) -> float:
    return float(np.median([timing.seconds for timing in timings]))


def take_turns(*runs: Callable[[int], Timing], repeats: int = REPEATS) -> list[list[Timing]]:
    rounds = [[run(seed) for run in runs] for seed in range(repeats)]
    return [list(column) for column in zip(*rounds, strict=True)]


def compile_seconds(run: Callable[[], Any]) -> float:
    """What a first call costs beyond a second: tracing, lowering and compiling."""
    jax.clear_caches()
    return timed(run).seconds - timed(run).seconds


def shown(timings: list[Timing]) -> str:
    seconds, cores = median(timings), np.median([timing.cores for timing in timings])
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit} ({cores:.1f})"


def table(name: str, *groups: Callable[[], Iterator[Row]]) -> list[str]:
    """Publishes the rows, and gives those that have regressed."""
    lines, misses = [], []
    for row in (row for group in groups for row in group()):
        ratio = median(row.theirs) / median(row.ours)
        compiling = "" if row.compile is None else f"{row.compile:.1f} s"
        cells = shown(row.ours), compiling, row.peer, shown(row.theirs), f"**{ratio:.3g}×**"
        lines.append([row.work, *cells])
        misses += [row.work] * (ratio < row.least)
        print(*lines[-1], sep="  ", flush=True)
    header = ["work", "fbstjax (cores)", "compile", "peer", "its time (cores)", "speed-up"]
    kept = [j for j in range(len(header)) if any(line[j] for line in lines)]
    header, *lines = ([line[j] for j in kept] for line in (header, *lines))
    publish("performance.md", name, header, lines)
    return misses
