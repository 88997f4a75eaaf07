"""The tree of mergers, its cut, and strays, on known models."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import fbstjax as fb
from fbstjax.analysis.results import _caveats
from fbstjax.core._reach import reach
from tests.analysis.results.built import built, model_of, rows_of
from tests.helpers import ROOT


def joined(model, n=1000, **fields):
    return built(model, rows_of(model, n), **fields).component_groups.tolist()


def fitted(x, m):
    fit = GaussianMixture(m, random_state=0, tol=1e-5, max_iter=500).fit(x)
    mixture = fb.Mixture(fit.weights_, fit.means_, fit.covariances_)
    return model_of(fit.means_)._replace(mixture=mixture)


def table_of(x):
    return fb.Table(x, tuple(f"x{j}" for j in range(x.shape[1])), np.arange(len(x)))


def test_normals_are_joined_only_if_they_blend():
    assert joined(model_of([0, 2, 20, 23.2])) == [0, 0, 1, 2]
    assert joined(model_of([0, 0], widths=[1, 3])) == [0, 0]


def test_a_tight_peak_in_a_field_is_a_group():
    assert len(set(joined(model_of(np.zeros((2, 3)), [1, 9], [0.05, 1])))) == 2


def test_flat_data_is_one_group_though_normals_placed_alike_are_not():
    x = np.random.default_rng(0).uniform(size=(2000, 1))
    model = fitted(x, 2)
    assert built(model, x).n_groups == 1
    assert built(model, rows_of(model, 2000)).n_groups == 2


@pytest.mark.parametrize("d", [2, 3])
def test_the_ends_of_ratings_do_not_make_two_populations_one_flat_hill(d):
    rng = np.random.default_rng(0)
    for _ in range(10):
        second = rng.random(300) < 0.5
        noise = 0.5 * (rng.normal(size=(300, 1)) + rng.normal(size=(300, d)))
        x = (np.where(second, 4.05, 1.95)[:, None] + noise).round().clip(1, 5)
        means = np.array([x[~second].mean(0), x[second].mean(0)])
        spread = np.cov((x - means[second.astype(int)]).T)
        mixture = fb.Mixture(np.bincount(second) / 300, means, np.stack([spread] * 2))
        assert built(model_of(means)._replace(mixture=mixture), x).n_groups == 2


def test_a_thin_bridge_does_not_join_two_hills(faithful):
    start = np.c_[[2.0, 3.1, 3.9, 4.5], [54, 68, 78, 82]]
    fit = GaussianMixture(4, covariance_type="tied", means_init=start, random_state=0, tol=1e-5)
    fit.fit(faithful)
    assert fit.weights_[1] < 0.1
    mixture = fb.Mixture(fit.weights_, fit.means_, np.stack([fit.covariances_] * 4))
    assert built(model_of(fit.means_)._replace(mixture=mixture), faithful).n_groups == 2


def test_the_tree_holds_two_rings():
    rng, radii = np.random.default_rng(0), np.repeat([1, 3], 500)
    points = rng.normal(radii, 0.1) * np.exp(2j * np.pi * rng.random(1000))
    x = np.c_[points.real, points.imag]
    inner, outer = (fitted(ring, 8).mixture for ring in np.split(x, 2))
    weights, means, covariances = map(np.concatenate, zip(inner, outer, strict=True))
    model = model_of(means)._replace(mixture=fb.Mixture(weights / 2, means, covariances))
    groups = built(model, x).groups_for(2)
    assert len(set(zip(groups[groups >= 0], radii[groups >= 0], strict=True))) == 2


def test_a_small_compact_cluster_is_a_group_however_many_rows_there_are():
    model = model_of([[0, 0], [40, 0]], [200_000, 8], [1, 3])
    x = np.r_[rows_of(model_of([[0, 0]]), 200_000), rows_of(model_of([[40, 0]], widths=3), 8)]
    assert built(model, x).groups[-8:].tolist() == [1] * 8


def test_a_handful_of_rows_and_a_thin_scatter_are_strays_until_asked_for():
    model = model_of([[0, 0], [3, 0], [12, 0], [90, 0]], [490, 20, 488, 2], [1, 15, 1, 1])
    result = built(model, rows_of(model, 1000))
    assert result.component_groups.tolist() == [0, -1, 1, -1]
    assert result.predict_groups([[0, 1], [6, 6], [90, 0]]).tolist() == [0, -1, -1]
    assert result.with_groups(1).component_groups.tolist() == [0, -1, 0, -1]
    assert result.with_groups(3).component_groups.tolist() == [0, 1, 2, -1]


@pytest.mark.parametrize("tails", [1.0, 3.0, 30.0])
@pytest.mark.parametrize("cells", [1, 4, 50])
def test_the_reach_of_heavy_tails_is_that_of_f(tails, cells):
    expected = cells * stats.f.isf(1e-5, cells, tails)
    assert reach(1e-5, cells, tails) == pytest.approx(expected, rel=1e-3)


def test_a_row_is_judged_by_its_observed_cells_and_named_if_very_far():
    x = rows_of(model := model_of([[0, 0], [9, 0]], tails=5.0), 300)
    x[::3, 1], x[10] = np.nan, [np.nan, 200]
    assert np.flatnonzero(built(model, x).groups < 0).tolist() == [10]
    (warning,) = _caveats.about_fit(table_of(x), model, "full")
    assert warning.startswith("1 row lies very far from every component: row 11 (index 10).")


def test_every_cut_has_its_number_of_groups_and_nests_in_the_one_above():
    model = model_of([0, 1, 6, 30, 400, 2000])
    result = built(model, rows_of(model, 600))
    cuts = [result.with_groups(k).component_groups.tolist() for k in range(1, 7)]
    assert cuts[1:4] == [[0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 1, 2], [0, 0, 0, 1, 2, 3]]
    assert cuts[5] == list(range(6))
    np.testing.assert_array_equal(result.groups_for(result.n_groups), result.groups)
    assert result.with_groups(2).with_groups(5).component_groups.tolist() == cuts[4]
    assert str(result.with_groups(2)).startswith("FBST: 2 groups (6 components)\nThe tree")
    for bad, cause in [(0, "at least 1"), (2.0, "whole number"), (7, "n_components=7")]:
        with pytest.raises(fb.InputError, match=cause):
            result.groups_for(bad)


def test_a_chosen_number_of_components_is_the_number_of_groups():
    model = model_of([0, 1, 9])
    result = built(model, rows_of(model, 600), _asked=3)
    assert result.component_groups.tolist() == [0, 1, 2]
    assert result.warnings[0].startswith("The groups overlap")
    cut = result.with_groups(2)
    assert (cut.component_groups.tolist(), cut.warnings) == ([0, 0, 1], ())


def test_units_change_nothing():
    x = np.random.default_rng(0).uniform(size=(900, 2)) + np.repeat([[0, 0], [0, 2]], 450, axis=0)
    model, units = fitted(x, 8), np.array([1e-9, 1e7])
    weights, means, covariances = model.mixture
    x[::9, 0] = np.nan
    moved = fb.Mixture(weights, (means + 5) * units, covariances * np.outer(units, units))
    first, second = built(model, x), built(model._replace(mixture=moved), (x + 5) * units)
    np.testing.assert_array_equal(first.groups, second.groups)
    np.testing.assert_array_equal(first._tree.cuts, second._tree.cuts)


def test_the_headline_is_unsure_only_if_the_runner_up_has_other_groups():
    x = rows_of(model := model_of([0, 9, 12.5]), 900)
    two = model_of([0, 10.75], [1, 2], [1, 2])
    assert str(built(two, x, model)).startswith("FBST: 2 groups (unsure), runner-up 3\n")
    same = built(model, x, model_of([-0.3, 0.3, 9, 12.5], [1, 1, 2, 2]))
    assert str(same).startswith("FBST: 3 groups\n")
    assert "(unsure)" not in str(built(two, x, model).with_groups(2)).splitlines()[0]


def test_groups_and_their_tree_are_saved_without_the_rows(tmp_path):
    x = np.random.default_rng(0).uniform(size=(2000, 1))
    result = built(fitted(x, 3), x)
    fb.save(result, tmp_path / "result.json", include_data=False)
    for loaded in (fb.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert loaded.n_groups == 1
        np.testing.assert_array_equal(loaded.with_groups(2).predict_groups(x), result.groups_for(2))


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("stored", [[0, 0], [-1, 0]])
def test_a_file_of_0_2_0_keeps_its_groups_and_gains_a_tree(stored, rows, tmp_path):
    document = json.loads((ROOT / "tests/fixtures/pickle-0.2.0/Selection.json").read_text())
    document["result"]["joined"]["values"] = stored
    (tmp_path / "old.json").write_text(json.dumps(document))
    result = fb.load(tmp_path / "old.json")
    result = result if rows else dataclasses.replace(result, data=None)
    assert result.component_groups.tolist() == stored
    assert result.with_groups(1).component_groups.tolist() == stored
    assert result.with_groups(2).component_groups.tolist() == [0, 1]


@pytest.mark.parametrize("shape", ["square", "slanted", "disc"])
def test_an_even_spread_of_few_rows_is_one_group(shape):
    for points in np.random.default_rng(0).uniform(size=(10, 272, 2)):
        angles = np.c_[np.cos(2 * np.pi * points[:, 0]), np.sin(2 * np.pi * points[:, 0])]
        x = {
            "square": points,
            "slanted": points @ [[3, 1], [2, 4]],
            "disc": angles * points[:, 1:] ** 0.5,
        }[shape]
        assert built(fitted(x, 4), x).n_groups == 1


def test_in_many_columns_the_parts_of_a_cloud_are_joined_by_their_centres():
    means = np.pad([[0.0], [2], [20]], ((0, 0), (0, 19)))
    model = model_of(means)
    widths = np.where(np.arange(20) % 2 == np.c_[:3] % 2, 0.25, 2)
    model = model._replace(mixture=model.mixture._replace(covariances=widths[:, None] * np.eye(20)))
    assert built(model, rows_of(model, 900))._tree.overlaps[1] < 0.02
    assert joined(model) == [0, 0, 1]


def test_the_top_of_the_tree_parts_the_bulk_of_the_rows():
    model = model_of([0, 5, 40], [48, 48, 4])
    assert built(model, rows_of(model, 1000)).with_groups(2).component_groups.tolist() == [0, 1, 1]
