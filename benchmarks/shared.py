"""What the studies and the benchmarks share: designs, R peers, and tables in the docs."""

import hashlib
import json
import multiprocessing
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fbstjax as fb

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
DESIGNS = {design["name"]: design for design in json.loads((HERE / "designs.json").read_text())}
LAYERS = ("core", "engine", "gaussian", "families", "analysis")
SIDES = ("null", "alternative")


def scaled(count: int) -> int:
    """FBSTJAX_STUDY_SHARE runs a study on that share of its datasets. Its table gives the count."""
    return max(round(count * float(os.environ.get("FBSTJAX_STUDY_SHARE", 1))), 1)


def study_folder(*names: object) -> Path:
    """Where a study keeps what it has finished, for as long as the statistics are unchanged."""
    package = Path(fb.__file__).parent
    sources = [p for layer in LAYERS for p in (package / layer).rglob("*.py")]
    sources.append(package / "_rules.py")
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    return HERE.parent / ".studies" / digest[:12] / "-".join(map(str, names))


def _take_a_core(cores: Any) -> None:
    warnings.simplefilter("ignore")  # Borderline datasets are counted, and peers may not converge.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


@cache
def _pool() -> ProcessPoolExecutor:
    """One process per core: for small datasets that is faster than threads."""
    context = multiprocessing.get_context("spawn")
    cores, queue = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0},
        context.Queue(),
    )
    for core in cores:
        queue.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(HERE.parent / ".studies" / "compiled"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return ProcessPoolExecutor(len(cores), context, _take_a_core, (queue,))


def each(
    name: str, task: Callable[..., Any], jobs: Iterable[tuple], ours: bool = True
) -> list[Any]:
    """`task(*job)` for each job, kept on disk. A peer's results outlast changes to our code."""
    jobs = list(jobs)
    digest = hashlib.sha256(pickle.dumps(jobs)).hexdigest()[:8]
    path = study_folder(name, digest) if ours else HERE.parent / ".studies" / f"{name}-{digest}"
    if not path.exists():
        results = list(_pool().map(task, *zip(*jobs, strict=True)))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(results))
    return pickle.loads(path.read_bytes())


def above(hits: int, total: int, limit: float) -> bool:
    """Whether a rate exceeds its limit by more than sampling error (one-sided, 1%)."""
    from scipy import stats

    return stats.binomtest(int(hits), total, limit, alternative="greater").pvalue < 0.01


def simulate(seed: Sequence[int], mixture: fb.Mixture, count: int, n: int) -> np.ndarray:
    """Datasets from NumPy, so that no study rests on the library's own simulator."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(mixture.weights), (count, n), p=mixture.weights / mixture.weights.sum())
    noise = rng.standard_normal((count, n, mixture.means.shape[1]))
    scales = np.linalg.cholesky(mixture.covariances)
    return mixture.means[labels] + np.einsum("snij,snj->sni", scales[labels], noise)


def design_data(name: str, side: str, count: int, n: int | None = None) -> np.ndarray:
    """Datasets from one side of a design."""
    design = DESIGNS[name]
    mixture = fb.Mixture(**{field: np.array(value) for field, value in design[side].items()})
    n = n or design["n"]
    xs = simulate([list(DESIGNS).index(name), SIDES.index(side), n], mixture, count, n)
    return np.round(xs / step) * step if (step := design["round_to"]) else xs


def rscript(*arguments: Any, timeout: float | None = None) -> list[float]:
    """The numbers that an R script prints."""
    if shutil.which("Rscript") is None:
        sys.exit("The peers need R: apt-get install r-cran-bayesm r-cran-mclust")
    words = ["Rscript", *map(str, arguments)]
    run = subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=timeout)
    return [float(word) for word in run.stdout.split()]


def mclust_bic(xs: np.ndarray, least: int, most: int) -> tuple[np.ndarray, float]:
    """mclust's choice for each dataset, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        xs.astype(float).tofile(path := Path(folder) / "xs.bin")
        seconds, *chosen = rscript(HERE / "mclust_bic.R", path, *xs.shape, least, most)
    return np.array(chosen, int), seconds


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between its markers in a page of the docs."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    path, markers = DOCS / page, re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    text, found = markers.subn(lambda match: match[1] + table + match[2], path.read_text("utf-8"))
    if not found:
        sys.exit(f"{path} has no markers for {name}")
    path.write_text(text, "utf-8")


def run_named(jobs: Sequence[Callable[[], list[str]]]) -> None:
    """Run the jobs named on the command line, or all, and fail if any is outside its limits."""
    named = {job.__name__: job for job in jobs}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(named)}")
    if misses := [miss for name in sys.argv[1:] or named for miss in named[name]()]:
        sys.exit("Outside its limits:\n" + "\n".join(misses))


class Answer(NamedTuple):
    seconds: float
    n_components: int
    labels: np.ndarray


def mclust(xs: Sequence[np.ndarray], timeout: float | None = None) -> list[Answer]:
    """Plain `Mclust(x)`, with all its defaults, on each dataset."""
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([np.r_[x.shape, x.ravel()] for x in xs]).tofile(path := Path(folder) / "xs")
        numbers = np.array(rscript(HERE / "mclust_default.R", path, timeout=timeout))
    parts = np.split(numbers, np.cumsum([len(x) + 2 for x in xs])[:-1])
    return [Answer(part[0], int(part[1]), part[2:].astype(int) - 1) for part in parts]
