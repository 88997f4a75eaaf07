"""The papers' empirical power analysis, for any two mixtures."""

from typing import Any

from fbstjax._defaults import N_CHAINS, check_components
from fbstjax._errors import InputError, check_sizes, warn_all
from fbstjax.analysis._arguments import Options, make_settings
from fbstjax.analysis.inputs._checks import check_mixture
from fbstjax.analysis.levels._empirical import REPLICATES, power_curves
from fbstjax.analysis.results._levels import Calibration
from fbstjax.analysis.run._batches import Execution, Folder
from fbstjax.analysis.run._seeds import as_seed
from fbstjax.analysis.run._simulation import Simulated
from fbstjax.gaussian.model._types import Mixture, Prior


def calibrate(
    key: Any,
    null: Mixture,
    alternative: Mixture,
    n: int,
    *,
    n_replicates: int = REPLICATES,
    prior: str | Prior = "adaptive",
    covariance: str = "full",
    n_chains: int = N_CHAINS,
    n_draws: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Calibration:
    """Simulate `n_replicates` datasets of n rows from each mixture, and find the best threshold.

    `alternative` has one component more than `null`; a `Decision`'s `null_fit` and `fit` serve.
    See `decide_batch` for the other arguments.
    """
    null, alternative = check_mixture(null, "null"), check_mixture(alternative, "alternative")
    m, d = alternative.means.shape
    if null.means.shape != (m - 1, d):
        raise InputError(
            "alternative must have one component more than null, and the same columns; "
            f"their means have shapes {alternative.means.shape} and {null.means.shape}"
        )
    check_sizes(n=(n, 1), n_replicates=(n_replicates, 1))
    check_components(n_components=m)
    options = Options(
        prior,
        "empirical",
        covariance,
        n_replicates=n_replicates,
        n_chains=n_chains,
        n_draws=n_draws,
    )
    settings = make_settings(options, (n, d))
    execution = Execution(None, workers, executor, checkpoint, progress)

    def simulated(seed: int, side: int) -> Simulated:
        return Simulated(seed, (null, alternative)[side], n, settings.n_replicates)

    m = len(alternative.weights)
    return warn_all(power_curves(as_seed(key), m, simulated, settings, execution))
