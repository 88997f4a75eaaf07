"""`program` is `jax.jit`, whatever the cache holds. A new `program` stands for a new process."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fbstjax.core import _compile, _exports
from fbstjax.core._compile import program

X = np.arange(3, dtype=np.float32)
TRACED = []
MEETING = threading.Barrier(2)


class Parts(NamedTuple):
    values: jax.Array
    rest: object = None


def ours(function):
    function.__module__ = "fbstjax.core"
    return function


@ours
def scale(x, factor):
    TRACED.append(factor)
    return x * factor


@ours
def mixed(parts, power, number):
    rest = {"weak": number + 1, "list": [jnp.full(2, 3), None], "flag": parts.values > 0}
    return Parts(parts.values**power.values, rest), ()


@ours
def meet(x):
    TRACED.append(x.shape)
    MEETING.wait(60)
    return x + 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(_exports, "folder", tmp_path)
    TRACED.clear()
    return tmp_path


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("wide", [False, True])
def test_a_stored_program_returns_the_trees_and_types_of_jit(folder, wide):
    arguments = Parts(X), Parts(2, "static"), 1.5
    with jax.enable_x64(wide):
        expected = jax.jit(mixed, static_argnums=1)(*arguments)
        for _ in range(2):
            result = program(mixed, static_argnums=(1,))(*arguments)
            assert jax.tree.map(jax.typeof, result) == jax.tree.map(jax.typeof, expected)
            jax.tree.map(np.testing.assert_array_equal, result, expected)
            assert len(list(folder.iterdir())) == 1


def test_static_arguments_types_and_settings_each_have_their_own_entry(folder):
    for _ in range(2):
        for factor in (2, 3):
            assert program(scale, static_argnums=(1,))(X, factor)[1] == factor
        assert program(scale)(X.astype(np.float16), 2.0).dtype == np.float16
        assert program(scale)(X.astype(np.float16), np.float32(2)).dtype == np.float32
        with jax.default_matmul_precision("highest"):
            program(scale, static_argnums=(1,))(X, 2)
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            program(scale, static_argnums=(1,))(X, 2)
        finally:
            jax.config.update("jax_disable_most_optimizations", False)
        assert len(TRACED) == len(list(folder.iterdir())) == 6


def test_under_a_transformation_it_is_a_nested_jit(folder):
    part = program(scale)
    assert jax.grad(part)(1.0, 3.0) == 3
    assert jax.vmap(part)(X, X).tolist() == [0, 1, 4]
    assert jax.jit(part)(X, 2)[2] == 4
    assert jax.jit(lambda: part(X, 2))()[2] == 4
    assert jax.eval_shape(lambda: part(X, 2)).shape == (3,)
    with jax.disable_jit():
        assert part(X, 2)[2] == 4
    assert not list(folder.iterdir())


def test_what_the_source_does_not_determine_is_not_stored(folder):
    def times(factor):
        return program(ours(lambda x: x * factor))

    assert (times(2)(1), times(3)(1)) == (2, 3)
    assert program(jax.vmap(scale))(X, X)[2] == 4
    assert not list(folder.iterdir())


def test_a_damaged_or_misplaced_entry_is_mended(folder):
    program(scale, 1)(X, 2)
    (entry,) = folder.iterdir()
    program(scale, 1)(X, 3)
    (other,) = set(folder.iterdir()) - {entry}
    for damage in (b"", entry.read_bytes()[:-1], other.read_bytes()):
        entry.write_bytes(damage)
        assert program(scale, 1)(X, 2)[1] == 2
        assert entry.read_bytes() != damage


def test_no_fault_of_the_cache_stops_a_call_and_the_functions_own_are_raised(folder, monkeypatch):
    with pytest.raises(TypeError, match="incompatible shapes"):
        program(scale)(X, X[:2])
    monkeypatch.setattr(_exports, "folder", folder / "absent")
    assert program(scale)(X, 2)[1] == 2
    monkeypatch.delattr(sys.modules["jax.export"], "deserialize")
    assert program(scale)(X, 2)[1] == 2


def test_outputs_passed_back_in_compile_nothing_more(compiled):
    part = program(scale)
    assert part(part(X, X), jnp.asarray(X))[2] == 8
    assert compiled.count("jit(scale)") == 1


@pytest.mark.parametrize("stored", [False, True])
def test_threads_probe_once_and_compile_each_signature_once_side_by_side(
    stored, folder, compiled, monkeypatch
):
    monkeypatch.setattr(_exports, "folder", folder if stored else None)
    monkeypatch.setattr(_compile, "QUICK_OPTIONS", {f"xla_no_such_option_{stored}": True})
    part = program(meet)
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(part, [X, X[:2]] * 3))
    assert [result.sum() for result in results] == [6, 3] * 3
    assert sorted(TRACED) == [(2,), (3,)]
    assert (compiled.count("jit(_probe)"), compiled.count("jit(meet)")) == (1, 2)
