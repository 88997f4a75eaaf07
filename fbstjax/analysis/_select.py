"""The main job: one test, and the sequence of tests that chooses the number of components."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, overload

import numpy as np

from fbstjax._defaults import ALPHA, LOOK_AHEAD, MAX_COMPONENTS, N_CHAINS, check_components
from fbstjax._errors import InputError, check_sizes, warn_all
from fbstjax.analysis._arguments import (
    Options,
    Rounding,
    Scales,
    Tails,
    check_reduce,
    make_settings,
)
from fbstjax.analysis._plan import Plan, decision_fields, tested
from fbstjax.analysis.classes._select import decision_for, plan_for, selection_for
from fbstjax.analysis.classes._tables import Column, roles_of
from fbstjax.analysis.inputs._checks import check_limits, check_table, check_wide
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._curves import SIDEWAYS, on_its_side
from fbstjax.analysis.inputs._dependence import row_doubts
from fbstjax.analysis.inputs._derived import derived_warnings
from fbstjax.analysis.inputs._doubts import Doubt
from fbstjax.analysis.inputs._gaps import gap_notes, gap_warnings, unseen_warnings
from fbstjax.analysis.inputs._rounding import steps_of
from fbstjax.analysis.inputs._table import (
    MAX_COLUMNS,
    WIDEST,
    Columns,
    Table,
    locate,
    quoted,
    without_empty_rows,
)
from fbstjax.analysis.inputs._totals import total_rows
from fbstjax.analysis.inputs._wraps import wrap_warnings
from fbstjax.analysis.reduction._lens import Lens, lens_for
from fbstjax.analysis.reduction._results import whole_decision, whole_selection
from fbstjax.analysis.reduction._settings import settings_through
from fbstjax.analysis.results import _caveats, _predict
from fbstjax.analysis.results._decision import Decision
from fbstjax.analysis.results._selection import Selection
from fbstjax.analysis.run._seeds import as_seed
from fbstjax.analysis.run._settings import Case, Means, Test, needs_correlations
from fbstjax.gaussian.model._types import Mixture, Model, Prior


def _scale_notes(table: Table, given: Scales, scale: str | tuple[str, ...]) -> list[str]:
    """A scale for all columns passes over those that it cannot take. One for a column must fit."""
    if isinstance(scale, str):
        return []
    lows = np.fmin.reduce(table.values)
    if not (unfit := [j for j, low in enumerate(lows) if low < 0 and scale[j] != "linear"]):
        return []
    names, name = quoted([table.columns[j] for j in unfit]), scale[unfit[0]]
    if not isinstance(given, str):
        raise InputError(
            f"column {names} has negative values, so it cannot be fitted on a {name} scale; "
            "give it 'linear', or shift it"
        )
    return [f"Column {names} has negative values, so its scale stays linear, not {name}."]


def _row_doubts(table: Table) -> Iterator[Doubt]:
    """What the values alone say against taking each row for an observation."""
    if all(doubt.kind not in ("rows", "counts") for doubt in table._doubts):
        yield from row_doubts(table.values, table.columns)
    if on_its_side(table.values):
        yield Doubt("rows", None, f"This table may be on its side. If so, {SIDEWAYS}.")
    # An array keeps every row, where a file or a frame has lost its totals by now.
    if not table._named and len(totals := total_rows(list(table.values.T))):
        place = locate(table.rows[totals[0]], table._lines)
        text = f"{len(totals):,} row(s) are totals of others, such as {place}; leave them out."
        yield Doubt("rows", None, text)


def _expanded(table: Table, widest: int) -> Table:
    """The rows to fit: none that is empty, and each as often as it is counted."""
    if any(table._levels or ()):
        raise InputError("this table has categories; give the family= that it was read for")
    table = without_empty_rows(table)
    if table.n_dropped and not len(table):
        raise InputError(
            f"too few rows: all {table.n_dropped:,} were left out for missing values. Without "
            "drop_missing (--drop-missing), any row that has a value is fitted"
        )
    if (counts := table.counts) is None:
        return table
    check_limits(int(counts.sum()), len(table.columns), widest)
    values, rows = (np.repeat(field, counts, axis=0) for field in (table.values, table.rows))
    return replace(table, values=values, rows=rows, counts=None)


def _through(lens: Lens, table: Table) -> Table:
    notes = *table.notes, *lens.notes(table.columns)
    values, names = lens.view(table.values), lens.names(table.columns)
    return without_empty_rows(replace(table, values=values, columns=names, notes=notes))


def make_plan(key: Any, table: Table, options: Options, progress: bool | None) -> Plan:
    """Check everything before any work is done."""
    reduce, counted = check_reduce(options.reduce), table.counts is not None
    table, whole = _expanded(table, MAX_COLUMNS if reduce is False else WIDEST), None
    table = replace(table, notes=(*table.notes, *gap_notes(table)))
    if reduce or (reduce is None and len(table.columns) > MAX_COLUMNS):
        options = options.for_subspace()
        check_wide(table)
        lens = lens_for(table.values, forced=True)
        assert lens is not None
        table, whole = _through(lens, table), (lens, table)
    settings = make_settings(options, table.values.shape, table.columns)
    check_table(table, needs_correlations(settings.covariance, *table.values.shape))
    if not counted:
        table = replace(table, _doubts=(*table._doubts, *_row_doubts(table)))
    table = replace(
        table, notes=(*table.notes, *_scale_notes(table, options.scale, settings.scale))
    )
    if settings.reduce and (lens := lens_for(table.values)):
        table, whole, settings = (
            _through(lens, table),
            (lens, table),
            settings_through(lens, settings),
        )
    settings = replace(settings, gaps=bool(np.isnan(table.values).any()))
    if settings.is_default:
        steps = steps_of(table.values.astype(float), settings.rounding)
        settings = replace(settings, rounding=tuple(steps.tolist()))
    return Plan(Case(as_seed(key), table.values), table, settings, Means(progress=progress), whole)


def input_warnings(plan: Plan, model: Model, covariance: str) -> Iterator[str]:
    """What in the columns may have misled the fit, and what their gaps leave unknown."""
    table = plan.table
    yield from derived_warnings(table.values, table.columns)
    yield from wrap_warnings(table.values, table.columns)
    if plan.settings.gaps:
        yield from gap_warnings(table, needs_correlations(covariance, *table.values.shape))
        yield from unseen_warnings(table, _predict.labels(model, table.values))


def _decision(plan: Plan, test: Test) -> Decision:
    fields: dict[str, Any] = {"bootstrap": None, "calibration": None}
    return Decision(
        **fields | decision_fields(plan, test),
        critical=plan.settings.level.name,
        prior_name=plan.settings.prior_name,
        reference=plan.settings.reference.name,
        _models=test.models,
    )


def run_decision(plan: Plan, m: int) -> Decision:
    """`decide` on checked arguments."""
    (test,) = plan.settings.level.tests([plan.case], m, plan.settings, plan.means)
    return _decision(plan, test)


def check_numbers(max_components: int, n_components: int | None) -> None:
    check_components(max_components=max_components)
    if n_components is not None:
        check_sizes(n_components=(n_components, 1))
        check_components(n_components=max(n_components, 2))


def run_selection(
    plan: Plan,
    max_components: int,
    asked: int | None = None,
    on_test: Callable[[Decision], None] = lambda test: None,
) -> Selection:
    """`select` on checked arguments."""
    tests, warnings, at_limit = tested(plan, max_components, asked, _decision, on_test)
    data, steps = plan.table.values.astype(float), np.nan_to_num(plan.settings.rounding)
    allowed = plan.settings.is_default or steps.any()
    result = Selection(
        **plan.provenance,
        tests=tests,
        data=data,
        warnings=(),
        _named=plan.table._named,
        _asked=asked,
        rounding=steps if allowed else None,
    )
    warnings += [
        *input_warnings(plan, result.model, result.covariance),
        *_caveats.about_fit(plan.table, result.model, result.covariance, at_limit, grouped=True),
    ]
    result = result._grouped()
    result = replace(result, warnings=_caveats.with_doubt(warnings, result._tally()))
    return whole_selection(result, *plan.whole) if plan.whole else result


@overload
def decide(
    key: Any,
    x: Any,
    n_components: int,
    *,
    family: None = None,
    response: None = None,
    **options: Any,
) -> Decision: ...
@overload
def decide(key: Any, x: Any, n_components: int, **options: Any) -> Any: ...
def decide(  # type: ignore[misc]
    key: Any,
    x: Any,
    n_components: int,
    *,
    prior: str | Prior | None = None,
    alpha: float = ALPHA,
    critical: str | None = None,
    covariance: str | None = None,
    scale: Scales = None,
    tails: Tails = None,
    rounding: Rounding = None,
    n_replicates: int | None = None,
    n_chains: int = N_CHAINS,
    n_draws: int | None = None,
    max_draws: int | None = None,
    reference: str | Callable[[Mixture], Any] | None = None,
    columns: Columns = None,
    drop_missing: bool = False,
    counts: Any = None,
    progress: bool | None = None,
    exclude: Columns = None,
    family: Any = None,
    categorical: Columns = None,
    response: Column = None,
    subject: Column = None,
    reduce: bool | None = None,
) -> Any:
    """Test m − 1 components against m = `n_components`. See `select` for the arguments."""
    check_components(n_components=n_components)
    options = Options(
        prior, critical, covariance, reference, rounding, alpha, n_replicates, n_chains, n_draws,
        max_draws, scale=scale, tails=tails, reduce=reduce,
    )  # fmt: skip
    roles = roles_of(family, categorical, response, subject)
    table = as_table(x, columns, drop_missing, counts, exclude=exclude, roles=roles)
    if roles is not None:
        plan = plan_for(key, table, roles, family, options, progress)
        return warn_all(decision_for(plan, int(n_components)))
    plan = make_plan(key, table, options, progress)
    test = run_decision(plan, int(n_components))
    model = test.model if test.rejected else test.null_model
    warnings = (
        *test.warnings,
        *input_warnings(plan, model, test.covariance),
        *_caveats.about_fit(plan.table, model, test.covariance),
    )
    test = replace(test, warnings=warnings)
    return warn_all(whole_decision(test, *plan.whole) if plan.whole else test)


@overload
def select(
    key: Any, x: Any, *, family: None = None, response: None = None, **options: Any
) -> Selection: ...
@overload
def select(key: Any, x: Any, **options: Any) -> Any: ...
def select(  # type: ignore[misc]
    key: Any,
    x: Any,
    *,
    prior: str | Prior | None = None,
    alpha: float = ALPHA,
    critical: str | None = None,
    covariance: str | None = None,
    scale: Scales = None,
    tails: Tails = None,
    rounding: Rounding = None,
    max_components: int = MAX_COMPONENTS,
    n_components: int | None = None,
    look_ahead: int = LOOK_AHEAD,
    n_replicates: int | None = None,
    n_chains: int = N_CHAINS,
    n_draws: int | None = None,
    max_draws: int | None = None,
    reference: str | Callable[[Mixture], Any] | None = None,
    columns: Columns = None,
    drop_missing: bool = False,
    counts: Any = None,
    progress: bool | None = None,
    exclude: Columns = None,
    family: Any = None,
    categorical: Columns = None,
    response: Column = None,
    subject: Column = None,
    reduce: bool | None = None,
) -> Any:
    """Choose the number of components: test m = 2, 3, … and stop at the first H accepted.

    The defaults are the learned prior, the calibrated level and covariance="auto". A call that
    names any other prior or level, or a reference, gets the classic procedure for the rest: the
    adaptive prior, the asymptotic level and full covariances. `scale` and `tails` are "auto",
    unless the call names a prior, a level, a reference or a covariance.

    Args:
        key: A PRNG key or an integer seed.
        x: An array, nested lists, a pandas or Polars frame, or a `Table`. A vector is one column.
            NaN, nulls and masked cells are gaps: each row counts by the values that it has.
        prior: "learned", "adaptive", "paper", "robert", "noninformative", or a `Prior` that is the
            same for all components.
        alpha: The size of each test.
        critical: How to set the level. "calibrated" simulates as few datasets as the decision
            needs; "asymptotic" is the papers' formula; "bootstrap" counts some hundreds of
            replicates; "empirical" is the papers' threshold of least total error.
        covariance: "auto", "full", "tied", "diagonal", "tied_diagonal", "spherical" or
            "tied_spherical". "auto" chooses among the first four.
        scale: "auto", "linear", "sqrt" or "log"; or one of the last three for each column, as a
            list or by name. One name leaves columns with a negative value linear, with a note.
        tails: "auto", "normal", or the degrees of freedom of Student's t.
        rounding: The step in which the columns were recorded: a number, one for each column, or
            a mapping from names. By default it is detected; 0 treats the values as exact.
        max_components: Stop here, with a warning, even if every test rejects.
        n_components: Fit this number instead of choosing one. The last test is then its test
            against one fewer.
        look_ahead: The tests that always follow an acceptance, in the default procedure. More
            follow while the fit plainly holds further groups, unless it is 0.
        n_replicates: The most datasets to simulate: by default 128 for the calibrated level,
            5 / alpha − 1 for the bootstrap, and 500 a side for the empirical level. Calibrated
            tests of more than three components take a share of it.
        n_chains: Gibbs chains.
        n_draws: Draws per chain, exactly, unless `max_draws` is given. By default 128, or 1,024
            and more for the asymptotic level. Large data and plain rejections get fewer.
        max_draws: Double the draws up to this while the chains disagree or, for the asymptotic
            level, while the e-value is within three standard errors of it.
        reference: The reference density, as in `evidence`.
        columns: Names, or positions from 0. By default a frame's text, row numbers and columns
            computed from others are skipped, with a note.
        drop_missing: Leave out rows with NaN or infinity, and count them. By default only rows with
            no value are left out, and infinity is refused.
        counts: For a frequency table, a column's name, several names whose columns are added up,
            or an array of whole numbers. The result is that of the rows repeated so often.
        progress: Show a bar. By default, only on a terminal or in a notebook.
        exclude: Columns to leave out, by name or position. The others are chosen as usual.
        family: "gaussian" (the default), "categorical", "poisson", "mixed", or what
            `fb.families.custom` gives.
        categorical: Columns of numbers to take as categories, in a mixed family or a regression.
        response: A column to regress on the others: linearly or, with that family, as Poisson.
        subject: A column whose equal values mark the rows that share a component.
        reduce: By default idle columns are left out, and a table that is too wide for its rows is
            fitted along its leading principal directions. True forces that, and False forbids both.

    Returns:
        A `Selection` or, with another family or a response, a `ClassSelection`.

    Raises:
        InputError: The data or an argument cannot be used. The message names the cause.
    """
    check_numbers(max_components, n_components)
    options = Options(
        prior, critical, covariance, reference, rounding, alpha, n_replicates, n_chains, n_draws,
        max_draws, scale=scale, tails=tails, look_ahead=look_ahead, reduce=reduce,
    )  # fmt: skip
    roles = roles_of(family, categorical, response, subject)
    table = as_table(x, columns, drop_missing, counts, exclude=exclude, roles=roles)
    numbers = int(max_components), n_components and int(n_components)
    if roles is None:
        return warn_all(run_selection(make_plan(key, table, options, progress), *numbers))
    return warn_all(selection_for(plan_for(key, table, roles, family, options, progress), *numbers))
