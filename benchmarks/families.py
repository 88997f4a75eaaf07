"""The other families beside BIC and StepMix: `python -m benchmarks.families [name ...]`.

`published` and `mixed` read the folders of those names in the one that LABELLED gives.
"""

import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import fbstjax as fb
from benchmarks.labelled import Labelled
from benchmarks.shared import each, publish, run_named, scaled
from benchmarks.timing import without_jax_settings

PAGE, SEED = "families.md", 2031
Design = Callable[[np.random.Generator, int, float], tuple[np.ndarray, dict[str, Any]]]
"""A dataset of m classes that lie so far apart, on a scale from 0 to 1, and how to fit it."""


def _labels(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return rng.choice(m, n, p=rng.dirichlet(np.full(m, 12.0)))


def _answers(
    rng: np.random.Generator, labels: np.ndarray, d: int, levels: int, apart: float
) -> np.ndarray:
    """Each class has a favourite level of each item, and no two agree on over half of them."""
    m = labels.max() + 1
    while True:
        favourites = rng.integers(levels, size=(m, d))
        if ((favourites[:, None] == favourites).sum(2) - d * np.eye(m)).max() <= 0.6 * d:
            break
    loyal = rng.random((len(labels), d)) < 0.3 + 0.4 * apart
    return np.where(loyal, favourites[labels], rng.integers(levels, size=loyal.shape)).astype(float)


def items(n: int, d: int, levels: int, gaps: float = 0) -> Design:
    def make(rng: np.random.Generator, m: int, apart: float) -> tuple[np.ndarray, dict[str, Any]]:
        x = _answers(rng, _labels(rng, m, n), d, levels, apart)
        return np.where(rng.random(x.shape) < gaps, np.nan, x), {"family": "categorical"}

    return make


def counts(n: int, d: int) -> Design:
    def make(rng: np.random.Generator, m: int, apart: float) -> tuple[np.ndarray, dict[str, Any]]:
        steps = rng.permuted(np.tile(np.arange(m), (d, 1)), axis=1).T
        rates = np.square(rng.uniform(0.7, 2, d) + (0.8 + 1.2 * apart) / d**0.5 * steps)
        return rng.poisson(rates[_labels(rng, m, n)]), {"family": "poisson"}

    return make


def _mixed(rng: np.random.Generator, m: int, apart: float) -> tuple[np.ndarray, dict[str, Any]]:
    labels = _labels(rng, m, 400)
    numbers = rng.normal(size=(400, 2)) + (0.5 + apart) * rng.normal(size=(m, 2))[labels]
    x = np.c_[numbers, _answers(rng, labels, 6, 3, apart)]
    return x, {"family": "mixed", "categorical": list(range(2, 8))}


def _lines(
    rng: np.random.Generator, m: int, apart: float, at: np.ndarray, k: np.ndarray
) -> np.ndarray:
    return (1 + 2 * apart) * (
        rng.normal(size=m)[k] / 2 + (rng.permutation(m)[k] - (m - 1) / 2) * at
    )


def _linear(rng: np.random.Generator, m: int, apart: float) -> tuple[np.ndarray, dict[str, Any]]:
    x, labels = rng.normal(size=(400, 2)), _labels(rng, m, 400)
    y = 1.5 * _lines(rng, m, apart, x[:, 0], labels) + x[:, 1] + rng.normal(size=400)
    return np.c_[x, y], {"response": 2}


def _log_linear(
    rng: np.random.Generator, m: int, apart: float
) -> tuple[np.ndarray, dict[str, Any]]:
    x, labels = rng.uniform(-1, 1, 300), _labels(rng, m, 300)
    y = rng.poisson(np.exp(3 + 0.35 * _lines(rng, m, apart, x, labels)))
    return np.c_[x, y], {"response": 1, "family": "poisson"}


def _subjects(rng: np.random.Generator, m: int, apart: float) -> tuple[np.ndarray, dict[str, Any]]:
    who, time = np.divmod(np.flatnonzero(rng.random(600) < 0.85), 5)
    y = 0.6 * _lines(rng, m, apart, time, _labels(rng, m, 120)[who]) + rng.normal(size=120)[who]
    return np.c_[time, y + rng.normal(size=len(y)), who], {"response": 1, "subject": 2}


DESIGNS: dict[str, Design] = {
    "8 yes-no items, 500 rows": items(500, 8, 2),
    "12 items of 4 levels, 300 rows, 10% gaps": items(300, 12, 4, 0.1),
    "One count, 500 rows": counts(500, 1),
    "4 counts, 300 rows": counts(300, 4),
    "2 measurements and 6 items, 400 rows": _mixed,
    "Linear regression, 400 rows": _linear,
    "Poisson regression, 300 rows": _log_linear,
    "Trajectories of 120 subjects": _subjects,
}


def _dataset(name: str, m: int, index: int, least: float) -> tuple[np.ndarray, dict[str, Any]]:
    rng = np.random.default_rng([SEED, list(DESIGNS).index(name), m, index, int(10 * least)])
    return DESIGNS[name](rng, m, rng.uniform(least, 1))


def _rejects(name: str, m: int, index: int) -> bool:
    x, options = _dataset(name, m, index, 0.5)
    return fb.decide(index, x, m + 1, n_draws=4, **options).rejected


def size() -> list[str]:
    count, rows, misses = scaled(300), [], []
    for name in DESIGNS:
        hits = [
            sum(each("size", _rejects, [(name, m, i) for i in range(count)])) for m in (1, 2, 3)
        ]
        rows.append([name, *hits, f"**{sum(hits) / 3 / count:.3f}**"])
        misses += [f"size: {name}"] * (sum(hits) > 0.02 * 3 * count)
        print(*rows[-1], flush=True)
    publish(PAGE, "size", [f"rejections in {count}", "1 class", "2", "3", "size"], rows)
    return misses


def _bic(model: fb.ClassModel, n: int) -> float:
    return model.n_parameters * np.log(n) - 2 * model.log_likelihood


def _choices(name: str, m: int, index: int) -> tuple[int, int]:
    """Ours, and BIC's among the same fits. It could pick one more than the last test rejected."""
    x, options = _dataset(name, m, index, 0)
    result = fb.select(index, x, n_draws=4, max_components=8, **options)
    n, sizes = result.profiles().sizes.sum(), range(1, result.tests[-1].n_components + 1)
    return result.n_components, min(sizes, key=lambda size: _bic(result.model_for(size), n))


def suite() -> list[str]:
    count, rows = scaled(20), []
    truths = np.repeat(np.arange(1, 6), count)[:, None]
    for name in DESIGNS:
        jobs = [(name, m, i) for m in range(1, 6) for i in range(count)]
        chosen = np.array(each("suite", _choices, jobs))
        right, over = (chosen == truths).mean(0), (chosen > truths).sum(0)
        rows.append([name, len(jobs), f"**{right[0]:.2f}**", f"{right[1]:.2f}", *over])
        print(*rows[-1], flush=True)
    header = ["1 to 5 classes", "datasets", "exactly right", "by BIC", "too many", "by BIC"]
    publish(PAGE, "suite", header, rows)
    return []


def _read(folder: str, name: str) -> pd.DataFrame:
    path = Path(os.environ["LABELLED"], folder, f"{name}.csv")
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


PEERS = {
    "carcinoma": (-524.465, -317.257, -293.705, -289.286),
    "values": (-543.650, -504.468, -503.301, -503.108),
    "cheating": (-467.438, -440.027, -436.236, -436.145),
    "gss82": (-2872.230, -2783.268, -2754.545, -2746.621),
    "tonedata": (None, 141.198),
    "npreg, linear": (None, -642.545),
    "npreg, Poisson": (None, -440.640),
    "death notices": (-2001.398, -1989.946),
}
"""The maximum log-likelihoods of 1, 2, … components, by poLCA, mixtools, flexmix and optim."""


def published() -> list[str]:
    sets: dict[str, tuple[Any, dict[str, Any]]] = {
        name: (_read("published", name), {"family": "categorical"}) for name in list(PEERS)[:4]
    }
    npreg, days = _read("published", "npreg"), [162, 267, 271, 185, 111, 61, 27, 8, 3, 1]
    sets["tonedata"] = _read("published", "tonedata"), {"response": "tuned"}
    sets["npreg, linear"] = npreg[["x", "yn"]].assign(x2=npreg.x**2), {"response": "yn"}
    sets["npreg, Poisson"] = npreg[["x", "yp"]], {"response": "yp", "family": "poisson"}
    sets["death notices"] = np.arange(10), {"family": "poisson", "counts": days}
    rows, misses = [], []
    for name, (x, options) in sets.items():
        result = fb.select(0, x, **options)
        fits = [result.maximum_likelihood(m) for m in range(1, 5)]
        pairs = zip(fits, PEERS[name], strict=False)
        least = min(fit.log_likelihood - peer for fit, peer in pairs if peer)
        bic = 1 + np.argmin([_bic(fit, result.n_rows) for fit in fits])
        rows.append([name, result.n_components, bic, f"{round(least, 3) + 0:+.3f}"])
        misses += [f"published: {name}"] * (least < -0.01)
    publish(
        PAGE, "published", ["table", "our number", "BIC's", "log-likelihood, less the peer's"], rows
    )
    return misses


def _labelled(name: str) -> tuple[pd.DataFrame, Labelled]:
    frame = _read("mixed", name)
    truths = [frame.pop(column).to_numpy() for column in list(frame) if column.startswith("class")]
    kept = frame.notna().any(axis=1).to_numpy()
    return frame[kept], Labelled(name, np.empty(0), [truth[kept] for truth in truths])


def _ours(name: str) -> tuple[int, float, int, float]:
    frame, truth = _labelled(name)
    result = fb.select(0, frame, family="mixed", n_draws=4)
    return (
        result.n_groups,
        truth.index(result.groups),
        result.n_components,
        truth.index(result.labels),
    )


def _stepmix(name: str) -> tuple[int, float]:
    """With the same columns as categories, its own defaults, and the least BIC up to 10."""
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    frame, truth = _labelled(name)
    words = [c for c in frame if frame[c].dtype.kind not in "if" or frame[c].nunique() == 2]
    frame = frame.assign(**{c: frame[c].factorize()[0] for c in words}).astype(float)
    frame[words] = frame[words].where(frame[words] >= 0)
    kinds = {"categorical_nan": words, "continuous_nan": [c for c in frame if c not in words]}
    x, parts = get_mixed_descriptor(frame, **{kind: own for kind, own in kinds.items() if own})
    options = {"measurement": parts, "random_state": 0, "progress_bar": 0}
    best = min((StepMix(m, **options).fit(x) for m in range(1, 11)), key=lambda fit: fit.bic(x))
    return best.n_components, truth.index(best.predict(x))


def mixed() -> list[str]:
    jobs = [(path.stem,) for path in sorted(Path(os.environ["LABELLED"], "mixed").glob("*.csv"))]
    found = np.c_[each("mixed", _ours, jobs), each("stepmix", _stepmix, jobs, ours=False)]
    rows = [
        [name, _labelled(name)[1].numbers[0], *(f"{k:.0f} ({i:.2f})" for k, i in row.reshape(3, 2))]
        for (name,), row in zip(jobs, found, strict=True)
    ]
    means = found.mean(0)[1::2]
    rows.append(["Mean", "", *(f"**{mean:.3f}**" for mean in means)])
    publish(PAGE, "mixed", ["table", "classes", "groups", "components", "StepMix"], rows)
    return ["mixed: a mean index above 0.56"] * int(means[0] <= 0.56)


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def _compile_custom() -> None:
    def log_density(params: dict[str, jax.Array], row: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(
            row, params["mean"], jax.numpy.exp(params["scale"])
        ).sum()

    def simulate(key: jax.Array, params: dict[str, jax.Array], row: jax.Array) -> jax.Array:
        return params["mean"] + jax.numpy.exp(params["scale"]) * jax.random.normal(key, (2,))

    family = fb.families.custom(log_density, simulate, {"mean": np.zeros(2), "scale": np.zeros(2)})
    for own in (family, None):
        select = jax.jit(
            lambda key, x, own=own: fb.pure.select(key, x, max_components=5, family=own)
        )
        print(
            _seconds(lambda run=select: run.lower(jax.random.key(0), np.ones((150, 2))).compile())
        )


def _large() -> None:
    rng = np.random.default_rng(SEED)
    x = _answers(rng, _labels(rng, 4, 100_000), 30, 4, 0.5)
    start, result = time.perf_counter(), fb.select(0, x, family="categorical")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(time.perf_counter() - start, peak, result.n_components)


def _apart(name: str) -> list[float]:
    env = without_jax_settings()
    words = [sys.executable, "-c", f"from benchmarks import families; families.{name}()"]
    return [float(word) for word in subprocess.check_output(words, env=env).split()]


def speed() -> list[str]:
    """Run it with nothing beside it."""
    from stepmix.bootstrap import blrt
    from stepmix.stepmix import StepMix

    rng = np.random.default_rng(SEED)
    x = _answers(rng, _labels(rng, 3, 1000), 10, 3, 0.5)
    fb.select(0, x, family="categorical")
    ours = np.median(
        [_seconds(lambda i=i: fb.select(i, x, family="categorical")) for i in range(9)]
    )
    fits = [
        StepMix(m, measurement="categorical", random_state=0, progress_bar=0) for m in range(1, 7)
    ]
    search = _seconds(lambda: [fit.fit(x).bic(x) for fit in fits])
    tests = _seconds(lambda: [blrt(fits[m], fits[m + 1], x, random_state=0) for m in range(3)])
    (custom, gaussian), (seconds, peak, chosen) = _apart("_compile_custom"), _apart("_large")
    pairs = {
        "1,000 rows of 10 items, and StepMix's bootstrap tests of 2 to 4 classes": (ours, tests),
        "The same, and StepMix's BIC for 1 to 6 classes": (ours, search),
        "Compiling a custom family's pure call, and the Gaussian's": (custom, gaussian),
    }
    rows = [
        [work, f"{a:.3g} s", f"{b:.3g} s", f"**{b / a:.1f}×**"] for work, (a, b) in pairs.items()
    ]
    large = f"100,000 rows of 30 items, with compiling; it finds {chosen:.0f} of 4 classes"
    rows.append([large, f"{seconds:.0f} s, {peak:.2f} GB", "", ""])
    publish(PAGE, "speed", ["work", "ours", "the other", "speed-up"], rows)
    limits = {
        "10× a bootstrap": tests >= 10 * ours,
        "compiling": custom <= gaussian,
        "1 GB": peak <= 1,
    }
    return [f"speed: {name}" for name, met in limits.items() if not met]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_named([size, suite, published, mixed, speed])
