"""Speed on public data, beside `Mclust(x)`: `python -m benchmarks.real [FOLDER]`.

FOLDER is that of `benchmarks.labelled`. Without it, only the tables of R's packages are timed.
`benchmarks.targets` has the real sets and `cell_lines`.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import fbstjax as fb
from benchmarks.labelled import kinds, load
from benchmarks.shared import mclust
from benchmarks.timing import Row, Timing, table, timed


def _total(timings: list[Timing]) -> list[Timing]:
    seconds, cores = np.transpose([timing[:2] for timing in timings])
    return [Timing(seconds.sum(), np.average(cores, weights=seconds), None)]


def rows(folder: Path) -> Iterator[Row]:
    sets, ours, theirs = [data for data in load(folder) if data.name != "cell_lines"], [], []
    for data in sets:
        run = partial(fb.select, 0, data.x)
        run()  # Compiles.
        ours.append(timed(run))
        theirs.append(Timing(mclust([data.x])[0].seconds, 1, None))
        print(data.name, f"{ours[-1].seconds:.2f} {theirs[-1].seconds:.2f}", flush=True)
    ratios = [b.seconds / a.seconds for a, b in zip(ours, theirs, strict=True)]
    if folder.name != "large":
        work = f"The {len(sets)} sets of `{folder.name}`, summed"
        yield Row(work, _total(ours), None, "`Mclust(x)`", _total(theirs), 1)
    for i in range(len(sets)) if folder.name == "large" else [int(np.argmin(ratios))]:
        work = "`{}`, {:,}×{}".format(sets[i].name, *sets[i].x.shape)
        work = work if folder.name == "large" else f"Our worst of them: {work}"
        yield Row(work, ours[i : i + 1], None, "`Mclust(x)`", theirs[i : i + 1], 0.05)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folders = kinds(sys.argv[1:], "shapes", "large")
    sys.exit("\n".join(table("real", *(partial(rows, folder) for folder in folders))) or None)
