"""What gaps leave unknown gets no confident answer."""

from dataclasses import replace

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._gaps import unseen_warnings
from tests.analysis.results.built import built, model_of, rows_of


def test_a_row_with_no_value_gets_no_group_and_no_component():
    result = built(model := model_of([[0, 0], [9, 9]]), rows_of(model, 200))
    x = [[np.nan, np.nan], [np.nan, 9], [0, np.nan]]
    assert result.predict_groups(x).tolist() == result.predict(x).tolist() == [-1, 1, 0]


@pytest.mark.parametrize("power", [1, 0.5, 0])
@pytest.mark.parametrize("saved", [True, False])
def test_imputed_counts_are_never_negative(power, saved):
    rng = np.random.default_rng(0)
    x = np.c_[rng.poisson(1, 600), rng.normal(size=600)]
    model = model_of([[power, 0]], powers=np.array([power, 1]))._replace(floors=np.ones(2))
    result = built(model, x.copy())
    x[::3, 0] = x[1::3, 1] = np.nan
    drawn = (result if saved else replace(result, data=None)).impute(x, key=0)
    assert drawn[::3, 0].min() == 0
    assert drawn[1::3, 1].min() < -1


def test_a_few_positive_rows_do_not_bound_a_signed_column():
    result = built(model := model_of([[0, -5]]), rows_of(model, 200))
    for each in (result, replace(result, data=None)):
        assert each.impute([[0, 1], [0, np.nan]])[1, 1] == -5


def two_forms(shifts, labels):
    """Half of the rows lack the first column, and the others the second."""
    x = np.random.default_rng(0).normal(size=(len(labels), len(shifts))) + np.outer(labels, shifts)
    x[: len(x) // 2, 0] = x[len(x) // 2 :, 1] = np.nan
    return x


def test_groups_in_columns_that_never_meet_are_said_to_be_paired_arbitrarily():
    with pytest.warns(fb.FBSTWarning) as caught:
        fb.select(0, two_forms([8, 8], np.arange(400) % 2), max_components=2)
    assert any("'x0'" in (text := str(w.message)) and "arbitrary" in text for w in caught)


@pytest.mark.parametrize(
    ("shifts", "arbitrary"),
    [([8, 8], True), ([8, 8, 0], True), ([8, 8, 3], False), ([8, 0], False), ([0, 0], False)],
)
def test_only_a_column_that_tells_the_groups_apart_links_two_others(shifts, arbitrary):
    labels = np.arange(400) % 2
    found = list(unseen_warnings(as_table(two_forms(shifts, labels)), labels))
    assert ["arbitrary" in text for text in found] == [True] * arbitrary


def test_whole_rows_in_one_group_do_not_pair_two_others():
    x = two_forms([8, 8], labels := np.arange(600) % 3)
    x[labels == 0] = np.random.default_rng(1).normal(size=(200, 2))
    (warning,) = unseen_warnings(as_table(x), labels)
    assert "components 1 and 2" in warning
