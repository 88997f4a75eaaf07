import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import fbstjax as fb
from tests.analysis.results.built import built, model_of, rows_of
from tests.helpers import ROOT, TWO_GROUPS, draw_rows, random_mixture


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def test_ellipses_hold_95_percent_and_names_stay_literal():
    names = [r"$\notacommand$", "a_b $"]
    x = pd.DataFrame(draw_rows(np.random.default_rng(0), TWO_GROUPS, 50), columns=names)
    given = pyplot.subplots()[1]
    assert fb.plot.fit(TWO_GROUPS, x, ax=given) is given
    assert [given.get_xlabel(), given.get_ylabel()] == names
    for line, mean, covariance in zip(given.lines, *TWO_GROUPS[1:], strict=True):
        centred = line.get_xydata() - mean
        np.testing.assert_allclose(
            (centred @ np.linalg.inv(covariance) * centred).sum(1), stats.chi2.ppf(0.95, 2)
        )


def test_one_column_gets_its_marginal_density(selection):
    grid, density = fb.plot.fit(selection, columns=["waiting"]).lines[-1].get_xydata().T
    weights, means, covariances = selection.mixture
    expected = stats.norm.pdf(grid[:, None], means[:, 1], np.sqrt(covariances[:, 1, 1])) @ weights
    np.testing.assert_allclose(density, expected)


def test_more_columns_get_a_grid():
    mixture = random_mixture(rng := np.random.default_rng(0), 2, 3)
    x = draw_rows(rng, mixture, 40)
    panels = fb.plot.fit(mixture, x)
    assert [ax.get_xlabel() for ax in panels[-1]] == ["x0", "x1", "x2"]
    with pytest.raises(fb.InputError, match="3 by 3"):
        fb.plot.fit(mixture, x, ax=panels[0, 0])


def test_the_figures_of_a_test_show_its_numbers(selection):
    test = selection.tests[1]
    levels = fb.plot.evidence(selection).collections[0].get_segments()
    assert levels[1][0, 1] == test.critical_level
    inside = fb.plot.tangential_set(test).containers[1]
    assert sum(bar.get_height() for bar in inside) == (test.log_f_draws > test.log_f_star).sum()
    np.testing.assert_array_equal(fb.plot.traces(test).lines[3].get_ydata(), test.log_f_draws[3])
    assert len(fb.plot.summary(selection).axes) == 2


def test_tiny_levels_are_drawn_apart_and_groups_share_a_colour(quiet):
    result = fb.select(
        0, np.random.default_rng(0).lognormal(size=400), scale="linear", tails="normal"
    )
    assert result.n_components > result.n_groups == 1
    assert len({str(line.get_color()) for line in fb.plot.fit(result).lines[:2]}) == 1
    tiny = dataclasses.replace(result.tests[-1], against=1e-40, critical_level=1e-20)
    ax = fb.plot.evidence(tiny)
    low, high = ax.transData.transform([[0, 1e-40], [0, 1e-20]])[:, 1]
    assert ax.bbox.y0 < low < high - 10


def test_error_curves():
    curves, power = (
        fb.load(ROOT / f"tests/fixtures/result-v1/{name}.json")
        for name in ("Calibration", "PowerAnalysis")
    )
    np.testing.assert_array_equal(fb.plot.calibration(curves).lines[1].get_ydata(), curves.type2)
    np.testing.assert_array_equal(fb.plot.power(power).lines[0].get_ydata(), power.power)
    with pytest.raises(fb.InputError, match="calibrate"):
        fb.plot.calibration(power)


def test_axes_and_ellipses_follow_the_scale_and_the_tails():
    model = model_of([[3, 10], [6, 14]], widths=0.3, powers=[0, 0.5], tails=4.0)
    x = rows_of(model, 200)
    for ax in (fb.plot.fit(built(model, x)), fb.plot.fit(model, x)):
        assert ax.get_xscale() == "log"
        heights = ax.transData.transform([[50, 100], [50, 121], [50, 144]])[:, 1]
        assert np.diff(heights, 2) == pytest.approx(0, abs=1e-6)
        across, up = ax.lines[0].get_xydata().T
        squares = ((np.log(across) - 3) ** 2 + (np.sqrt(up) - 10) ** 2) / 0.3**2
        np.testing.assert_allclose(squares, 2 * stats.f.ppf(0.95, 2, 4))
    ax = fb.plot.fit(model, x, columns=[0])
    grid, density = ax.lines[-1].get_xydata().T
    np.testing.assert_allclose(density, stats.t.pdf(np.log(grid)[:, None], 4, [3, 6], 0.3).mean(1))
    areas = [bar.get_height() * np.log1p(bar.get_width() / bar.get_x()) for bar in ax.patches]
    assert sum(areas) == pytest.approx(1)


def test_a_log_axis_shows_zeros():
    model = model_of([2.0], powers=0)._replace(floors=np.ones(1))
    low, high = fb.plot.fit(built(model, np.r_[[[0]], rows_of(model, 200).round()])).get_xlim()
    assert low < 0 < 50 < high


def test_every_row_with_a_gap_is_drawn_and_no_unseen_column_is():
    x = rows_of(model := model_of([[0, 0], [9, 0]]), 100)
    x[x[:, 0] > 4.5, 1] = np.nan
    ax = fb.plot.fit(result := built(model, x))
    assert (len(ax.lines), sum(len(c.get_offsets()) for c in ax.collections[1:])) == (1, 100)
    assert np.isnan(fb.plot.profiles(result).lines[2].get_ydata()).tolist() == [False, True]
    fb.plot.pairs(result)


def test_profiles_are_standardised_means():
    model = model_of([[0, 0], [6, -8]])
    lines = fb.plot.profiles(built(model, rows_of(model, 100))).lines
    np.testing.assert_allclose(lines[2].get_ydata(), [3 / 10**0.5, -4 / 17**0.5])
    with pytest.raises(fb.InputError, match="select"):
        fb.plot.profiles(model)


@pytest.mark.parametrize("means", [[0], [0, 1, 6, 30]])
def test_a_level_line_crosses_so_many_branches_of_the_tree(means):
    model = model_of(means)
    lines = fb.plot.tree(built(model, rows_of(model, 300))).lines
    for k in range(1, len(means) + 1):
        assert sum(min(line.get_ydata()) < k < max(line.get_ydata()) for line in lines) == k


@pytest.mark.parametrize("m", [1, 2, 5])
def test_many_columns_are_summarised_along_the_directions_that_part_the_groups(m):
    model = model_of(np.eye(30)[-m:] * 12)
    x = rows_of(model, 200)
    x[::7, 3] = np.nan
    figure = fb.plot.summary(built(model, x))
    assert len(figure.axes) == (11 if m == 5 else 3)
    if m == 2:
        first, second = (points.get_offsets()[:, 0] for points in figure.axes[0].collections[1:3])
        assert abs(first.mean() - second.mean()) == pytest.approx(12 * 2**0.5, abs=0.6)
        assert "x28" in figure.axes[0].get_xlabel()
