"""The main job: one test, and the sequence of tests that chooses the number of components."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fbstjax._errors import InputError, NumericalError, check_sizes, warn_all
from fbstjax.analysis.inputs._checks import check_table
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import Columns, Table
from fbstjax.analysis.levels._bootstrap import bootstrap, replicates_for
from fbstjax.analysis.levels._empirical import power_curves
from fbstjax.analysis.results import _caveats
from fbstjax.analysis.results._decision import Decision, provenance
from fbstjax.analysis.results._selection import Selection
from fbstjax.analysis.run._batches import Execution
from fbstjax.analysis.run._devices import run_tests
from fbstjax.analysis.run._seeds import as_seed
from fbstjax.analysis.run._settings import (
    CALIBRATED_DRAWS,
    SINGLE_DRAWS,
    Settings,
    check_components,
    level_for,
    make_settings,
)
from fbstjax.analysis.run._workers import progress_bar
from fbstjax.core._evalue import CLEAR, chains_disagree
from fbstjax.mixture.fbst._evidence import Evidence
from fbstjax.mixture.model._types import Mixture, Prior
from fbstjax.mixture.search._multistart import Modes

LEVELS = ("asymptotic", "bootstrap", "empirical")
DEFAULT_ALPHA = 0.01


class Plan(NamedTuple):
    """The checked arguments of `decide` or `select`."""

    seed: int
    table: Table
    settings: Settings
    critical: str
    n_replicates: int
    progress: bool | None

    @property
    def provenance(self) -> dict[str, Any]:
        return provenance(self.table, self.seed)


def make_plan(
    key: Any,
    table: Table,
    prior: str | Prior = "adaptive",
    alpha: float = DEFAULT_ALPHA,
    critical: str = "asymptotic",
    n_replicates: int | None = None,
    n_chains: int = 4,
    n_draws: int | None = None,
    max_draws: int | None = None,
    reference: str | Callable[[Mixture], Any] = "flat",
    progress: bool | None = None,
) -> Plan:
    """Check everything before any work is done."""
    check_table(table)
    if critical not in LEVELS:
        raise InputError(f"critical must be one of {', '.join(LEVELS)}, not {critical!r}")
    draws = SINGLE_DRAWS if critical == "asymptotic" else CALIBRATED_DRAWS
    settings = make_settings(
        table.values.shape, draws, prior, alpha, n_chains, n_draws, max_draws, reference
    )
    if critical == "asymptotic" and n_replicates is not None:
        raise InputError("n_replicates applies only to the bootstrap and empirical levels")
    if critical != "asymptotic" and max_draws is not None:
        raise InputError(f"the {critical} level uses a fixed n_draws; max_draws does not apply")
    if critical == "empirical" and alpha != DEFAULT_ALPHA:
        raise InputError("the empirical level minimises the total error; alpha does not apply")
    if critical == "bootstrap":
        n_replicates = replicates_for(settings.alpha, n_replicates)
    n_replicates = 500 if n_replicates is None else n_replicates
    check_sizes(n_replicates=(n_replicates, 1))
    return Plan(as_seed(key), table, settings, critical, n_replicates, progress)


def _judge(plan: Plan, evidence: Evidence, clear: bool) -> tuple[dict[str, Any], list[str]]:
    """The level and the verdict, with their caveats."""
    seed, table, settings, critical, total, progress = plan
    (m, d), n = evidence.fit.means.shape, len(table)
    replicates = curves = None
    caveats = []
    if critical == "bootstrap":
        replicates, level = bootstrap(seed, evidence, n, total, settings, progress)
        rejected = replicates._rejects(settings.alpha)
        # The error is the one that the p-value would have if it were alpha.
        error = np.sqrt(settings.alpha * (1 - settings.alpha) / replicates.n_replicates)
        clear = abs(replicates.p_value - settings.alpha) > error
        if not clear:
            caveats.append(
                "the p-value is within one standard error of alpha, so the decision is "
                "borderline. Raise n_replicates (--n-replicates)."
            )
        if replicates.n_failed:
            caveats.append(
                f"{replicates.n_failed} replicate(s) failed, and count against rejecting."
            )
    else:
        level = level_for(m, d, settings.alpha)
        if critical == "empirical":
            fits = evidence.null_fit, evidence.fit
            curves = power_curves(seed, *fits, n, total, settings, Execution(progress=progress))
            level = curves.threshold
            clear = abs(float(evidence.against) - level) > CLEAR * float(evidence.mcse)
            caveats += curves.warnings
        rejected = float(evidence.against) > level
        if not clear:
            caveats.append(_caveats.about_level(evidence, level, can_extend=curves is None))
    verdict = {
        "rejected": bool(rejected),
        "clear": bool(clear) and not chains_disagree(evidence.against, evidence.rhat),
        "critical_level": level,
        "bootstrap": replicates,
        "calibration": curves,
    }
    return verdict, caveats


def run_decision(plan: Plan, m: int, below: Modes | None = None) -> tuple[Decision, Modes]:
    """One test, and the modes that the next one starts from."""
    (outcome,) = run_tests([plan.seed], [plan.table.values], [below], m, plan.settings)
    evidence = outcome.evidence
    evidence = evidence._replace(log_f_draws=evidence.log_f_draws[:, : outcome.n_draws].copy())
    if reason := _caveats.failure(int(evidence.status)):
        raise NumericalError(f"the test of {m - 1} against {m} components has no result: {reason}")
    verdict, caveats = _judge(plan, evidence, bool(outcome.clear))
    caveats += _caveats.about_run(evidence)
    fields = {
        name: value.item() if getattr(value, "ndim", 1) == 0 else value
        for name, value in evidence._asdict().items()
        if name != "support"
    }
    decision = Decision(
        **plan.provenance,
        **fields,
        **verdict,
        n_components=m,
        critical=plan.critical,
        alpha=plan.settings.alpha,
        prior_name=plan.settings.prior_name,
        reference=plan.settings.reference.name,
        warnings=tuple(f"Test {m - 1} vs {m}: {text}" for text in caveats),
    )
    return decision, outcome.modes


def run_selection(plan: Plan, max_components: int) -> Selection:
    """`select` on checked arguments."""
    tests, modes = [], None
    with progress_bar(plan.progress, "compiling and testing 1 vs 2", None, "tests") as bar:
        for m in range(2, max_components + 1):
            test, modes = run_decision(plan, m, modes)
            tests.append(test)
            if not test.rejected:
                break
            bar.set_description_str(f"testing {m} vs {m + 1}", refresh=False)
            bar.update()
    data = plan.table.values.astype(float)
    result = Selection(
        **plan.provenance, tests=tuple(tests), data=data, warnings=(), _named=plan.table._named
    )
    warnings = [text for test in tests for text in test.warnings]
    warnings += _caveats.about_fit(plan.table, result.mixture, at_limit=tests[-1].rejected)
    return replace(result, warnings=tuple(warnings))


def decide(
    key: Any,
    x: Any,
    n_components: int,
    *,
    prior: str | Prior = "adaptive",
    alpha: float = DEFAULT_ALPHA,
    critical: str = "asymptotic",
    n_replicates: int | None = None,
    n_chains: int = 4,
    n_draws: int | None = None,
    max_draws: int | None = None,
    reference: str | Callable[[Mixture], Any] = "flat",
    columns: Columns = None,
    drop_missing: bool = False,
    progress: bool | None = None,
) -> Decision:
    """Test m − 1 components against m = `n_components`. See `select` for the arguments."""
    check_components(n_components=n_components)
    plan = make_plan(
        key, as_table(x, columns, drop_missing), prior, alpha, critical, n_replicates,
        n_chains, n_draws, max_draws, reference, progress,
    )  # fmt: skip
    test, _ = run_decision(plan, int(n_components))
    about_fit = _caveats.about_fit(plan.table, test.fit if test.rejected else test.null_fit)
    return warn_all(replace(test, warnings=(*test.warnings, *about_fit)))


def select(
    key: Any,
    x: Any,
    *,
    prior: str | Prior = "adaptive",
    alpha: float = DEFAULT_ALPHA,
    critical: str = "asymptotic",
    max_components: int = 20,
    n_replicates: int | None = None,
    n_chains: int = 4,
    n_draws: int | None = None,
    max_draws: int | None = None,
    reference: str | Callable[[Mixture], Any] = "flat",
    columns: Columns = None,
    drop_missing: bool = False,
    progress: bool | None = None,
) -> Selection:
    """Choose the number of components: test m = 2, 3, … and stop at the first H accepted.

    Args:
        key: A PRNG key or an integer seed.
        x: An array, nested lists, a pandas or Polars frame, or a `Table`. A vector is one column.
        prior: "adaptive", "paper", "robert", "noninformative", or an exchangeable `Prior`.
        alpha: The nominal size of each test.
        critical: How to set the level. "asymptotic" is quick; "bootstrap" aims at a true alpha;
            "empirical" is the papers' threshold of least total error.
        max_components: Stop here, with a warning, even if every test rejects.
        n_replicates: Simulated datasets: 5 / alpha − 1 for the bootstrap, and 500 a side for the
            empirical level, by default.
        n_chains: Gibbs chains.
        n_draws: Draws per chain, exactly, unless `max_draws` is given. By default 1,024, doubled
            while the e-value is within three standard errors of the level.
        max_draws: The cap on that doubling; 8,192 by default. Large data gets fewer of both.
        reference: The reference density, as in `evidence`.
        columns: Names, or positions from 0. By default a frame's text and row-number columns are
            skipped, with a note.
        drop_missing: Leave out rows with NaN or infinity, and count them, instead of refusing.
        progress: Show a bar. By default, only on a terminal or in a notebook.

    Raises:
        InputError: The data or an argument cannot be used. The message names the cause.
    """
    check_components(max_components=max_components)
    plan = make_plan(
        key, as_table(x, columns, drop_missing), prior, alpha, critical, n_replicates,
        n_chains, n_draws, max_draws, reference, progress,
    )  # fmt: skip
    return warn_all(run_selection(plan, int(max_components)))
