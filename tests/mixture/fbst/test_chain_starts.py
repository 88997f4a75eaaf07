"""On large data, a chain that starts at a spurious mode stays there."""

import numpy as np
import pytest
from scipy import stats

import fbstjax as fb


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_a_spurious_peak_is_no_evidence_but_a_real_split_is():
    # Noise gives this sample a component of 1,400 rows, which chains of 12,000 sweeps abandon.
    rng = np.random.default_rng([30_000, 4])
    x, group = rng.normal(size=(24, 30_000, 4))[14], rng.integers(3, size=(24, 30_000))[14]
    x[:, 0] += 7 * group
    null = fb.decide(0, x, 4, prior="adaptive", n_draws=128)
    assert 2 * (null.log_f_hat - null.log_f_star) > stats.chi2(15).isf(0.01)
    assert null.fit.weights.min() * len(x) > 100
    assert not null.rejected

    x[:, 1] += (group == 2) * rng.choice([-1, 1], len(x))
    assert fb.decide(0, x, 4, prior="adaptive", n_draws=128).rejected
