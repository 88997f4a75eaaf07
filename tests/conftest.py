import gc
import os
import shutil
import tempfile
import warnings

import jax
import pytest
from hypothesis import HealthCheck, settings

import fbstjax as fb
from tests.helpers import quick_flags

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share a cache for one run."""
    gc.set_threshold(100_000)  # Each full collection walks all that JAX has traced.
    if not hasattr(config, "workerinput"):
        if not (folder := os.environ.get("FBSTJAX_TEST_CACHE")):
            folder = tempfile.mkdtemp(prefix="fbstjax-tests-")
            config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        os.environ["MPLBACKEND"] = "agg"
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin on other cores.
        os.environ.setdefault("XLA_FLAGS", quick_flags())
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """The longest compilation goes first, so that no core waits for it at the end."""
    items.sort(key=lambda item: item.path.name != "test_pure.py")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    maps = f"/proc/{os.getpid()}/maps"
    if os.path.exists(maps):
        with open(maps) as file:
            if sum(1 for _ in file) > 25_000:
                jax.clear_caches()


@pytest.fixture
def x64():
    """Run a test of the pure layers in float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised(request):
    """Halves the compiling, for tests whose programs are their own and run only briefly."""
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("slow"))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def quiet():
    """For tests that read `result.warnings`, or expect borderline decisions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FBSTWarning)
        yield


@pytest.fixture(scope="session")
def faithful():
    x = fb.datasets.faithful()
    x.flags.writeable = False
    return x


@pytest.fixture(scope="session")
def selection(faithful):
    """The default analysis of Old Faithful, with named columns."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FBSTWarning)  # Its third component is borderline.
        return fb.select(0, pd.DataFrame(faithful, columns=["eruptions", "waiting"]))


@pytest.fixture(scope="session")
def classic(faithful):
    """The same by the classic procedure, which finds three components."""
    return fb.select(0, faithful, prior="adaptive")
