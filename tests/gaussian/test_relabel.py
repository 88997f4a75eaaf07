import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbstjax as fb
from tests.helpers import TWO_GROUPS, random_mixture


def shuffled(rng, mixture):
    orders = np.stack([rng.permutation(4) for _ in range(6)]).reshape(2, 3, 4)
    return fb.Mixture(*(field[orders] for field in mixture))


@given(st.integers(0, 2**31))
def test_each_rule_undoes_any_permutation(seed):
    rng = np.random.default_rng(seed)
    mixture, direction = random_mixture(rng, 4, 2), rng.normal(size=2)
    draws = shuffled(rng, mixture)
    for ours, order in [
        (fb.relabel(draws), mixture.means[:, 0].argsort()),
        (fb.relabel(draws, direction=direction), (mixture.means @ direction).argsort()),
        (fb.relabel(draws, "determinant"), np.linalg.det(mixture.covariances).argsort()),
        (jax.jit(fb.relabel)(draws, mixture), np.arange(4)),
    ]:
        for field, expected in zip(ours, mixture, strict=True):
            np.testing.assert_allclose(field, np.broadcast_to(expected[order], field.shape))


def test_arguments_that_cannot_be_honoured():
    with pytest.raises(fb.InputError, match="direction"):
        fb.relabel(TWO_GROUPS, "determinant", direction=[1, 0])
    with pytest.raises(fb.InputError, match="by must be"):
        fb.relabel(TWO_GROUPS, "weight")
