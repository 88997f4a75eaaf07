"""`select` and `decide` for a family."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fbstjax._errors import InputError, NumericalError
from fbstjax.analysis._arguments import Options, make_settings
from fbstjax.analysis._plan import Plan, decision_fields, tested
from fbstjax.analysis.classes._caveats import about_family
from fbstjax.analysis.classes._design import Design
from fbstjax.analysis.classes._joining import joined, step_of
from fbstjax.analysis.classes._results import ClassDecision, ClassSelection
from fbstjax.analysis.classes._run import Driver
from fbstjax.analysis.classes._tables import design_of, usable, without_cell_marks
from fbstjax.analysis.inputs._checks import check_table
from fbstjax.analysis.inputs._coded import Roles
from fbstjax.analysis.inputs._gaps import gap_notes
from fbstjax.analysis.inputs._marking import mark_doubts, mark_notes, marks_to_fit
from fbstjax.analysis.inputs._table import Table
from fbstjax.analysis.results._caveats import with_doubt
from fbstjax.analysis.run._seeds import as_seed
from fbstjax.analysis.run._settings import Case, Means, Settings, Test, needs_correlations
from fbstjax.core._marks import effective

AT_LIMIT = (
    "Stopped at max_components = {} with every test rejecting. Where the family does not suit "
    "the data, as when columns depend on each other within a class, it takes ever more components."
)


def settings_for(design: Design, n_rows: int, options: Options, batch: bool = False) -> Settings:
    """The arguments that shape a Gaussian apply to a mixed family's measurements alone."""
    names = [design.columns[j] for j in design.measurements]
    refused = ["reference", *([] if names else ["covariance", "scale", "tails", "rounding"])]
    given = [name for name in refused if getattr(options, name) is not None]
    usual = {"prior": "learned", "critical": "calibrated"}
    given += [
        k for k, v in usual.items() if getattr(options, k) is not None and getattr(options, k) != v
    ]
    if given := given + ["reduce"] * bool(options.reduce):
        raise InputError(f"{' and '.join(given)} cannot be given for this family")
    return make_settings(options._replace(reduce=False), (n_rows, len(names) or 1), names, batch)


def plan_for(
    key: Any, table: Table, roles: Roles, family: Any, options: Options, progress: bool | None
) -> Plan:
    """Check everything before any work is done."""
    design = design_of(roles, family, table)
    table = usable(design, without_cell_marks(table))
    x, settings = table.values.astype(float), settings_for(design, len(table), options)
    if design.measurements:
        names = tuple(design.columns[j] for j in design.measurements)
        normal = Table(x[:, design.measurements], names, table.rows)
        check_table(normal, needs_correlations(settings.covariance, len(x), len(names)))
    settings = replace(settings, gaps=True, driver=Driver(design.fitted_to(x)))
    marks = marks_to_fit(table)
    if marks.weights is not None and design.subject is not None:
        unit, own = design.places(x)[0], design.unit_weights(x, marks.weights)
        if not np.allclose(own[unit], marks.weights):
            raise InputError("all rows of a subject must have the same weight")
        marks = marks._replace(weights=effective(own)[unit])
    notes, doubts = (*gap_notes(table), *mark_notes(table, marks)), mark_doubts(table, marks)
    table = replace(table, notes=(*table.notes, *notes), _doubts=(*table._doubts, *doubts))
    return Plan(Case(as_seed(key), x, marks=marks), table, settings, Means(progress=progress))


def _decision(plan: Plan, test: Test) -> ClassDecision:
    if test.verdict is None and plan.settings.driver.design.custom:  # type: ignore[union-attr]
        raise NumericalError(
            f"the test of {len(test.evidence.fit.weights)} components has no result: your family "
            "gave NaN or infinity away from init. Its parameters must be free to take any value"
        )
    known, wanted = decision_fields(plan, test), {field.name for field in fields(ClassDecision)}
    known |= {"null_model": known["null_fit"], "model": known["fit"]}
    known["warnings"] = tuple(
        text.replace("mixture_for", "model_for") for text in known["warnings"]
    )
    return ClassDecision(**{name: value for name, value in known.items() if name in wanted})


def decision_for(plan: Plan, m: int) -> ClassDecision:
    (test,) = plan.settings.level.tests([plan.case], m, plan.settings, plan.means)
    found = _decision(plan, test)
    return replace(found, warnings=(*found.warnings, *plan.table._warnings))


def selection_for(
    plan: Plan, most: int, asked: int | None = None, on_test: Callable = lambda test: None
) -> ClassSelection:
    tests, warnings, at_limit = tested(plan, most, asked, _decision, on_test)
    x, marks, last = plan.case.x, plan.case.marks, tests[-1]
    result = ClassSelection(
        **plan.provenance,
        tests=tests,
        data=x,
        warnings=(),
        _named=plan.table._named,
        _asked=asked,
        _marks=None if marks.plain else marks,
    )
    model, made = result.model, () if asked else tests[: result.n_components - 1]
    steps = [step_of(t.null_model, t.model, t.replicates) for t in made if t.replicates]
    count, tree = joined(model, x, steps, marks.weights)
    warnings = [text.replace("mixture_for", "model_for") for text in warnings]
    warnings += [*plan.table._warnings, *about_family(model, tests[0].null_model, x, tree)]
    warnings += [AT_LIMIT.format(most)] * at_limit
    warnings += [f"Component {k} is empty." for k in np.flatnonzero(model.weights * len(x) < 0.5)]
    doubtful = [
        t.n_components - t.rejected for t in (last, *tests[-2:-1]) if not (t.clear or asked)
    ]
    result = replace(result, _mergers=tuple(tree), _runner_up=next(iter(doubtful), None))
    if count < len(model.weights):
        result = replace(result, _joined=tree.cuts[count - 1], _runner_up=None)
    return replace(result, warnings=with_doubt(warnings, result._tally()))
