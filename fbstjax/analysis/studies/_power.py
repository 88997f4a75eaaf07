"""How often the procedure finds a given mixture, by sample size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbstjax._defaults import ALPHA, N_CHAINS, check_components
from fbstjax._errors import InputError, check_sizes, warn_all
from fbstjax.analysis._arguments import Options, Scales, Tails, make_settings
from fbstjax.analysis.inputs._checks import check_mixture
from fbstjax.analysis.results._display import (
    Grid,
    Printable,
    Report,
    count,
    level_words,
    probability,
)
from fbstjax.analysis.run._batches import Execution, Folder, run_selections
from fbstjax.analysis.run._seeds import Stream, as_seed, derive
from fbstjax.analysis.run._simulation import Simulated, share_error
from fbstjax.gaussian.model._types import Mixture, Prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerAnalysis(Printable):
    """What `select` chose on data simulated from one mixture.

    Attributes:
        n_components: The true m.
        sizes: The sample sizes.
        chosen: Shape (sizes, datasets). m + 1 stands for any larger number, and 0 for a failure.
        groups: The same for the groups that those components form. None from before 0.4.0.
    """

    n_components: int
    sizes: np.ndarray
    chosen: np.ndarray
    prior_name: str
    alpha: float
    seed: int
    critical: str = "asymptotic"
    covariance: str = "full"
    groups: np.ndarray | None = None

    @property
    def power(self) -> np.ndarray:
        """For each size, the share of datasets given at least m components."""
        return (self.chosen >= self.n_components).mean(axis=1)

    @property
    def error(self) -> np.ndarray:
        """The standard error of `power`, kept above zero at the ends."""
        total = self.chosen.shape[1]
        return share_error(self.power * total, total)

    @property
    def correct(self) -> np.ndarray:
        """For each size, the share given exactly m."""
        return (self.chosen == self.n_components).mean(axis=1)

    @property
    def n_failed(self) -> int:
        return int((self.chosen == 0).sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        failed = f"{count(self.n_failed, 'dataset')} failed, and count as misses."
        return (failed,) if self.n_failed else ()

    def _report(self) -> Report:
        columns = [self.power, self.error, self.correct, self.power - self.correct]
        header = ["rows", "power", "error", "correct", "too many"]
        if self.groups is not None:
            columns.append((self.groups == self.n_components).mean(axis=1))
            header.append("as many groups")
        rows = [[str(n), *(probability(c[i]) for c in columns)] for i, n in enumerate(self.sizes)]
        return Report(
            f"Power to find {count(self.n_components, 'component')}",
            [
                f"{count(self.chosen.shape[1], 'dataset')} per size, prior {self.prior_name}, "
                f"covariance {self.covariance}, {level_words(self.critical, self.alpha)}, "
                f"seed {self.seed}"
            ],
            [Grid(header, rows)],
            self.warnings,
        )


def power_analysis(
    key: Any,
    mixture: Mixture,
    sizes: Sequence[int],
    *,
    n_datasets: int = 200,
    prior: str | Prior | None = None,
    alpha: float = ALPHA,
    critical: str | None = None,
    covariance: str | None = None,
    scale: Scales = None,
    tails: Tails = None,
    n_chains: int = N_CHAINS,
    n_draws: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> PowerAnalysis:
    """Run `select` on `n_datasets` datasets simulated from `mixture` at each of `sizes`.

    See `decide_batch` for the other arguments.
    """
    seed, mixture = as_seed(key), check_mixture(mixture)
    m, d = mixture.means.shape
    check_sizes(n_datasets=(n_datasets, 1))
    check_components(max_components=m + 1)
    if np.ndim(sizes) != 1 or not len(sizes):
        raise InputError(f"sizes must be a list of sample sizes, not {sizes!r}")
    options = Options(prior, critical, covariance, alpha=alpha, n_chains=n_chains, n_draws=n_draws)
    options = options._replace(scale=scale, tails=tails, reduce=None).resuming(checkpoint)
    for n in sizes:
        check_sizes(sizes=(n, 1))
    planned = [(int(n), make_settings(options, (int(n), d), batch=True)) for n in sizes]
    execution, batches = Execution(None, workers, executor, checkpoint, progress), []
    for n, settings in planned:
        own = derive(seed, Stream.POWER, n)
        xs = Simulated(own, mixture, n, n_datasets)
        batches.append(run_selections(own, xs, m + 1, settings, execution.within(f"n{n}")))
    groups = [batch.n_groups for batch in batches if batch.n_groups is not None]
    return warn_all(
        PowerAnalysis(
            n_components=m,
            sizes=np.array(sizes),
            chosen=np.stack([batch.n_components for batch in batches]),
            groups=np.stack(groups) if len(groups) == len(batches) else None,
            prior_name=settings.prior_name,
            alpha=settings.alpha,
            seed=seed,
            critical=settings.level.name,
            covariance=settings.covariance,
        )
    )
