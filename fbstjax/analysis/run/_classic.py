"""The classic test under any model: its structure, scale, tails, rounding and gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fbstjax.analysis.run._default import chosen_form, most_missing_of, problem_for, running
from fbstjax.analysis.run._devices import run_tests
from fbstjax.analysis.run._report import in_users_units
from fbstjax.analysis.run._settings import Case, Means, Settings, Test
from fbstjax.core._flow import at
from fbstjax.gaussian._report import model_of
from fbstjax.gaussian.calls._evidence import Outcome
from fbstjax.gaussian.model._data import Reading


def _with_model(case: Case, m: int, settings: Settings) -> tuple[Test, Outcome, Settings]:
    alone = Means(workers=1)
    steps = np.nan_to_num(settings.rounding)  # Only the default detects rounding.
    settings = chosen_form(case, m, replace(settings, rounding=tuple(steps.tolist())), alone)
    with running():
        problem = problem_for(case, settings, alone)
    form = problem.whole()[0]
    view = problem.view(form)
    assert problem.grid is not None
    reading = Reading(view.scale, problem.grid.steps, at(problem.tails, 0))
    # The last test's fit may be that of another model.
    fresh, most_missing = case._replace(below=None), most_missing_of(case.x, settings)
    (outcome,) = run_tests(
        [fresh], m, settings, 1, None if settings.is_plain else reading, most_missing
    )
    test = Test(outcome.evidence, None, settings.covariance, None)
    if np.isfinite(outcome.evidence.against):
        test = in_users_units(test, model_of(problem, form, test.evidence.fit), case.x)
    return test, outcome, settings


def classic_tests(
    cases: Sequence[Case], m: int, settings: Settings, chunk_size: int = 1
) -> Iterator[tuple[Test, Outcome, Settings]]:
    """Tests with no verdict yet, each with its settings, in which nothing is "auto" any more."""
    if not settings.is_plain:
        return (_with_model(case, m, settings) for case in cases)
    outcomes = run_tests(cases, m, settings, chunk_size)
    return (
        (Test(o.evidence, None, settings.covariance, np.asarray(o.below)), o, settings)
        for o in outcomes
    )
