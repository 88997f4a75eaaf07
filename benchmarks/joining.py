"""What each rule of the joining buys: `python -m benchmarks.joining FOLDER`.

Each row switches one off, and joins the same fits again. FOLDER is that of `labelled`.
"""

import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import fbstjax as fb
from benchmarks.labelled import Labelled, fit, load, told
from benchmarks.shared import each, publish
from benchmarks.suite import cases
from fbstjax import _rules
from fbstjax.gaussian.groups import _cut

SEED = 2033
WITHOUT: dict[str, Any] = {
    "nothing": nullcontext(),
    "blending": mock.patch.object(_rules, "BLEND", np.inf),
    "its valley": mock.patch.object(_cut, "valley", return_value=1),
    "seams": mock.patch.object(_rules, "SEAM_MARGIN", np.inf),
    "their margin": mock.patch.object(_rules, "SEAM_MARGIN", 0),
    "the outline": mock.patch.object(_cut, "least_log_volume", return_value=np.inf),
    "close centres": mock.patch.object(_rules, "MANY_COLUMNS", np.inf),
    "a handful": mock.patch.object(_rules, "HANDFUL", -1),
    "a thin scatter": mock.patch.object(_rules, "WIDE", np.inf),
    "small sets first": mock.patch.object(_rules, "UNEVEN", np.inf),
}


def _simulated() -> dict[str, list[Labelled]]:
    rng, sizes = np.random.default_rng(SEED), [(n, d) for n in (300, 1000) for d in (1, 2, 4)] * 2
    laws = rng.lognormal, rng.exponential, lambda size: rng.standard_t(3, size)
    square, angles = rng.uniform(size=(60, 272, 2)), rng.uniform(0, np.pi, 20)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).T
    discs = np.sqrt(square[40:, :, 0]) * np.exp(2j * np.pi * square[40:, :, 1])
    singles = {
        "skewed": [law(size=size) for law in laws for size in sizes],
        "uniform": [*square[:20], *square[20:40] @ turns, *np.stack([discs.real, discs.imag], 2)],
    }
    mixtures = {
        "normal": cases(SEED, 4),
        "t₅": cases(SEED, 2, tails=5),
        "wild": cases(SEED, 2, outliers=0.02),
    }
    return {
        name: [Labelled("", case.x, [case.labels + 1]) for case in own]
        for name, own in mixtures.items()
    } | {name: [Labelled("", x, [np.ones(len(x))]) for x in own] for name, own in singles.items()}


def _again(result: fb.Selection) -> fb.Selection:
    return replace(result._inner, _joined=None, _mergers=None)._grouped()


def main(folder: Path) -> None:
    public = {name: load(folder / name) for name in ("real", "wide", "shapes")}
    sets, rows = public | _simulated(), []
    fits = {name: each(name, fit, [(data,) for data in own]) for name, own in sets.items()}
    for rule, switch in WITHOUT.items():
        with switch:
            found = {
                name: [*zip(own, map(_again, fits[name]), strict=True)]
                for name, own in sets.items()
            }
        cells = [
            [d.index(r.groups) if name in public else r.n_groups in d.numbers for d, r in pairs]
            for name, pairs in found.items()
        ]
        cells.append([told(*pair) for name in public for pair in found[name]])
        rows.append([rule, *(f"{np.mean(cell):.3f}" for cell in cells)])
    header = ["without", *(f"{len(own)} {name}" for name, own in sets.items()), "cut as recorded"]
    publish("groups.md", "joining", header, rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
