"""The command's compilation cache, under JAX's own settings."""

from tests.helpers import run_python

SCRIPT = """
import sys
sys.modules["filelock"] = None
import jax
from fbstjax.cli._cache import compilation_cache
with compilation_cache():
    jax.jit(lambda x: x + 1)(1.0)
"""


def test_jaxs_size_limit_is_kept_without_filelock(tmp_path):
    def entries_after_a_run(limit):
        env = {"FBSTJAX_CACHE_DIR": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": None}
        run = run_python("-c", SCRIPT, env=env | {"JAX_COMPILATION_CACHE_MAX_SIZE": str(limit)})
        assert (run.returncode, run.stderr) == (0, "")
        return list(tmp_path.glob("compiled/*-cache"))

    assert entries_after_a_run(10**8)
    assert not entries_after_a_run(10)
