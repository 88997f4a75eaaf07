"""A peak that the end of a circle cuts in two."""

import re

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._wraps import wrap_warnings
from tests.helpers import CASES

CYCLES = {
    "bearing": lambda turn: (360 * turn).round(1),
    "longitude": lambda turn: 360 * turn - 180,
    "radians": lambda turn: 2 * np.pi * turn,
    "signed radians": lambda turn: (2 * np.pi * turn - np.pi).round(2),
    "x0": lambda turn: 24 * turn,
    "onset": lambda turn: np.floor(24 * turn),
    "bedtime": lambda turn: np.floor(1440 * turn),
    "minute": lambda turn: np.floor(60 * turn),
    "doy": lambda turn: np.ceil(365 * turn),
    "month": lambda turn: np.ceil(12 * turn),
}
ORDINARY = {
    "uniform": lambda rng: rng.random(300),
    "skewed": lambda rng: rng.beta(1, 4, 300),
    "one peak": lambda rng: rng.normal(size=300),
    "two peaks": lambda rng: rng.normal(size=300) + 10 * rng.integers(0, 2, 300),
    "a floor and a ceiling": lambda rng: rng.normal(0.5, 0.6, 300).clip(0, 1),
}


def warned(values, name="x0"):
    return list(wrap_warnings(values[:, None], [name]))


@pytest.mark.parametrize("name", CYCLES)
def test_each_kind_of_cycle(name):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = CYCLES[name](np.r_[rng.normal(0.02, 0.06, 150), rng.normal(0.45, 0.05, 150)] % 1)
        values[0] = np.nan
        (warning,) = warned(values, name)
        assert repr(name) in warning
        turn, cut = map(
            float, re.search(r"adding (\S+) to the values below (\S+),", warning).groups()
        )
        assert not warned(np.where(values < cut, values + turn, values), name)


@pytest.mark.parametrize("shape", ORDINARY)
@pytest.mark.parametrize("top", [1, 2 * np.pi, 24, 100, 360])
def test_other_shapes_that_fill_the_same_range(shape, top):
    for seed in range(20):
        values = ORDINARY[shape](np.random.default_rng(seed))
        assert not warned(top * (values - values.min()) / np.ptp(values)), seed


@pytest.mark.parametrize("top", [1, 10, 60, 100])
def test_u_shaped_shares_and_scores(top):
    shares = np.random.default_rng(0).beta(0.4, 0.4, 500)
    assert not warned(top * shares)
    assert not warned((top * shares).round())


@pytest.mark.usefixtures("quiet")
def test_select_repeats_the_warning():
    result = fb.select(0, fb.read_table(CASES / "direction_wraps.csv"), max_components=3)
    assert any("'direction_deg' seems to wrap around at 360" in text for text in result.warnings)
