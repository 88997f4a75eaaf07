"""From the default search to `Evidence`: converge, draw, and return to the user's units."""

from typing import Any

import jax
import numpy as np

from fbstjax.analysis.run._contest import Contest
from fbstjax.analysis.run._problem import Problem, pair_of, prior_for, slots_for
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import Means, Settings
from fbstjax.analysis.run._workers import each
from fbstjax.core._evalue import chains_disagree, e_value
from fbstjax.core._status import Status
from fbstjax.mixture.fbst._chain_starts import is_trap
from fbstjax.mixture.fbst._evidence import Evidence
from fbstjax.mixture.fbst._integrate import more_draws
from fbstjax.mixture.kernels._em import Effort
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._types import Mixture, Prior
from fbstjax.mixture.search._learned import Maxima, Pair, maximise, parameters

BURN_IN = 16
"""The chains start at the mode, so they need few sweeps to forget it."""


def converge(problem: Problem, starts: Pair, prior: Natural, needed: bool = True) -> Maxima:
    """EM to convergence. On large data a fit that is not `needed` gets only a few more steps."""
    steps = (200 if needed else 10) if problem.large else 1000
    effort = Effort(max(1e-6, 1e-9 * len(problem.x)), steps, float("inf"))
    return jax.device_get(maximise(starts, problem.data, prior, effort))


def mixture_of(
    problem: Problem, statistics: Any, copies: Any, prior: Natural
) -> tuple[Mixture, bool]:
    """A fit by rising mean in the first column, any twin last, and whether it is precise enough."""
    log_weights, maps = jax.device_get(parameters(statistics, prior._replace(copies=copies)))
    used, frame = copies > 0, problem.layout.frame
    weights, maps, copies = (
        np.exp(log_weights[used].astype(float)),
        maps[used].astype(float),
        copies[used],
    )
    error = np.finfo(statistics.dtype).eps * np.square(maps).sum((1, 2))
    if not (len(problem.x) * weights * error).max() < 1:
        return Mixture(weights, maps[..., 0] * np.nan, maps[..., 1:] * np.nan), False
    factors = np.asarray(frame.colour) @ np.linalg.inv(maps[..., 1:])
    means, covariances = frame.centre - (factors @ maps[..., :1])[..., 0], factors @ factors.mT
    assert prior.structure is not None
    if prior.structure.diagonal:
        covariances *= np.eye(means.shape[1])
    order = np.argsort(np.where(weights * len(problem.x) > 1e-3, means[:, 0], np.inf), stable=True)
    order = np.r_[order, np.flatnonzero(copies > 1)]
    return Mixture((weights / copies)[order], means[order], covariances[order]), True


def null_fit_of(contest: Contest) -> tuple[Mixture, bool]:
    """The best structure's fit of m − 1 components, as the search left it."""
    step, problem = contest.steps[contest.null], contest.problem
    statistics, copies = (field[0] for field in step.maxima.ends)
    prior = prior_for(problem, contest.null, step.prior, len(copies))
    return mixture_of(problem, statistics, np.minimum(copies, 1), prior)


def user_prior(problem: Problem, learned: Natural) -> Prior:
    frame, matrix = (
        problem.layout.frame,
        problem.layout.matrices(np.asarray(learned.moments[0], float)),
    )
    colour, d = np.asarray(frame.colour), len(matrix) - 1
    # The prior mean is that of the rows, which is the origin here.
    scatter = colour @ matrix[1:, 1:] @ colour.T
    fields: Any = 1.0, matrix[0, 0], frame.centre, learned.shapes[0] + d, (scatter + scatter.T) / 2
    return Prior(*map(np.asarray, fields))


def log_offset(problem: Problem, learned: Natural, m: int) -> float:
    """What turns a whitened log f into the user's units."""
    log_volume = np.log(np.diag(problem.layout.frame.colour)).sum()
    return float(-(len(problem.x) + m * learned.shapes[0]) * log_volume)


