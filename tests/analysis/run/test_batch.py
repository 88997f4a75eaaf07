"""Batches: however they are cut up, interrupted or spread out, the table is the same."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import fbstjax as fb
from tests.helpers import ROOT, TWO_GROUPS, Z, draw_rows, run_python

pytestmark = pytest.mark.usefixtures("quiet")
OPTIONS = {"prior": "paper", "max_components": 4}


def datasets(count):
    """One group or two, by turns."""
    rng = np.random.default_rng(0)
    near = TWO_GROUPS._replace(means=TWO_GROUPS.means * 0.8)
    return np.stack(
        [draw_rows(rng, near, 60) if i % 2 else rng.normal(size=(60, 2)) for i in range(count)]
    )


def assert_same_table(result, expected):
    np.testing.assert_array_equal(result.n_components, expected.n_components[: len(result.status)])
    np.testing.assert_allclose(result.against, expected.against[: len(result.status)], atol=1e-12)


@pytest.fixture(scope="module")
def undisturbed():
    return fb.select_batch(0, datasets(240), **OPTIONS)


def test_a_batch_is_select_on_each_dataset(undisturbed):
    assert set(undisturbed.n_components) >= {1, 2}
    for i, x in enumerate(datasets(6)):
        alone = fb.select(undisturbed.seeds[i], x, n_draws=128, max_draws=4096, **OPTIONS)
        assert alone.n_components == undisturbed.n_components[i]
        expected = [test.against for test in alone.tests] + [np.nan] * (3 - len(alone.tests))
        np.testing.assert_array_equal(undisturbed.against[i], expected)


def test_workers_length_and_memory_maps_change_nothing(undisturbed, tmp_path):
    np.save(tmp_path / "xs.npy", datasets(21))
    xs = np.load(tmp_path / "xs.npy", mmap_mode="r")
    for workers in (1, 3):
        assert_same_table(fb.select_batch(0, xs, workers=workers, **OPTIONS), undisturbed)


@pytest.mark.slow
def test_vmapped_chunks_sharded_over_devices_change_nothing(undisturbed, tmp_path):
    script = f"""
import jax
jax.config.update("jax_num_cpu_devices", 2)
import fbstjax as fb
from tests.analysis.run.test_batch import OPTIONS, datasets
fetch, spread = jax.device_get, set()
def spy(outcome):
    spread.add((outcome.clear.shape, len(outcome.clear.sharding.device_set)))
    return fetch(outcome)
