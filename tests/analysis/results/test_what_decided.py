"""A printed result says whether the user, the floor or a p-value decided."""

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.io._summary import summary
from tests.analysis.results.built import built, model_of, rows_of

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_given_number_is_not_printed_as_the_tests(faithful, selection):
    result = fb.select(0, faithful, n_components=3)
    assert str(result).startswith("3 groups as asked, not chosen by the test\n")
    assert str(result.with_groups(2)).startswith("2 groups (3 components) as asked, not chosen")
    for each, given in [(result, [1, 1]), (selection.with_groups(1), [0, 1]), (selection, [0, 0])]:
        assert [summary(each)[f"n_{what}_given"] for what in ("components", "groups")] == given


def test_a_figure_says_that_its_tree_was_cut():
    result = built(model := model_of([0, 9]), rows_of(model, 100))
    assert fb.plot.summary(result.with_groups(1)).get_suptitle().endswith("cut as asked")


def test_no_p_value_is_printed_where_the_floor_decided():
    # At so large an alpha the replicates' critical gap is near 4, under the floor of 1.1 × 6.
    xs = np.random.default_rng(0).normal(size=(8, 200, 2))
    results = [fb.select(0, x, covariance="full", alpha=0.4, max_components=2) for x in xs]
    accepted = [result for result in results if not result.tests[0].rejected]
    assert accepted
    for result in accepted:
        for text in (" ".join(str(each).split()) for each in (result, result.tests[0])):
            assert "Test 1 vs 2 was decided by the floor" in text
            assert "each of the 6 parameters" in text
            assert f" - {result.tests[0].replicates.n_replicates} accept 1 (floor)" in text
        assert summary(result)["tests"][0]["decided_by_floor"] is True


def test_a_p_value_that_decided_is_printed(selection):
    assert f"{selection.tests[1].p_value:.3f}" in str(selection)
    assert "floor" not in str(selection)
    assert [test["decided_by_floor"] for test in summary(selection)["tests"]] == [False, False]