def draws_of(
    problem: Problem,
    start: Any,
    prior: Natural,
    log_f_star: float,
    settings: Settings,
    means: Means,
) -> tuple[np.ndarray, Any]:
    """log f along each chain, and the e-value. Chains that disagree double, up to `most` draws."""
    large, m = problem.large, int(np.count_nonzero(prior.copies))
    prior = jax.device_put(prior)
    # Small data runs its chains side by side, and large data gives each a thread.
    count, width = (settings.n_chains, 1) if large else (1, settings.n_chains)
    rngs = np.random.default_rng(derive(problem.seed, Stream.DRAWS, m)).spawn(count)
    statistics = [np.repeat(start[None], width, axis=0)] * count
    blocks: list[list[Any]] = [[] for _ in rngs]
    burn_in, length = BURN_IN // 4 if large else BURN_IN, settings.first

    def extend(i: int) -> np.ndarray:
        while sum(block.shape[1] for block in blocks[i]) < burn_in + length:
            keys = rngs[i].integers(2**32, size=(width, 2), dtype=np.uint32)
            statistics[i], values = more_draws(keys, statistics[i], problem.data, prior)
            blocks[i].append(values)
        return np.concatenate(jax.device_get(blocks[i]), axis=1)[:, burn_in : burn_in + length]

    while True:
        draws = np.concatenate(each(extend, range(count), means.workers), dtype=float)
        with np.errstate(all="ignore"):
            value = e_value(draws, log_f_star)
        if length >= settings.most or not chains_disagree(value.against, value.rhat):
            return draws, value
        length = min(2 * length, settings.most)


def compile_ahead(problem: Problem, settings: Settings) -> None:
    """Run the later programs once on small data, so that they compile beside the first ones."""
    if not problem.large:
        slots, whole = slots_for(2), np.asarray(problem.data.moments)[None]
        starts, prior = (
            pair_of(whole, whole, 1, slots),
            problem.base(next(iter(problem.structures)), slots),
        )
        prior = prior._replace(moments=np.repeat(whole, slots, axis=0))  # type: ignore[arg-type]
        maximise(starts, problem.data, prior, Effort(1.0, 0, 1.0))
        keys = np.zeros((settings.n_chains, 2), np.uint32)
        statistics = np.repeat(starts.statistics[:1], settings.n_chains, axis=0)
        more_draws(keys, statistics, problem.data, prior)


def failed_evidence(shape: tuple[int, ...], m: int, status: Status) -> Evidence:
    """No result, in the shape of one."""
    d = shape[1]

    def blank(k: int) -> Mixture:
        return Mixture(*(np.full(size, np.nan) for size in (k, (k, d), (k, d, d))))

    nan: Any = np.float64(np.nan)
    rest: Any = np.empty((0, 0)), blank(m - 1), blank(m), blank(m), None, np.int32(status)
    return Evidence(*[nan] * 8, *rest)


def evidence_of(
    contest: Contest, name: str, rejected: bool, settings: Settings, means: Means
) -> Evidence:
    """The test in one structure. `rejected` says which of its fits will be used."""
    problem, m, step = contest.problem, contest.m, contest.steps[name]
    slots = step.maxima.ends.copies.shape[1]
    prior = prior_for(problem, name, step.prior, slots)
    sides = converge(problem, step.maxima.ends, prior, needed=rejected)
    (on_h, full), copies = sides.ends
    null = converge(problem, pair_of(on_h, on_h, m - 1, slots), prior, needed=not rejected)
    if not np.isfinite([sides.values, null.values]).all():
        return failed_evidence(problem.x.shape, m, Status.PRECISION_LOSS)
    ends = (null.ends.statistics[0], null.ends.copies[0]), (on_h, copies[0]), (full, copies[1])
    fits, precise = zip(*(mixture_of(problem, s, c, prior) for s, c in ends), strict=True)
    if not all(precise):
        return failed_evidence(problem.x.shape, m, Status.PRECISION_LOSS)

    log_f_star, peak = map(float, sides.values)
    added = contest.n_parameters(name, m) - contest.n_parameters(name, m - 1)
    start = on_h if is_trap(full, on_h, peak - log_f_star, added) else full
    draws, value = draws_of(
        problem, start, prior._replace(copies=copies[1]), log_f_star, settings, means
    )
    if np.isnan(value.against):
        return failed_evidence(problem.x.shape, m, Status.NON_FINITE)
    converged = sides.converged[1] if rejected else null.converged[0]
    offset = log_offset(problem, step.prior, m)
    logs = np.array([log_f_star, max(peak, log_f_star, draws.max())]) + offset
    status = np.int32(Status.OK if converged else Status.NOT_CONVERGED)
    rest: Any = np.nan, *logs, draws + offset, *fits, user_prior(problem, step.prior), status
    return Evidence(value.against, 1 - value.against, *value[1:], *rest)
