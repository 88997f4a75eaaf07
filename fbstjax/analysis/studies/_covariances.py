"""Are the covariances equal, or diagonal? A nested structure is a sharp hypothesis."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fbstjax._defaults import ALPHA, check_components
from fbstjax._errors import InputError, NumericalError, check_sizes, warn_all
from fbstjax._rules import CLEAR
from fbstjax.analysis._arguments import Options, Rounding
from fbstjax.analysis._measurements import make_plan
from fbstjax.analysis._plan import Plan
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import Columns
from fbstjax.analysis.results import _caveats
from fbstjax.analysis.results._covariance import CovarianceDecision
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._default import problem_for, running, searches, slots_for
from fbstjax.analysis.run._report import draws_of
from fbstjax.core._status import Status
from fbstjax.core._tail import on_one_scale
from fbstjax.engine._level import least_p_value
from fbstjax.engine._problem import Fits
from fbstjax.gaussian._problem import GaussianProblem
from fbstjax.gaussian._report import mixtures_of
from fbstjax.gaussian._structures import nested
from fbstjax.gaussian.model._covariance import KINDS, check_covariance, n_parameters
from fbstjax.gaussian.model._types import Mixture

REPLICATES = 64


class Path(NamedTuple):
    """The default search in some structures: the fits of 1, 2, … normal components."""

    problem: GaussianProblem
    fits: list[Fits]


def path_of(plan: Plan, names: list[str], most: int) -> Path:
    """Call this and the functions that take its result while `running`."""
    plain = replace(plan.settings, scale=("linear",) * plan.case.x.shape[1], tails="normal")
    problem = problem_for(plan.case, plain, plan.means, names)
    first = problem.one_component(slots_for(1))
    return Path(problem, [first, *(found.fits for found in searches(problem, most))])


def _f_test(observed: float, statistics: np.ndarray, degrees: int, alpha: float) -> Replicates:
    """The gap is a scaled chi-square, as this model is regular. The replicates give its scale."""
    from scipy import special

    sound = statistics[np.isfinite(statistics)]
    scale, both = max(sound.mean(), 1e-3), (degrees, degrees * len(sound))
    p_value = float(special.fdtrc(*both, observed / scale))
    critical = float(scale * special.fdtri(*both, 1 - alpha))
    return Replicates(
        p_value=max(p_value, least_p_value(alpha)),
        is_bound=p_value < least_p_value(alpha),
        observed=observed,
        critical=critical,
        statistics=statistics,
        clear=abs(observed / critical - 1) > CLEAR * math.sqrt(2 / both[1]),
    )


def between(
    plan: Plan, path: Path, m: int, null: str, alternative: str, total: int = REPLICATES
) -> CovarianceDecision:
    """`decide_covariance` on checked arguments."""
    problem, alpha, d = path.problem, plan.settings.alpha, path.problem.n_features
    flow, fits = problem.flow, path.fits[m - 1]
    structures = flow.xp.int32([problem.menu.structures.index(s) for s in (null, alternative)])
    peaks, gaps = nested(problem, fits, structures, total)
    statistics, search = np.asarray(gaps), problem.search(fits.form, m)
    if not np.isfinite(peaks.values).all() or 2 * np.isfinite(statistics).sum() <= total:
        raise NumericalError(
            f"the test of {null} against {alternative} covariances has no result: "
            f"{_caveats.failure(Status.PRECISION_LOSS)}"
        )
    data, (log_f_star, peak) = problem.views(0).data, peaks.values
    found = [mixtures_of(flow, [f] * 3, data, p) for p, f in zip(*peaks, strict=True)]
    null_fit, fit = (Mixture(*(field[:m] for field in one[0][0])) for one in found)
    degrees = n_parameters(m, d, alternative) - n_parameters(m, d, null)
    replicates = _f_test(max(peak - log_f_star, 0), statistics, degrees, alpha)
    draws, _ = draws_of(
        search, peaks.fits[1].statistics, peaks.priors[1], log_f_star, plan.settings
    )
    peak, offset = max(peak, log_f_star, draws.max()), float(found[0][2])
    margin = replicates.observed - replicates.critical
    near = "The p-value is too near alpha to be sure. Raise n_replicates."
    return CovarianceDecision(
        **plan.provenance,
        **on_one_scale(peak - log_f_star, margin, peak - draws)._asdict(),
        n_components=m,
        null=null,
        alternative=alternative,
        rejected=replicates._rejects,
        alpha=alpha,
        log_f_star=log_f_star + offset,
        log_f_hat=float(peak + offset),
        replicates=replicates,
        null_fit=null_fit,
        fit=fit,
        warnings=() if replicates.clear else (near,),
    )


def differ(null: str, alternative: str, m: int, d: int) -> bool:
    return n_parameters(m, d, null) < n_parameters(m, d, alternative)


def decide_covariance(
    key: Any,
    x: Any,
    n_components: int,
    null: str = "tied",
    alternative: str = "full",
    *,
    alpha: float = ALPHA,
    n_replicates: int = REPLICATES,
    rounding: Rounding = None,
    columns: Columns = None,
    drop_missing: bool = False,
    counts: Any = None,
    exclude: Columns = None,
) -> CovarianceDecision:
    """Test a covariance structure within a larger one, for a given number of components.

    null="tied" asks whether the covariances are equal, and "diagonal" whether the columns are
    uncorrelated within components. The size is alpha if `n_components` is right. See `select` for
    the other arguments.
    """
    check_sizes(n_components=(n_components, 1))
    check_components(n_components=max(n_components, 2))
    if not KINDS[check_covariance(null)].within(KINDS[check_covariance(alternative)]):
        raise InputError(f"{null} covariances are no special case of {alternative} ones")
    table = as_table(x, columns, drop_missing, counts, exclude=exclude)
    options = Options(None, None, alternative, None, rounding, alpha, n_replicates)
    plan, m, d = make_plan(key, table, options, False), int(n_components), len(table.columns)
    if not differ(null, alternative, m, d):
        raise InputError(
            f"{null} and {alternative} covariances are the same for {m} component(s) "
            f"in {d} column(s), so there is nothing to test"
        )
    with running():
        path = path_of(plan, [null, alternative], m)
        return warn_all(between(plan, path, m, null, alternative, n_replicates))
