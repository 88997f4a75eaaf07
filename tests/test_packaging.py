"""Installs into fresh environments, so it needs a package index: `make test-slow`."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT, without_log
from tests.pythons import CLAIMED, OLDEST, find_python


def run(folder, *words, cache=""):
    """As a new user would. The suite's JAX cache would take the place of the command's own."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "PYTHON"))}
    env["FBSTJAX_CACHE_DIR"] = str(cache)
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, without_log(done.stderr)


def test_the_classifiers_rise_from_the_oldest_python_allowed():
    first = int(OLDEST.removeprefix("3."))
    assert [f"3.{first + k}" for k in range(max(len(CLAIMED), 1))] == CLAIMED


@pytest.mark.slow
def test_a_wheel_installed_outside_the_checkout_runs_cold_and_warm(tmp_path):
    run(tmp_path, sys.executable, "-m", "venv", "env")
    run(tmp_path, "env/bin/pip", "wheel", "--no-deps", ROOT)
    run(tmp_path, "env/bin/pip", "install", "--no-compile", *tmp_path.glob("fbstjax-*.whl"))
    words, cache = ("env/bin/fbstjax", "select", "faithful"), tmp_path / "cache"
    cold = run(tmp_path, *words, cache=cache)
    assert cold[0].startswith("FBST: 2 ")
    assert run(tmp_path, *words, cache=cache) == cold


@pytest.mark.slow
@pytest.mark.parametrize("version", CLAIMED)
def test_an_install_from_git_gives_the_same_answers_cold_and_warm(version, tmp_path):
    found = list(filter(find_python, CLAIMED))
    if version not in found:
        pytest.skip(f"Python {version} is absent: it is neither on PATH nor under pyenv")
    if version not in (found[0], found[-1]):
        pytest.skip(f"Python {version} lies between {found[0]} and {found[-1]}, which are tested")
    run(tmp_path, find_python(version), "-m", "venv", "env")
    run(tmp_path, "env/bin/pip", "install", "--no-compile", f"git+{ROOT.as_uri()}")

    # Seven columns need LAPACK, and one column is the other extreme.
    rows = np.random.default_rng(0).normal(size=(200, 7)) + np.repeat([[0], [8]], 100, axis=0)
    np.savetxt(tmp_path / "seven.csv", rows, delimiter=",")
    np.savetxt(tmp_path / "one.csv", rows[:, 0])
    cache = tmp_path / "cache"
    for data, n_components in {"seven.csv": 2, "iris": 3, "one.csv": 2}.items():
        before = set(cache.glob("compiled/*.program"))
        cold = run(tmp_path, "env/bin/fbstjax", "select", data, cache=cache)
        assert cold[0].startswith(f"FBST: {n_components} ")
        # A cache that fails is silent, so look at what it holds.
        assert set(cache.glob("compiled/*.program")) > before
        entries = set(cache.glob("compiled/*"))
        assert run(tmp_path, "env/bin/fbstjax", "select", data, cache=cache) == cold
        assert set(cache.glob("compiled/*")) == entries
