import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbstjax as fb
from fbstjax.core import _compile
from fbstjax.core._kmeans import best_of_clusters
from fbstjax.core._linalg import inverse_cholesky, invert_lower, pack, unpack

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def parts(matrix):
    return inverse_cholesky(matrix), invert_lower(inverse_cholesky(matrix)), unpack(pack(matrix))


@given(st.sampled_from([1, 2, 5, 6]), st.integers(0, 2**31))
def test_factors_match_numpy(size, seed):
    root = np.random.default_rng(seed).normal(size=(3, size, size))
    matrix = root @ root.mT + np.eye(size)
    inverse, factor, repacked = parts(matrix)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-10)
    np.testing.assert_allclose(repacked, matrix)
    assert not np.isfinite(parts(-matrix)[0]).all()


def test_the_filter_keeps_the_best_draw_of_each_cluster():
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1, 2, 3], [60, 30, 3, 20])
    points = 20.0 * np.eye(4)[groups] + rng.normal(size=(113, 4))
    scores = rng.normal(size=113) - 100 * (groups == 3)
    scores[0] = np.nan
    expected = {
        np.where(groups == g, np.nan_to_num(scores, nan=-np.inf), -np.inf).argmax()
        for g in range(3)
    }
    assert (
        set(best_of_clusters(jax.numpy.asarray(points), scores, 3, n_top=92).tolist()) == expected
    )


def test_a_program_runs_where_xla_does_not_know_its_options(monkeypatch):
    monkeypatch.setattr(_compile, "QUICK_OPTIONS", {"xla_no_such_option": True})
    assert _compile.program(lambda x: 2 * x)(np.float32(3)) == 6


def test_lapack_never_gets_a_stack_that_it_would_share_among_threads():
    # Two programs that did so at once would hang, but only now and then.
    roots = np.random.default_rng(0).normal(size=(7, 9, 21, 40))
    matrices = roots @ roots.swapaxes(2, 3)
    run = jax.jit(jax.vmap(jax.vmap(inverse_cholesky)))
    calls = re.findall(r"@lapack.* -> \(?tensor<([\dx]+)xf64>", run.lower(matrices).as_text())
    assert 0 < max(np.prod([int(k) for k in shape.split("x")]) * 21 for shape in calls) < 200_000
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(run(matrices), expected, atol=1e-12)
    slope = jax.grad(lambda m: -2 * jax.numpy.log(run(m).diagonal(0, 2, 3)).sum())(matrices)
    np.testing.assert_allclose(slope, np.linalg.inv(matrices), atol=1e-10)


def test_a_status_is_named_from_an_array():
    assert fb.Status(jax.numpy.int32(4)) is fb.Status(np.array(4)) is fb.Status.PRECISION_LOSS
    with pytest.raises(ValueError, match="not a valid"):
        fb.Status(np.array(99))
