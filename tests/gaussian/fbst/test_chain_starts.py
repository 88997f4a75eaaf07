"""On large data, a chain that starts at a spurious mode stays there."""

import numpy as np
import pytest
from scipy import stats

import fbstjax as fb
from fbstjax.analysis.run import _report
from fbstjax.engine._chains import is_trap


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


@pytest.mark.parametrize(
    ("rows", "gain", "trap"), [(1400, 20, True), (1400, 60, False), (30, 5, False)]
)
def test_a_large_component_that_gains_little_is_a_trap(rows, gain, trap):
    on_h, full = np.array([[10_000.0], [0]]), np.array([[10_000.0 - rows], [rows]])
    assert is_trap(full, on_h, gain, 15) == trap


@pytest.mark.usefixtures("quiet")
def test_the_defaults_chains_start_on_the_hypothesis_at_a_trap(faithful, monkeypatch):
    starts, honest = [], _report.draws_of

    def watched(problem, start, *rest):
        starts.append(int((start[:, 0] > 0).sum()))
        return honest(problem, start, *rest)

    monkeypatch.setattr(_report, "draws_of", watched)
    fb.decide(0, faithful, 2)
    monkeypatch.setattr(_report, "is_trap", lambda *_: True)
    fb.decide(0, faithful, 2)
    assert starts == [2, 1]
