import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import fbstjax as fb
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
    result = fb.select(0, np.random.default_rng(0).lognormal(size=400))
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
