"""The work on one part of a batch. It runs in a thread or on another machine."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbstjax.analysis.run._checkpoint import Part
from fbstjax.analysis.run._devices import SCALARS, default_chunk_size
from fbstjax.analysis.run._sequence import sequence
from fbstjax.analysis.run._settings import Case, Means, Settings, Test, Verdict
from fbstjax.gaussian.model._covariance import KINDS

_NO_VERDICT = Verdict(False, False, np.nan)


class Job(NamedTuple):
    """Some datasets, and what to do with them. `m` is the test's, or the largest to try."""

    seeds: Sequence[int]
    xs: np.ndarray
    m: int
    settings: Settings
    chunk_size: int | None

    @property
    def cases(self) -> list[Case]:
        return list(map(Case, self.seeds, self.xs))

    @property
    def means(self) -> Means:
        """The parts of a batch already fill the cores."""
        return Means(self.chunk_size or default_chunk_size(self.xs.shape[1:], self.settings), 1)


def _structure(test: Test) -> np.int8:
    """A position in `KINDS`, or −1 for a test that failed or has no covariance."""
    return np.int8(list(KINDS).index(test.covariance) if test.verdict and test.covariance else -1)


def _varies(job: Job) -> bool:
    """Whether parts hold a structure. Those of the classic test never did, and must still match."""
    return job.settings.level.name != "asymptotic" or job.settings.covariance == "auto"


def _simulated_level(test: Test) -> dict[str, Any]:
    verdict = test.verdict or _NO_VERDICT
    details = verdict.details or {}
    simulated = details.get("replicates") or details.get("bootstrap")
    return {
        "critical_level": verdict.critical_level,
        "p_value": simulated.p_value if simulated else np.nan,
        "rejected": verdict.rejected,
    }


def decide_part(job: Job) -> Part:
    """One test on each dataset."""
    rows, level = [], job.settings.level
    for test in level.tests(job.cases, job.m, job.settings, job.means):
        evidence = test.evidence
        row = {name: getattr(evidence, name) for name in SCALARS}
        for name in ("null_fit", "fit") if job.settings.driver is None else ():
            row |= {f"{name}.{k}": v for k, v in getattr(evidence, name)._asdict().items()}
        row["n_draws"] = np.int32(evidence.log_f_draws.shape[1])
        row["clear"] = (test.verdict or _NO_VERDICT).clear
        row |= {"structure": _structure(test)} if _varies(job) else {}
        rows.append(row if level.name == "asymptotic" else row | _simulated_level(test))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _held(test: Test, n_rows: int) -> int:
    """As in a `Selection`, a calibrated test never counts a component that holds no row."""
    assert test.verdict is not None
    weights = (test.evidence.fit if test.verdict.rejected else test.evidence.null_fit).weights
    calibrated = "replicates" in (test.verdict.details or {})
    return int((weights * n_rows >= 0.5).sum()) if calibrated else len(weights)


def select_part(job: Job) -> Part:
    """The sequential procedure on each dataset."""
    count = len(job.xs)
    n_components, status = np.ones(count, np.int32), np.zeros(count, np.int32)
    against, clear = np.full((count, job.m - 1), np.nan), np.ones(count, bool)
    structure = np.zeros(count, np.int8)
    for i, test in sequence(job.cases, job.m, job.settings, job.means):
        m, verdict = len(test.evidence.fit.weights), test.verdict or _NO_VERDICT
        against[i, m - 2] = test.evidence.against
        status[i] = test.evidence.status or status[i]
        n_components[i] = 0 if test.verdict is None else _held(test, job.xs.shape[1])
        clear[i] &= verdict.clear
        structure[i] = _structure(test)
    part = {"n_components": n_components, "against": against, "clear": clear, "status": status}
    return part | {"structure": structure} if _varies(job) else part
