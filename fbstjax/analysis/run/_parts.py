"""The work on one part of a batch. It runs in a thread or on another machine."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbstjax.analysis.run._checkpoint import Part
from fbstjax.analysis.run._devices import default_chunk_size, run_tests
from fbstjax.analysis.run._settings import Settings, level_for
from fbstjax.core._evalue import chains_disagree
from fbstjax.core._status import Status
from fbstjax.mixture.fbst._evidence import Outcome
from fbstjax.mixture.search._multistart import Modes

SCALARS = ("against", "mcse", "ess", "rhat", "standardized", "log_f_star", "log_f_hat", "status")


class Job(NamedTuple):
    """Some datasets, and what to do with them. `m` is the test's, or the largest to try."""

    seeds: Sequence[int]
    xs: np.ndarray
    m: int
    settings: Settings
    chunk_size: int | None


def _outcomes(
    job: Job, chosen: Sequence[int], below: Sequence[Modes | None], m: int
) -> Iterator[Outcome]:
    xs = [job.xs[i] for i in chosen]
    chunk_size = job.chunk_size or default_chunk_size(xs[0].shape, job.settings)
    outcomes = run_tests([job.seeds[i] for i in chosen], xs, below, m, job.settings, chunk_size)
    for x, outcome in zip(xs, outcomes, strict=True):
        if _lost_in_cast(x, job.settings.dtype):
            blank: dict[str, Any] = dict.fromkeys(
                SCALARS, np.dtype(job.settings.dtype).type(np.nan)
            )
            blank["status"] = np.int32(Status.PRECISION_LOSS)
            outcome = outcome._replace(evidence=outcome.evidence._replace(**blank))
        mixed = not chains_disagree(outcome.evidence.against, outcome.evidence.rhat)
        yield outcome._replace(clear=outcome.clear & mixed)


def _lost_in_cast(x: np.ndarray, dtype: str) -> bool:
    """Whether a narrower dtype rounds the data by a visible share of its spread."""
    if np.can_cast(x.dtype, dtype):
        return False
    with np.errstate(all="ignore"):
        return bool((np.abs(x.astype(dtype) - x).max(axis=0) > 0.01 * x.std(axis=0)).any())


def decide_part(job: Job) -> Part:
    """One test on each dataset."""
    rows = []
    for outcome in _outcomes(job, range(len(job.xs)), [None] * len(job.xs), job.m):
        evidence = outcome.evidence
        row = {name: getattr(evidence, name) for name in SCALARS}
        for name in ("null_fit", "fit"):
            row |= {f"{name}.{k}": v for k, v in getattr(evidence, name)._asdict().items()}
        rows.append(row | {"n_draws": outcome.n_draws, "clear": outcome.clear})
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def select_part(job: Job) -> Part:
    """The sequential procedure on each dataset. Only those that reject go on to the next m."""
    count, _, d = job.xs.shape
    n_components, status = np.ones(count, np.int32), np.zeros(count, np.int32)
    against, clear = np.full((count, job.m - 1), np.nan), np.ones(count, bool)
    active: dict[int, Modes | None] = dict.fromkeys(range(count))
    for m in range(2, job.m + 1):
        outcomes = zip(active, _outcomes(job, list(active), list(active.values()), m), strict=True)
        active = {}
        for i, (evidence, is_clear, _, modes) in outcomes:
            against[i, m - 2] = evidence.against
            status[i] = evidence.status or status[i]
            clear[i] &= is_clear
            if np.isnan(evidence.against):
                n_components[i] = 0
            elif evidence.against > level_for(m, d, job.settings.alpha):
                n_components[i], active[i] = m, modes
        if not active:
            break
    return {"n_components": n_components, "against": against, "clear": clear, "status": status}
