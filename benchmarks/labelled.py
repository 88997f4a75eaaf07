"""Public data with known classes: `python -m benchmarks.labelled [FOLDER]`.

It scores the tables that R's packages ship, and the CSV files in FOLDER's `real/`, `shapes/` and
`large/`. Columns named `class`, `class1`, … are the truth, in which 0 marks a row that has none.
"""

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


def _select(data: Labelled, seed: int = 0) -> tuple[list[tuple[int, float]], float, str]:
    most = 40 if max(data.numbers) > 16 else 20
    result = fb.select(seed, data.x, max_components=most, n_draws=4)
    told = (result.groups_for(min(k, result.n_components)) for k in data.numbers)
    scores = [
        (result.n_groups, data.index(result.groups)),
        (result.n_components, data.index(result.labels)),
    ]
    scale = min(result.scale, key=["log", "sqrt", "linear"].index)
    tails = "" if result.tails == "normal" else f", t{result.tails:g}"
    return scores, max(map(data.index, told)), f"{result.covariance}, {scale}{tails}"


def _peer(data: Labelled) -> tuple[int, float]:
    (answer,) = mclust([data.x])
    return answer.n_components, data.index(answer.labels)


def study(folder: Path) -> list[str]:
    """Publishes a row for each set of measurements, and gives the row for all of them."""
    sets, kind = load(folder), folder.name
    jobs = [(data,) for data in sets]
    ours, theirs = each(kind, _select, jobs), each(f"mclust-{kind}", _peer, jobs, ours=False)
    scores = np.array([[*mine[0], peer] for mine, peer in zip(ours, theirs, strict=True)])
    rows = [
        [
            d.name,
            "{}×{}".format(*d.x.shape),
            d.numbers[0],
            *(f"{k:.0f} ({i:.2f})" for k, i in s),
            o[2],
        ]
        for d, s, o in zip(sets, scores, ours, strict=True)
    ]
    print(*rows, sep="\n")
    if kind != "shapes":
        header = ["data", "n×d", "classes", "groups", "components", "`Mclust(x)`", "our model"]
        publish("accuracy.md", kind, header, rows)
    exact = sum(np.isin(s[:, 0], data.numbers) for data, s in zip(sets, scores, strict=True))
    cells = [
        f"{k} (**{index:.3f}**)" for k, index in zip(exact, scores[..., 1].mean(0), strict=True)
    ]
    told, again = np.mean([mine[1] for mine in ours]), ""
    if kind in ("real", "shipped"):  # On these small sets a borderline test can go either way.
        more = each(kind, _select, [(data, seed) for data in sets for seed in range(1, SEEDS)])
        again = f"{np.mean([mine[0][0][1] for mine in ours + more]):.3f}"
    return [f"{len(sets)} {kind}", *cells, f"{told:.3f}", again]


if __name__ == "__main__":
    *given, shipped = map(study, kinds(sys.argv[1:], "real", "shapes", "large"))
    names = ["sets", "groups", "components", "`Mclust(x)`", "`groups_for(classes)`"]
    names.append(f"groups, over {SEEDS} seeds")
    if given:
        publish("accuracy.md", "labelled", names, [given[0], shipped, *given[1:]])
