"""Executors, devices, and the parts of a study on disk."""

import multiprocessing
import zipfile
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.analysis.run._checkpoint import Checkpoint
from fbstjax.analysis.run._workers import check_workers, in_order, n_cores
from tests.helpers import run_python

PART = {"status": np.int32([0, 1]), "against": np.array([0.25, 0.5]), "clear": np.ones(2, bool)}


def is_intact(part):
    return part.keys() == PART.keys() and all(np.array_equal(part[k], PART[k]) for k in PART)


def test_a_part_with_any_bit_flipped_is_whole_or_is_run_again(tmp_path):
    store = Checkpoint(tmp_path, {}, 2)
    store.write(0, PART)
    assert is_intact(store.read(0))
    content, wrong = store._path(0).read_bytes(), []
    for bit in range(8 * len(content)):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        store._path(0).write_bytes(damaged)
        if (part := store.read(0)) is not None and not is_intact(part):
            wrong.append(bit)
    assert wrong == []


def test_a_part_that_numpy_2_0_gave_an_extra_array_opens(tmp_path):
    store = Checkpoint(tmp_path, {}, 2)
    store.write(0, PART)
    with zipfile.ZipFile(store._path(0), "a") as part, part.open("allow_pickle.npy", "w") as file:
        np.save(file, False)
    assert is_intact(store.read(0))


def test_a_forking_pool_is_refused_with_the_remedy():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(fb.InputError, match=r'get_context\("spawn"\)'),
    ):
        fb.select_batch(0, np.zeros((2, 9, 1)), executor=pool)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        check_workers(None, pool)
        assert list(in_order(abs, [-1, -2], executor=pool)) == [1, 2]


def test_dask_does_not_replay_an_old_failure(tmp_path):
    from dask.distributed import Client, LocalCluster

    def task(path):
        return path.read_text()

    path, local = tmp_path / "ready", {"dashboard_address": None, "local_directory": str(tmp_path)}
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1",
            scheduler_kwargs=pages, **local,
        ) as cluster,
        Client(cluster) as client,
    ):  # fmt: skip
        # In a notebook, the last traceback keeps such a future alive.
        failed = client.submit(task, path)
        assert isinstance(failed.exception(), FileNotFoundError)
        path.write_text("yes")
        assert list(in_order(task, [path], executor=client)) == ["yes"]


def test_a_cluster_that_starts_empty_is_filled_once_it_grows():
    class Cluster:
        threads = submitted = 0

        def nthreads(self):
            return {"worker": self.threads}

        def submit(self, task, item, pure):
            self.submitted += 1
            (future := Future()).set_result(task(item))
            return future

    cluster = Cluster()
    results = in_order(abs, range(100 * n_cores()), executor=cluster)
    assert (next(results), cluster.submitted) == (0, 2 * n_cores())
    cluster.threads = 10 * n_cores()
    assert (next(results), cluster.submitted - 1) == (1, 2 * cluster.threads)


def test_threads_use_the_callers_default_device():
    script = """
from concurrent.futures import ThreadPoolExecutor
import jax
jax.config.update("jax_num_cpu_devices", 2)
from fbstjax.analysis.run._workers import in_order
def where(_):
    return jax.numpy.ones(1).device.id
with ThreadPoolExecutor(1) as pool:
    with jax.default_device(jax.devices("cpu")[1]):
        print(*in_order(where, [0]), *in_order(where, [0], executor=pool))
    print(*in_order(where, [0], executor=pool))
"""
    run = run_python("-c", script, env={"JAX_PLATFORMS": "cpu"})
    assert run.stdout.split() == ["1", "1", "0"], run.stderr
