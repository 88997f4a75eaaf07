"""Public data with known classes: `python -m benchmarks.labelled [FOLDER]`.

It scores the tables that R's packages ship, and the CSV files in FOLDER's `real/`, `wide/`,
`shapes/` and `large/`. Columns named `class`, `class1`, … are the truth, where 0 means none.
"""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import fbstjax as fb
from benchmarks.shared import each, mclust, publish
from benchmarks.shipped import COLLECTIONS, tables

SEEDS = 5
PATIENCE = 180
"""The seconds that `Mclust` gets for one set."""


class Labelled(NamedTuple):
    name: str
    x: np.ndarray
    truths: list[np.ndarray]

    @property
    def numbers(self) -> list[int]:
        return [len(set(truth) - {0}) for truth in self.truths]

    def index(self, labels: np.ndarray) -> float:
        """The adjusted Rand index against the truth that suits the labels best."""
        return max(adjusted_rand_score(t[t != 0], labels[t != 0]) for t in self.truths)


def load(folder: Path) -> list[Labelled]:
    """The CSV files of a folder. The name of a collection stands for tables of R's packages."""
    files = ((path.stem, pd.read_csv(path)) for path in sorted(folder.glob("*.csv")))
    found = []
    for title, frame in tables(folder.name) if folder.name in COLLECTIONS else files:
        truths = [frame.pop(name) for name in list(frame) if name.startswith("class")]
        codes = [t.to_numpy() if t.dtype.kind in "if" else t.factorize()[0] + 1 for t in truths]
        found.append(Labelled(title, frame.to_numpy(float), codes))
    return found


def kinds(roots: Sequence[str], *names: str) -> list[Path]:
    """The folders to load."""
    return [*(Path(root) / name for root in roots for name in names), Path("shipped")]


def fit(data: Labelled, seed: int = 0) -> fb.Selection:
    most = 40 if max(data.numbers) > 16 else 20
    try:
        return fb.select(seed, data.x, max_components=most, n_draws=4)
    except fb.InputError:  # Columns that follow from others are skipped only in a frame.
        return fb.select(seed, pd.DataFrame(data.x), max_components=most, n_draws=4)


def _scores(data: Labelled, result: fb.Selection) -> list[tuple[int, float]]:
    return [
        (result.n_groups, data.index(result.groups)),
        (result.n_components, data.index(result.labels)),
    ]


def told(data: Labelled, result: fb.Selection) -> float:
    """The index with the tree cut at the recorded number."""
    return max(data.index(result.groups_for(min(k, result.n_components))) for k in data.numbers)


def _model(result: fb.Selection) -> str:
    words = [result.covariance, min(result.scale, key=["log", "sqrt", "linear"].index)]
    words += [] if result.tails == "normal" else [f"t{result.tails:g}"]
    words += [f"{len(result.left_out)} left out"] * bool(result.left_out)
    words += [] if result.loadings is None else [f"{result.loadings.shape[1]} directions"]
    return ", ".join(words)


def _peer(data: Labelled) -> tuple[float, float]:
    try:
        (answer,) = mclust([data.x], PATIENCE)
    except subprocess.TimeoutExpired:
        return np.nan, np.nan
    return answer.n_components, data.index(answer.labels)


def study(folder: Path) -> list[list[str]]:
    """Publishes a row for each set of measurements, and gives the rows for all of them."""
    sets, kind = load(folder), folder.name
    jobs = [(data,) for data in sets]
    ours, theirs = each(kind, fit, jobs), each(f"mclust-{kind}", _peer, jobs, ours=False)
    scores = np.array(
        [[*_scores(*own), peer] for *own, peer in zip(sets, ours, theirs, strict=True)]
    )
    rows = [
        [
            d.name,
            "{}×{}".format(*d.x.shape),
            d.numbers[0],
            *(f"{k:.0f} ({i:.2f})" if k > 0 else "Not finished" for k, i in s),
            _model(result),
        ]
        for d, s, result in zip(sets, scores, ours, strict=True)
    ]
    print(*rows, sep="\n")
    if kind != "shapes":
        header = ["data", "n×d", "classes", "groups", "components", "`Mclust(x)`", "our model"]
        publish("accuracy.md", "wide-sets" if kind == "wide" else kind, header, rows)
    exact = np.array([np.isin(s[:, 0], d.numbers) for d, s in zip(sets, scores, strict=True)])
    cut, again = np.array(list(map(told, sets, ours))), ""
    if kind in ("real", "shipped"):  # On these small sets a borderline test can go either way.
        more = [(data, seed) for data in sets for seed in range(1, SEEDS)]
        pairs = zip(jobs + more, ours + each(kind, fit, more), strict=True)
        again = f"{np.mean([job[0].index(result.groups) for job, result in pairs]):.3f}"

    def line(name: str, own: np.ndarray) -> list[str]:
        both = zip(exact[own].sum(0), scores[own, :, 1].mean(0), strict=True)
        cells = ["" if np.isnan(index) else f"{k} (**{index:.3f}**)" for k, index in both]
        return [f"{own.sum()} {name}", *cells, f"{cut[own].mean():.3f}", again]

    done = scores[:, 2, 0] > 0
    return [
        line(kind, done | True),
        *[line("of them that `Mclust` finished", done)] * (not done.all()),
    ]


if __name__ == "__main__":
    folders = [Path("untouched"), *kinds(sys.argv[1:], "real", "wide", "shapes", "large")]
    lines = [line for folder in folders for line in study(folder)]
    names = ["sets", "groups", "components", "`Mclust(x)`", "`groups_for(classes)`"]
    if sys.argv[1:]:
        publish("accuracy.md", "labelled", [*names, f"groups, over {SEEDS} seeds"], lines)
