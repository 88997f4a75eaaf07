"""This checkout beside an earlier commit: `python -m benchmarks.release COMMIT [name ...]`.

Each measurement is a fresh process, and the two take turns.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
BASELINE = "90f6cf4"
"""Release 0.3.0, against which the targets were set."""


def _seconds(run: Callable[[], object], repeats: int = 1) -> float:
    import jax

    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def suite() -> float:
    import fbstjax as fb
    from benchmarks.suite import cases

    xs = [case.x for case in cases(seed=7, per_cell=2)]
    return _seconds(lambda: [fb.select(0, x).n_components for x in xs], 2)


def sweeps() -> float:
    """One chain of 20,000, as in the comparison with bayesm."""
    import jax

    import fbstjax as fb

    jax.config.update("jax_enable_x64", True)
    start = fb.Mixture(
        np.array([0.33, 0.1, 0.57]),
        np.array([[2.0, 54], [3.5, 70], [4.3, 80]]),
        np.tile(np.diag([0.1, 30.0]), (3, 1, 1)),
    )
    options = {"prior": "paper", "n_chains": 1, "n_draws": 20_000, "burn_in": 0, "init": start}
    return _seconds(lambda: fb.gibbs(jax.random.key(0), fb.datasets.faithful(), 3, **options), 9)


def million() -> float:
    """With its compiling, which is the smaller part."""
    import fbstjax as fb

    rng = np.random.default_rng(0)
    x = rng.normal(size=(10**6, 4)) + 7 * np.eye(4)[rng.integers(3, size=10**6)]
    return _seconds(lambda: fb.select(0, x).n_components)


WORKS = {
    "suite": ("`fb.select` on 60 suite datasets, compiled", 3),
    "sweeps": ("One Gibbs chain of 20,000 sweeps", 9),
    "million": ("`fb.select` on a million rows of 4 columns, with compiling", 1),
}
"""What each measurement is, and how often it is made."""


def _apart(name: str, source: str) -> float:
    words, env = [sys.executable, __file__, "--one", name], os.environ | {"PYTHONPATH": source}
    return float(subprocess.check_output(words, cwd=source, env=env))


@contextmanager
def checkout(commit: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def main(commit: str, *names: str) -> None:
    with checkout(commit) as old:
        for name in names or WORKS:
            work, count = WORKS[name]
            rounds = [[_apart(name, at) for at in (str(ROOT), old)] for _ in range(count)]
            now, before = np.median(rounds, axis=0)
            print(
                f"{work}: {now:.3g} s, and {before:.3g} s before ({now / before:.2f})", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--one":
        print(globals()[sys.argv[2]]())
    else:
        main(*sys.argv[1:])