jax.device_get = spy
fb.save(fb.select_batch(0, datasets(23), chunk_size=6, **OPTIONS), {str(tmp_path / "out.json")!r})
print(spread)
"""
    run = run_python("-c", script)
    assert run.stdout.strip() == "{((6,), 2)}", run.stderr
    assert_same_table(fb.load(tmp_path / "out.json"), undisturbed)


def test_a_dataset_that_fails_is_counted_and_harms_no_other(undisturbed):
    xs = datasets(6)
    xs[1, 3, 0], xs[4, :, 1] = np.nan, 2.0
    with pytest.warns(fb.FBSTWarning, match="2 of 6 datasets failed"):
        result = fb.select_batch(0, xs, **OPTIONS)
    assert result.failed.tolist() == [False, True, False, False, True, False]
    np.testing.assert_array_equal(
        result.n_components, ~result.failed * undisturbed.n_components[:6]
    )
    assert result.status[1] == fb.Status.NON_FINITE
    assert "failed" in str(result)


@pytest.mark.slow
def test_float32_e_values_agree_with_float64_or_say_why_not():
    xs = np.stack([fb.datasets.virginica()] * 8)
    xs[7] += 1e8
    batch = fb.evidence_batch(0, xs, 2, prior="paper", dtype="float32")
    assert batch.against.dtype == np.float32
    assert batch.n_draws.tolist()[:7] == [1000] * 7
    error = np.sqrt(np.square(batch.mcse[:7]).sum()) / 7
    assert abs(batch.against[:7].mean() - 0.079) < Z * error
    np.testing.assert_allclose((batch.log_f_hat - batch.log_f_star)[:7], 3.136, atol=0.01)
    assert (batch.status[7], batch.rejected[7], batch.n_failed) == (
        fb.Status.PRECISION_LOSS,
        False,
        1,
    )


@pytest.mark.slow
def test_a_killed_study_resumes(undisturbed, tmp_path):
    folder = tmp_path / "study"
    script = (
        "import fbstjax as fb; from tests.analysis.run.test_batch import OPTIONS, datasets;"
        f"fb.select_batch(0, datasets(240), workers=1, checkpoint={str(folder)!r}, **OPTIONS)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as study:
        while len(list(folder.glob("part-*"))) < 3 and study.poll() is None:
            time.sleep(0.005)
        study.kill()
    parts = sorted(folder.glob("part-*"))
    assert 3 <= len(parts) < 15
    parts[0].write_bytes(parts[0].read_bytes()[:100])
    untouched = parts[1].stat().st_mtime_ns

    assert_same_table(fb.select_batch(0, datasets(240), checkpoint=folder, **OPTIONS), undisturbed)
    assert parts[1].stat().st_mtime_ns == untouched


@pytest.mark.slow
def test_a_killed_dask_worker_changes_nothing(undisturbed, tmp_path):
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    quiet_pages = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    folder, seen = tmp_path / "study", []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local, **quiet_pages) as cluster,
        Client(cluster) as client,
    ):
        victim, other = client.run(os.getpid).values()
        assert len({victim, other, os.getpid()}) == 3
        finished = threading.Event()

        def kill_midway():
            while not (done := list(folder.glob("part-*"))) and not finished.wait(0.005):
                pass
            os.kill(victim, signal.SIGKILL)
            seen.append(len(done))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        try:
            result = fb.select_batch(
                0, datasets(240), executor=client, checkpoint=folder, **OPTIONS
            )
        finally:
            finished.set()
            killer.join()
    assert 0 < seen[0] < 15
    assert_same_table(result, undisturbed)


def test_a_folder_from_other_settings_is_refused(tmp_path):
    xs = datasets(3)
    fb.select_batch(0, xs, checkpoint=tmp_path, **OPTIONS)
    for key, data, options, cause in [
        (1, xs, OPTIONS, "seed"),
        (0, xs + 1e-9, OPTIONS, "data"),
        (0, xs, OPTIONS | {"alpha": 0.05, "prior": "robert"}, "prior, alpha"),
    ]:
        with pytest.raises(fb.InputError, match=f"different {cause};"):
            fb.select_batch(key, data, checkpoint=tmp_path, **options)

    manifest = tmp_path / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(fb.InputError, match="version 99"):
        fb.select_batch(0, xs, checkpoint=tmp_path, **OPTIONS)
    manifest.unlink()
    with pytest.raises(fb.InputError, match="holds other files"):
        fb.select_batch(0, xs, checkpoint=tmp_path, **OPTIONS)


@pytest.mark.parametrize(
    ("version", "options"),
    [(1, OPTIONS), *((version, {"max_components": 4, "n_draws": 8}) for version in (2, 3, 4))],
)
def test_a_stored_study_folder_opens_without_running(version, options, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"study-v{version}", tmp_path / "study")
    monkeypatch.setattr("fbstjax.analysis.run._parts.sequence", None)
    xs = np.stack([fb.datasets.faithful()[:60], fb.datasets.faithful()[60:120]])
    batch = fb.select_batch(0, xs, checkpoint=tmp_path / "study", **options)
    assert batch.n_components.tolist() == [2, 2]
    assert batch.n_groups is None if version < 4 else batch.n_groups.tolist() == [2, 2]


def test_a_batch_counts_the_groups_of_flat_clusters():
    xs = np.random.default_rng(0).uniform(size=(2, 900, 2)) + np.c_[np.arange(900) % 2 * 3]
    batch = fb.select_batch(0, xs, n_draws=4)
    assert (batch.n_components > 2).all()
    assert batch.n_groups.tolist() == [2, 2]
    assert "groups" in str(batch)


def test_a_study_of_release_0_1_0_goes_on_under_its_defaults(tmp_path):
    xs = datasets(4)
    begun = fb.select_batch(0, xs, prior="adaptive", checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    released = json.loads((ROOT / "tests/fixtures/study-v1/study.json").read_text())
    settings = {name: manifest["settings"][name] for name in released["settings"]}
    (tmp_path / "study.json").write_text(json.dumps(released | {"settings": settings}))
    max(tmp_path.glob("part-*")).unlink()
    resumed = fb.select_batch(0, xs, checkpoint=tmp_path)
    assert (resumed.prior_name, resumed.critical) == ("adaptive", "asymptotic")
    assert_same_table(resumed, begun)
    with pytest.raises(fb.InputError, match="different critical"):
        fb.select_batch(0, xs, critical="calibrated", checkpoint=tmp_path)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_default_batch_is_select_on_each_dataset_and_survives_a_bad_one(dtype, tmp_path):
    xs = datasets(6)
    xs[4, 0, 0], xs[5, :, 1] = np.nan, 3 * xs[5, :, 0]
    batch = fb.select_batch(0, xs, dtype=dtype, checkpoint=tmp_path)
    assert batch.failed.tolist() == [i >= 4 for i in range(6)]
    for i in range(4):
        alone = fb.select(batch.seeds[i], xs[i])
        assert (alone.n_components, alone.covariance) == (
            batch.n_components[i],
            batch.covariance[i],
        )
    assert_same_table(fb.select_batch(0, xs, dtype=dtype, checkpoint=tmp_path), batch)
    tests = fb.decide_batch(0, xs, 2, dtype=dtype)
    np.testing.assert_array_equal(tests.rejected, tests.against > tests.critical_level)
    np.testing.assert_array_equal(tests.rejected, tests.p_value < 0.01)
    assert tests.rejected.tolist() == (batch.n_components > 1).tolist()


def test_progress_goes_to_standard_error(capsys):
    fb.select_batch(0, datasets(2), progress=True, **OPTIONS)
    output = capsys.readouterr()
    assert (output.out, "0/2" in output.err) == ("", True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"xs": np.ones((5, 2))}, "shape"),
        ({"xs": [np.ones((5, 2)), np.ones((6, 2))]}, "one shape"),
        ({"dtype": "float16"}, "dtype"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"executor": "dask"}, "submit"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.select_batch(**{"key": 0, "xs": datasets(2)} | options)
