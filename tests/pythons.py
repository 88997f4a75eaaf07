"""The Pythons that the package claims, and where they are on this machine."""

import shutil
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

from tests.helpers import ROOT

_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
CLAIMED = [line.split()[-1] for line in _PROJECT["classifiers"] if "Python :: 3." in line]
OLDEST = _PROJECT["requires-python"].removeprefix(">=")


def _output(*words):
    try:
        run = subprocess.run(words, capture_output=True, text=True, timeout=60)
    except OSError:
        return ""
    return run.stdout.strip() if run.returncode == 0 else ""


def _candidates(version):
    yield sys.executable
    yield shutil.which(f"python{version}")
    for name in reversed(_output("pyenv", "versions", "--bare").split()):
        if name.startswith(f"{version}."):
            yield Path(_output("pyenv", "prefix", name), "bin", "python")


@cache
def find_python(version):
    """Each is asked, since pyenv puts a shim on PATH also for a version that it will not run."""
    script = "import ensurepip, sys; print(*sys.version_info[:2], sep='.'); print(sys.executable)"
    for candidate in filter(None, _candidates(version)):
        found, _, executable = _output(candidate, "-c", script).partition("\n")
        if found == version:
            return executable
    return None
