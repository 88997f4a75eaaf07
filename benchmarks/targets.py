"""The waits that users feel, each beside its target: `python -m benchmarks.targets [name ...]`.

LABELLED is the folder of `benchmarks.labelled`. FBSTJAX_OTHER_PYTHON names a second environment's
Python, which gets a column of its own. The command fails if a ratio is above its target.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.gaps import removed
from benchmarks.labelled import load
from benchmarks.release import BASELINE, ROOT, checkout
from benchmarks.shared import mclust, publish, rscript, run_named
from benchmarks.timing import command, timed, without_jax_settings

PYTHONS = (sys.executable, *os.environ.get("FBSTJAX_OTHER_PYTHON", "").split())
ROUNDS = 3
SERVER = """
import sys, time, warnings, jax, numpy, fbstjax
warnings.simplefilter("ignore")
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
for path in sys.stdin:
    events.clear()
    x, start = numpy.load(path.strip()), time.perf_counter()
    fbstjax.select(0, x)
    print(time.perf_counter() - start, len(events), flush=True)
"""
Select = Callable[[np.ndarray], tuple[float, bool]]


class Row(NamedTuple):
    work: str
    target: float
    pairs: Sequence[Sequence[float]]  # for each Python, our seconds and the other's
    names: Sequence[str] = ()


@contextmanager
def process(python: str, source: str | Path = ROOT, cached: bool = True) -> Iterator[Select]:
    """A running Python, which gives the seconds of `fb.select` on an array, and if it compiled."""
    env = (os.environ.copy() if cached else without_jax_settings()) | {"PYTHONPATH": str(source)}
    launch = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        launch([python, "-c", SERVER], cwd=source, env=env) as child,
    ):

        def select(x: np.ndarray) -> tuple[float, bool]:
            np.save(path := Path(folder) / "x.npy", x)
            print(path, file=child.stdin, flush=True)
            seconds, events = child.stdout.readline().split()
            return float(seconds), int(events) > 0

        yield select


def _blobs(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return rng.normal(size=(n, d)) + 2.5 * rng.normal(size=(3, d))[rng.integers(3, size=n)]


def commands(old: str) -> Iterator[Row]:
    script = "suppressMessages(library(mclust)); cat(Mclust(faithful, verbose = FALSE)$G)"
    first, warm = [], []
    for python in PYTHONS:
        with tempfile.TemporaryDirectory() as folder:

            def run(cache: object, source: str | Path = ROOT, python: str = python) -> float:
                return command(f"{folder}/{cache}", python=python, source=source).seconds

            first.append(np.median([[run(i), run(f"old{i}", old)] for i in range(ROUNDS)], axis=0))
            turns = [[run(0), timed(lambda: rscript("-e", script)).seconds] for _ in range(7)]
            warm.append(np.median(turns, axis=0))
    yield Row("The command's first run, and that of 0.3.0", 0.6, first)
    pairs = [(cold[0], hot[1]) for cold, hot in zip(first, warm, strict=True)]
    yield Row("The same, and the whole process of `Mclust(faithful)`", 26, pairs)
    yield Row("The command with its cache, and that process", 2.5, warm)


def widths(old: str) -> Iterator[Row]:
    pairs, xs = [], [_blobs(np.random.default_rng(d), 300, d) for d in (2, 3, 7)]
    for python in PYTHONS:
        with process(python, cached=False) as now, process(python, old, False) as before:
            pairs.append(np.mean([[now(x)[0], before(x)[0]] for x in xs][1:], axis=0))
    yield Row("A new number of columns in a running process, and that in 0.3.0", 0.5, pairs)


def _compiled(selects: Sequence[Select], x: np.ndarray, new: bool = True) -> list[float]:
    """A call that compiled is made again. A process that is short of maps drops its programs."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda select: select(x), selects if new else ()))
    return [next(s for s, compiled in map(select, repeat(x)) if not compiled) for select in selects]


def public_sets(selects: Sequence[Select], folder: Path) -> Iterator[Row]:
    sets = load(folder / "real") + [d for d in load(folder / "large") if d.name == "cell_lines"]
    seconds = []
    for data in sets:
        ours, theirs = _compiled(selects, data.x), mclust([data.x])[0].seconds
        seconds.append([(own, theirs) for own in ours])
        print(data.name, *np.round([*ours, theirs], 2), flush=True)
    real = np.array(seconds[:-1])
    yield Row(f"The {len(real)} real sets, compiled, and `Mclust(x)`", 0.4, real.sum(0))
    worst = (real[..., 0] / real[..., 1]).argmax(0)
    names = [f" on `{sets[i].name}`" for i in worst]
    yield Row("The worst of them", 2, real[worst, np.arange(len(worst))], names)
    yield Row("`cell_lines`, 2,370×20, compiled, and `Mclust(x)`", 1, seconds[-1])


def gaps(selects: Sequence[Select]) -> Iterator[Row]:
    rng = np.random.default_rng([2033, 3])
    for n in (2000, 10_000, 100_000):
        whole = _blobs(rng, n, 8)
        both = removed(rng, whole, 0.1), whole
        rounds = range(ROUNDS if n < 10**5 else 1)
        turns = [np.transpose([_compiled(selects, x, i == 0) for x in both]) for i in rounds]
        work = f"{n:,}×8 with 10% of the cells missing, and complete"
        yield Row(work, 2.5, np.median(turns, axis=0))


def _table(name: str, rows: Sequence[Row]) -> list[str]:
    lines = []
    for work, target, pairs, names in rows:
        cells = [f"{a:.3g} s / {b:.3g} s = **{a / b:#.3g}**" for a, b in pairs]
        cells = map(str.__add__, cells, names or [""] * len(cells))
        met = all(a <= target * b for a, b in pairs)
        lines.append([work, *cells, f"{target:g}, {'met' if met else 'missed'}"])
    ask = "import jax; print('jax', jax.__version__, end='')"
    versions = [subprocess.check_output([python, "-c", ask], text=True) for python in PYTHONS]
    publish("performance.md", name, ["work", *versions, "target"], lines)
    return [line[0] for line in lines if line[-1].endswith("missed")]


def start() -> list[str]:
    with checkout(BASELINE) as old:
        return _table("start", [*commands(old), *widths(old)])


def compiled() -> list[str]:
    with ExitStack() as stack:
        selects, folder = [stack.enter_context(process(p)) for p in PYTHONS], os.getenv("LABELLED")
        rows = list(public_sets(selects, Path(folder))) if folder else []
        return _table("compiled", [*rows, *gaps(selects)])


if __name__ == "__main__":
    run_named([start, compiled])
