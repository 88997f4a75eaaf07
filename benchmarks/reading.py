"""Reading a million rows, beside pandas.read_csv. Rewrites the table in docs/files.md."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.shared import publish, run_named

ROWS = 1_000_000
REPEATS = 5
MAX_RATIO, MAX_MEGABYTES = 3, 400  # for the complete files with 4 decimals, with PyArrow

# Each read has a process of its own. Its rusage would include this one's peak, so /proc is used.
_READ = """
import json, re, sys, time
sys.modules.update(dict.fromkeys(sys.argv[3:]))
import {module}
start = time.process_time()
rows = len({module}.{function}(sys.argv[1], **json.loads(sys.argv[2])))
seconds = time.process_time() - start
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]), rows)
"""


def _measure(module: str, function: str, path: Path, options: Any, *absent: str) -> np.ndarray:
    """CPU seconds for the read, and the process's peak megabytes."""
    script = _READ.format(module=module, function=function)
    command = [sys.executable, "-c", script, str(path), json.dumps(options), *absent]
    seconds, kilobytes, rows = map(float, subprocess.check_output(command).split())
    if rows < 0.9 * ROWS:
        sys.exit(f"{module} read only {rows:,.0f} rows")
    return np.array([seconds, kilobytes * 1024 / 1e6])


def _numbers() -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(50, 9, (ROWS, 4)), columns=list("abcd"))


def _rounded() -> pd.DataFrame:
    return _numbers().round(4)


def _mixed() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    days = pd.date_range("2020-01-01", periods=1500).strftime("%Y-%m-%d")
    words = {"site": rng.choice(["north", "south", "lake"], ROWS), "day": rng.choice(days, ROWS)}
    return _rounded().assign(id=np.arange(ROWS), **words)


def _gapped() -> pd.DataFrame:
    return _rounded().mask(np.random.default_rng(2).random((ROWS, 4)) < 0.01)


FILES: dict[str, tuple[Callable[[], pd.DataFrame], dict[str, str]]] = {
    "4 columns, 4 decimals": (_rounded, {}),
    "4 columns, 17 digits": (_numbers, {}),
    "Semicolons and decimal commas": (_rounded, {"sep": ";", "decimal": ","}),
    "1% of cells empty": (_gapped, {}),
    "With an identifier, a word and a date": (_mixed, {}),
}


def reading() -> list[str]:
    rows, misses, options = [], [], {"drop_missing": True}
    for name, (make, dialect) in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            make().to_csv(path := Path(folder) / "rows.csv", index=False, **dialect)
            size = path.stat().st_size / 1e6
            turns = [
                (
                    _measure("pandas", "read_csv", path, dialect),
                    _measure("fbstjax", "read_table", path, options),
                    _measure("fbstjax", "read_table", path, options, "pyarrow"),
                )
                for _ in range(REPEATS)
            ]
        (theirs, their_peak), *ours = np.median(turns, axis=0)
        cells = [f"{time:.2f} s (**{time / theirs:.1f}×**), {peak:.0f} MB" for time, peak in ours]
        rows.append([f"{name} ({size:.0f} MB)", f"{theirs:.2f} s, {their_peak:.0f} MB", *cells])
        time, peak = ours[0]
        if make is _rounded and (time > MAX_RATIO * theirs or peak > MAX_MEGABYTES):
            misses.append(f"{name}: {cells[0]}")
    header = ["A million rows", "`pandas.read_csv`", "fbstjax with PyArrow", "Without"]
    publish("files.md", "reading", header, rows)
    return misses


if __name__ == "__main__":
    run_named([reading])
