"""Installs into fresh environments, so it needs a package index: `make test-slow`."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs(source, tmp_path):
    def run(*words):
        env = os.environ | {"FBSTJAX_CACHE_DIR": ""}
        return subprocess.run(
            words, cwd=tmp_path, env=env, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "venv", "env")
    pip, target = tmp_path / "env/bin/pip", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT)
        (target,) = tmp_path.glob("fbstjax-*.whl")
    run(pip, "install", target)
    assert run(tmp_path / "env/bin/fbstjax", "select", "faithful").startswith("FBST: 2 ")
