import jax
import numpy as np
import pytest
from scipy import special

import fbstjax as fb
from fbstjax.analysis._arguments import Options, make_settings
from tests.helpers import Z, assert_same_e_value, scipy_joint

# From an independent implementation: 1.2 million draws each, rounded to three decimals.
REFERENCE_DRAWS = 1.2e6
REFERENCES = {
    "faithful 2": (fb.datasets.faithful, 2, 1.000, 136.076),
    "faithful 3": (fb.datasets.faithful, 3, 0.211, 6.335),
    "faithful 4": (fb.datasets.faithful, 4, 0.000, None),
    "eruptions 3": (lambda: fb.datasets.faithful()[:, 0], 3, 0.602, None),
    "virginica": (fb.datasets.virginica, 2, 0.079, 3.136),
    "all virginica": (lambda: fb.datasets.virginica(keep_outlier=True), 2, 0.015, None),
}


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_e_values(name):
    load, m, against, gap = REFERENCES[name]
    test = fb.decide(0, load(), m, prior="paper", n_draws=8192)
    error = test.mcse * np.sqrt(1 + test.log_f_draws.size / REFERENCE_DRAWS)
    assert abs(test.against - against) <= Z * error + 0.0005
    if gap is not None:
        assert test.log_f_hat - test.log_f_star == pytest.approx(gap, abs=0.01)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("prior", "expected"), [("paper", 2), ("adaptive", 3)])
def test_old_faithful_for_twenty_seeds(faithful, prior, expected):
    assert [fb.select(seed, faithful, prior=prior).n_components for seed in range(20)] == [
        expected
    ] * 20


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("options", [{"prior": "adaptive"}, {"rounding": 0}], ids=str)
def test_the_fits_are_the_maxima_that_the_result_states(faithful, options, quiet):
    for test in fb.select(0, faithful, **options).tests:
        assert test.log_f_star == pytest.approx(
            float(fb.log_posterior(test.tied_fit, faithful, test.prior))
        )
        assert test.log_f_hat == pytest.approx(
            float(fb.log_posterior(test.fit, faithful, test.prior)), abs=0.002
        )
        assert test.log_f_hat >= max(test.log_f_star, test.log_f_draws.max())
        inside = test.log_f_draws > test.log_f_star
        assert test.against == inside.mean() or (test.replicates and inside.sum() < 10)
        assert (test.tied_fit.means[:-1] == test.tied_fit.means[-1]).all(1).sum() == 1
    paper = fb.select(0, faithful, prior="paper")
    assert fb.log_likelihood(paper.mixture, faithful) == pytest.approx(-1134.399, abs=0.001)


@pytest.mark.usefixtures("quiet")
def test_decide_repeats_a_test_of_select_with_any_kind_of_key(faithful, selection):
    for key in (0, np.int64(0), jax.random.key(0), jax.random.PRNGKey(0)):
        assert fb.decide(key, faithful, 3).against == selection.tests[1].against
    other = fb.decide(jax.random.key(5, impl="rbg"), faithful, 3)
    assert other.p_value != selection.tests[1].p_value
    assert fb.decide(other.seed, faithful, 3).p_value == other.p_value


def test_it_draws_more_near_the_level_and_says_when_the_cap_is_reached(faithful):
    precise = fb.decide(1, faithful, 3, prior="paper", n_draws=8192)
    assert (precise.n_draws, precise.clear) == (8192, True)
    with pytest.warns(fb.FBSTWarning, match="borderline"):
        near = fb.decide(1, faithful, 3, prior="paper", alpha=precise.standardized)
    assert near.critical_level == pytest.approx(precise.against)
    assert (near.n_draws, near.clear) == (8192, False)
    assert "(unsure)" in str(near)
    assert fb.decide(1, faithful, 3, prior="paper").n_draws == 1024


def test_it_says_when_the_draws_cannot_resolve_the_level(faithful):
    with pytest.warns(fb.FBSTWarning, match="cannot resolve the level"):
        test = fb.decide(0, faithful, 4, prior="paper", alpha=0.99)
    assert not test.clear


def test_it_says_when_the_chains_disagree(faithful, classic):
    assert classic.warnings == ()
    # Chains this short disagree in 70% of runs, so all 16 agree with probability under 1e-8.
    with pytest.warns(fb.FBSTWarning) as caught:
        short = [fb.decide(seed, faithful, 3, prior="adaptive", n_draws=16) for seed in range(16)]
    flagged = [any("disagree" in text for text in test.warnings) for test in short]
    assert flagged == [test.rhat > 1.1 for test in short]
    assert any("chains disagree" in str(warning.message) for warning in caught)


@pytest.mark.usefixtures("x64")
def test_the_pure_test_gives_the_reference_e_value_and_that_of_decide():
    load, m, against, gap = REFERENCES["virginica"]
    pure = fb.evidence(jax.random.key(0), load(), m, prior="paper", n_draws=8192)
    assert abs(pure.against - against) <= Z * pure.mcse + 0.0005
    assert pure.log_f_hat - pure.log_f_star == pytest.approx(gap, abs=0.01)
    eager = fb.decide(1, load(), m, prior="paper", n_draws=8192)
    assert_same_e_value(pure, eager)
    assert pure.log_f_star == pytest.approx(eager.log_f_star)


