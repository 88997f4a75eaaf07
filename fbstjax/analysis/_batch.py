"""Tests on many datasets of one shape."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbstjax._errors import warn_all
from fbstjax.analysis.results._display import Grid, Printable, Report, count, probability
from fbstjax.analysis.run._batches import Execution, Folder, as_batch, run_batch
from fbstjax.analysis.run._parts import decide_part, select_part
from fbstjax.analysis.run._seeds import as_seed
from fbstjax.analysis.run._settings import (
    BATCH_DRAWS,
    Settings,
    check_components,
    level_for,
    make_settings,
)
from fbstjax.core._status import Status
from fbstjax.mixture.model._types import Mixture, Prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Batch(Printable):
    against: np.ndarray
    clear: np.ndarray
    status: np.ndarray
    seeds: np.ndarray
    seed: int
    prior_name: str
    alpha: float

    @property
    def failed(self) -> np.ndarray:
        """Which datasets have no verdict. Their `status` says why."""
        return ~np.isin(self.status, (Status.OK, Status.NOT_CONVERGED))

    @property
    def n_failed(self) -> int:
        return int(self.failed.sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.n_failed:
            return ()
        codes, counts = np.unique(self.status[self.failed], return_counts=True)
        causes = ", ".join(
            f"{k} {Status(code).name}" for code, k in zip(codes, counts, strict=True)
        )
        return (
            f"{self.n_failed} of {len(self.status)} datasets failed ({causes}); "
            f"the first is at index {self.failed.argmax()}. See .status.",
        )

    def _tally(self, title: str, heading: str, counts: dict[str, int]) -> Report:
        total, near = len(self.status), int((~self.clear & ~self.failed).sum())
        counts = counts | ({"failed": self.n_failed} if self.n_failed else {})
        rows = [(name, str(k), probability(k / total)) for name, k in counts.items()]
        facts = [
            f"prior {self.prior_name}, asymptotic level at alpha {self.alpha:g}, seed {self.seed}",
            f"{count(near, 'dataset')} not clear of a level at the last draw",
        ]
        grid = Grid((heading, "datasets", "share"), rows)
        return Report(f"{title} on {count(total, 'dataset')}", facts, [grid], self.warnings)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecisionBatch(_Batch):
    """One test on each of many datasets. Arrays have one entry a dataset, named as in `Decision`.

    A dataset that `failed` has an `against` of NaN and is not `rejected`. `clear` is false where
    the e-value ended within three standard errors of the level. `seeds` has each dataset's own.
    """

    n_components: int
    critical_level: float
    mcse: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    standardized: np.ndarray
    log_f_star: np.ndarray
    log_f_hat: np.ndarray
    n_draws: np.ndarray
    null_fit: Mixture
    fit: Mixture

    @property
    def support(self) -> np.ndarray:
        return 1 - self.against

    @property
    def rejected(self) -> np.ndarray:
        return self.against > self.critical_level

    def _report(self) -> Report:
        m, rejected = self.n_components, int(self.rejected.sum())
        accepted = len(self.status) - rejected - self.n_failed
        counts = {f"accept {m - 1}": accepted, f"reject {m - 1}": rejected}
        return self._tally(f"FBST of {m - 1} against {m} components", "decision", counts)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionBatch(_Batch):
    """The number of components chosen for each of many datasets.

    `n_components` is 0 for a dataset that `failed`. `against[i, m - 2]` is the e-value of the
    test at m, or NaN if dataset i stopped earlier. `clear` holds if all its tests were clear.
    """

    n_components: np.ndarray
    max_components: int

    @property
    def warnings(self) -> tuple[str, ...]:
        capped = int((self.n_components == self.max_components).sum())
        note = f"{count(capped, 'dataset')} stopped at max_components = {self.max_components}."
        return super().warnings + ((note,) if capped else ())

    def _report(self) -> Report:
        values, counts = np.unique(self.n_components[~self.failed], return_counts=True)
        tally = {str(value): int(k) for value, k in zip(values, counts, strict=True)}
        return self._tally("FBST selection", "components", tally)


def run_decisions(
    seed: int, xs: Any, m: int, settings: Settings, execution: Execution
) -> DecisionBatch:
    """`decide_batch` on checked arguments."""
    arrays: dict[str, Any] = run_batch("decide", decide_part, seed, xs, m, settings, execution)
    for name in ("null_fit", "fit"):
        arrays[name] = Mixture(*(arrays.pop(f"{name}.{field}") for field in Mixture._fields))
    return DecisionBatch(
        **arrays,
        n_components=m,
        critical_level=level_for(m, xs.shape[2], settings.alpha),
        seed=seed,
        prior_name=settings.prior_name,
        alpha=settings.alpha,
    )


def run_selections(
    seed: int, xs: Any, max_components: int, settings: Settings, execution: Execution
) -> SelectionBatch:
    """`select_batch` on checked arguments."""
    arrays: dict[str, Any] = run_batch(
        "select", select_part, seed, xs, max_components, settings, execution
    )
    return SelectionBatch(
        **arrays,
        max_components=max_components,
        seed=seed,
        prior_name=settings.prior_name,
        alpha=settings.alpha,
    )


def decide_batch(
    key: Any,
    xs: Any,
    n_components: int,
    *,
    prior: str | Prior = "adaptive",
    alpha: float = 0.01,
    n_chains: int = 4,
    n_draws: int | None = None,
    max_draws: int | None = None,
    dtype: Any = "float64",
    chunk_size: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> DecisionBatch:
    """`decide` on each dataset, drawing only until its decision is clear.

    Arguments that `decide` lacks:

    Args:
        xs: Shape (datasets, n, d). A memory map is read a part at a time.
        dtype: "float32" is faster; a dataset that needs more gets `Status.PRECISION_LOSS`.
        chunk_size: Datasets vmapped in one call and sharded over the devices. By default one
            or four a CPU device, or as many as fit about 1 GiB an accelerator.
        workers: Threads. One a core by default.
        executor: Runs the parts instead: a `dask.distributed.Client`, or any object whose
            `submit` returns futures.
        checkpoint: A folder to write finished parts to, and to resume from.
    """
    check_components(n_components=n_components)
    xs, shape = as_batch(xs)
    settings = make_settings(
        shape, BATCH_DRAWS, prior, alpha, n_chains, n_draws, max_draws, dtype=dtype
    )
    # One m runs many times here, so a program of its own pays for itself.
    settings = replace(settings, exact_slots=True)
    execution = Execution(chunk_size, workers, executor, checkpoint, progress)
    return warn_all(run_decisions(as_seed(key), xs, n_components, settings, execution))


def evidence_batch(
    key: Any, xs: Any, n_components: int, *, n_draws: int | None = 1000, **options: Any
) -> DecisionBatch:
    """The e-value of each dataset, from `n_draws` draws a chain. Otherwise as `decide_batch`."""
    return decide_batch(key, xs, n_components, n_draws=n_draws, **options)


def select_batch(
    key: Any,
    xs: Any,
    *,
    prior: str | Prior = "adaptive",
    alpha: float = 0.01,
    max_components: int = 20,
    n_chains: int = 4,
    n_draws: int | None = None,
    max_draws: int | None = None,
    dtype: Any = "float64",
    chunk_size: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> SelectionBatch:
    """`select` on each dataset, at the asymptotic level. See `decide_batch` for the arguments."""
    check_components(max_components=max_components)
    xs, shape = as_batch(xs)
    settings = make_settings(
        shape, BATCH_DRAWS, prior, alpha, n_chains, n_draws, max_draws, dtype=dtype
    )
    execution = Execution(chunk_size, workers, executor, checkpoint, progress)
    return warn_all(run_selections(as_seed(key), xs, max_components, settings, execution))
