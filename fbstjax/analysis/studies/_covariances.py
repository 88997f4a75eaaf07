"""Are the covariances equal, or diagonal? A nested structure is a sharp hypothesis."""

import math
from typing import Any

import jax
import numpy as np

from fbstjax._defaults import ALPHA
from fbstjax._errors import InputError, NumericalError, check_sizes, warn_all
from fbstjax.analysis._arguments import Options, Rounding, check_components
from fbstjax.analysis._select import Plan, make_plan
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._table import Columns
from fbstjax.analysis.levels._p_value import CLEAR, least_p_value
from fbstjax.analysis.levels._tail import on_one_scale
from fbstjax.analysis.results import _caveats, _predict
from fbstjax.analysis.results._covariance import CovarianceDecision
from fbstjax.analysis.results._levels import Replicates
from fbstjax.analysis.run._advance import next_contest
from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._problem import Problem, pair_of, prior_for, problem_of, slots_for
from fbstjax.analysis.run._replicates import simulator_for
from fbstjax.analysis.run._report import converge, draws_of, log_offset, mixture_of
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._workers import each
from fbstjax.core._status import Status
from fbstjax.mixture.kernels._em import Effort
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._covariance import KINDS, check_covariance, n_parameters
from fbstjax.mixture.model._criteria import penalised
from fbstjax.mixture.model._data import Data
from fbstjax.mixture.model._types import Mixture
from fbstjax.mixture.search._learned import Maxima, Pair, learn_from, maximise

REPLICATES = 64
EFFORT = Effort(1e-3, 200, float("inf"))


def contests(plan: Plan, names: list[str], most: int) -> list[Contest]:
    """The default search in these structures, for 2 to `most` components. Needs 64-bit mode."""
    problem = problem_of(plan.case, plan.settings, names)
    path = [next_contest(problem, None, plan.means.workers)]
    while path[-1].m < most and np.isfinite(path[-1].statistic):
        path.append(next_contest(problem, path[-1], plan.means.workers))
    return path


def _starts(path: list[Contest], first: str, second: str, m: int) -> Pair:
    """Two structures' fits of m components."""
    contest, side = path[max(m - 2, 0)], int(m > 1)
    fits = (contest.steps[name].maxima.ends.statistics[side] for name in (first, second))
    return pair_of(next(fits), next(fits), m, slots_for(m))


def _best_fit(problem: Problem, maxima: Maxima, prior: Natural) -> Mixture | None:
    best = int(maxima.values.argmax())
    fit, precise = mixture_of(
        problem, maxima.ends.statistics[best], maxima.ends.copies[best], prior
    )
    return fit if precise and np.isfinite(maxima.values[best]) else None


def bic_by_structure(path: list[Contest], most: int) -> dict[str, np.ndarray]:
    """BIC for each structure and 1, 2, … components, or NaN where there is no fit."""
    problem = path[0].problem
    (n, d), table = problem.x.shape, {name: np.full(most, np.nan) for name in problem.structures}
    for m in range(1, min(most, path[-1].m) + 1):
        contest = path[max(m - 2, 0)]
        for name, step in contest.steps.items():
            prior = prior_for(problem, name, step.prior, slots_for(m))
            # A prior worth one row leaves nearly the likelihood's maximum, and no singularity.
            prior = prior._replace(shapes=prior.copies, moments=prior.moments / prior.shapes[0])
            maxima = converge(problem, _starts(path, name, contest.winner, m), prior)
            if fit := _best_fit(problem, maxima, prior):
                total = _predict.log_densities(fit, problem.x).sum()
                table[name][m - 1] = penalised(total, total, n_parameters(m, d, name), n).bic
    return table


def _peaks(
    problem: Problem, data: Data, starts: Pair, null: str, alternative: str
) -> tuple[Natural, Maxima, Maxima]:
    """The prior that the smaller structure learns, and the maxima of its f in both structures."""
    base = problem.base(null, starts.copies.shape[1])
    prior, _ = learn_from(starts, np.zeros(2, problem.layout.dtype), data, base)
    small = jax.device_get(maximise(starts, data, prior, EFFORT))
    best = small.ends.statistics[small.values.argmax()]
    onward = starts._replace(statistics=np.stack([best, starts.statistics[1]]))  # type: ignore[arg-type]
    free = prior._replace(structure=problem.structures[alternative])
    return prior, small, jax.device_get(maximise(onward, data, free, EFFORT))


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
    plan: Plan, path: list[Contest], m: int, null: str, alternative: str, total: int = REPLICATES
) -> CovarianceDecision:
    """`decide_covariance` on checked arguments. Needs 64-bit mode."""
    problem, alpha = path[0].problem, plan.settings.alpha
    no_result = NumericalError(
        f"the test of {null} against {alternative} covariances has no result: "
        f"{_caveats.failure(Status.PRECISION_LOSS)}"
    )
    if path[-1].m < m:
        raise no_result
    starts = _starts(path, null, alternative, m)
    prior, small, large = _peaks(problem, problem.data, starts, null, alternative)
    free = prior._replace(structure=problem.structures[alternative])
    null_fit, fit = _best_fit(problem, small, prior), _best_fit(problem, large, free)
    if null_fit is None or fit is None:
        raise no_result
    simulator = simulator_for(problem, null_fit, keep_scatter=False)

    def replicate(index: int) -> float:
        data, truth = simulator.draw(derive(problem.seed, Stream.STRUCTURE, m, index))
        peaks = _peaks(problem, data, pair_of(truth, truth, m, slots_for(m)), null, alternative)
        with np.errstate(invalid="ignore"):
            return float(peaks[2].values.max() - peaks[1].values.max())

    statistics = np.array(each(replicate, range(total), plan.means.workers))
    if 2 * np.isfinite(statistics).sum() <= total:
        raise no_result
    log_f_star, peak, d = float(small.values.max()), float(large.values.max()), fit.means.shape[1]
    degrees = n_parameters(m, d, alternative) - n_parameters(m, d, null)
    replicates = _f_test(max(peak - log_f_star, 0), statistics, degrees, alpha)
    start = large.ends.statistics[large.values.argmax()]
    draws, _ = draws_of(problem, start, free, log_f_star, plan.settings, plan.means)
    peak, offset = max(peak, log_f_star, draws.max()), log_offset(problem, jax.device_get(prior), m)
    near = "The p-value is too near alpha to be sure. Raise n_replicates."
    return CovarianceDecision(
        **plan.provenance,
        **on_one_scale(peak - log_f_star, peak - draws, replicates)._asdict(),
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
    table = as_table(x, columns, drop_missing, counts)
    options = Options(None, None, alternative, None, rounding, alpha, n_replicates)
    plan, m, d = make_plan(key, table, options, False), int(n_components), len(table.columns)
    if not differ(null, alternative, m, d):
        raise InputError(
            f"{null} and {alternative} covariances are the same for {m} component(s) "
            f"in {d} column(s), so there is nothing to test"
        )
    with in_float64():
        path = contests(plan, [null, alternative], m)
        return warn_all(between(plan, path, m, null, alternative, n_replicates))