def test_the_classic_procedure_gives_what_release_0_1_0_did(faithful, classic):
    """Its e-values from 2¹⁸ draws a chain, with their errors, and its gaps."""
    released = [(1, 0, 148.974), (0.66, 0.0012, 9.978), (0.0044, 0.0002, 6.326)]
    long = fb.select(0, faithful, prior="adaptive", n_draws=2**15)
    for test, (against, error, gap) in zip(long.tests, released, strict=True):
        assert abs(test.against - against) <= Z * np.hypot(test.mcse, error) < 0.02
        assert test.log_f_hat - test.log_f_star == pytest.approx(gap, abs=0.002)
    assert classic.mixture.weights.round(3).tolist() == [0.334, 0.052, 0.614]
    assert str(classic).startswith("FBST: 3 components\n")


@pytest.mark.parametrize(
    ("said", "procedure"),
    [
        ({}, ("learned", "calibrated", "auto")),
        ({"max_draws": 300, "n_draws": 200}, ("learned", "calibrated", "auto")),
        ({"covariance": "tied"}, ("learned", "calibrated", "tied")),
        ({"prior": "paper"}, ("paper", "asymptotic", "full")),
        ({"prior": fb.Prior(1, 1, np.zeros(2), 4, np.eye(2))}, ("custom", "asymptotic", "full")),
        ({"critical": "bootstrap"}, ("adaptive", "bootstrap", "full")),
        ({"critical": "empirical", "alpha": 0.01}, ("adaptive", "empirical", "full")),
        ({"reference": "flat"}, ("adaptive", "asymptotic", "full")),
        ({"prior": "learned", "critical": "asymptotic"}, ("learned", "asymptotic", "full")),
        ({"prior": "paper", "critical": "calibrated"}, ("paper", "calibrated", "full")),
    ],
)
def test_naming_a_part_of_the_classic_procedure_selects_the_rest(said, procedure):
    settings = make_settings(Options(**said), (100, 2))
    assert (settings.prior_name, settings.level.name, settings.covariance) == procedure


def test_the_report_names_everything(selection):
    text = str(selection)
    for part in (
        "2 components",
        "272 rows",
        "eruptions, waiting",
        "prior learned",
        "covariance full: each component has its own covariance",
        "seed 0",
        "accept 2",
    ):
        assert part in text
    assert f"{selection.mixture.means[1, 1]:.2f}" in text
    assert selection._repr_html_().count("<table>") == 2


@pytest.mark.usefixtures("quiet")
def test_column_names_cannot_inject_markup_or_escape_codes(faithful):
    import pandas as pd

    result = fb.select(0, pd.DataFrame(faithful, columns=["<script>x</script>", "a\x1b[2Jb"]))
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "\x1b" not in str(result)


def test_predictions_match_scipy_and_match_columns_by_name(faithful, selection):
    import pandas as pd

    new = selection.sample(1, 50)
    joint = scipy_joint(selection.mixture, new)
    np.testing.assert_allclose(selection.log_density(new), special.logsumexp(joint, axis=1))
    np.testing.assert_allclose(selection.predict_proba(new), special.softmax(joint, 1), atol=1e-12)
    frame = pd.DataFrame({"waiting": new[:, 1], "other": 1.0, "eruptions": new[:, 0]})
    np.testing.assert_array_equal(selection.predict(frame), joint.argmax(1))
    with pytest.raises(fb.InputError, match="no column 'waiting'"):
        selection.predict(frame.drop(columns="waiting"))
    with pytest.raises(fb.InputError, match=r"pass \[row\]"):
        selection.predict(new[0])
    with pytest.raises(fb.InputError, match="too far"):
        selection.predict([[1e200, 1e200]])


def test_intervals_for_separate_groups_match_the_conjugate_formulas():
    from scipy import stats

    rng = np.random.default_rng(0)
    groups = rng.normal(size=(100, 2)), rng.normal(size=(172, 2)) + 30
    result = fb.select(0, np.concatenate(groups), covariance="full")
    intervals, prior = result.credible_intervals(level=0.9), result.prior
    count = prior.mean_precision + 100
    centre = (prior.mean_precision * prior.mean + groups[0].sum(0)) / count
    scatter = prior.scatter[0, 0] + 100 * groups[0][:, 0].var()
    scatter += prior.mean_precision * 100 / count * (groups[0][:, 0].mean() - prior.mean[0]) ** 2
    degrees = prior.degrees_of_freedom + 100 - 1
    laws = [
        stats.beta(101, 173),
        stats.t(degrees, centre[0], np.sqrt(scatter / count / degrees)),
        stats.invgamma(degrees / 2, scale=scatter / 2),
    ]
    for side, q in ((intervals.lower, 0.05), (intervals.upper, 0.95)):
        for law, field in zip(laws, side, strict=True):
            assert abs(law.cdf(field.flat[0]) - q) < Z * np.sqrt(0.05 * 0.95 / 4000)
    assert "mean x0" in str(intervals)
