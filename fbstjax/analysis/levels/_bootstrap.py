"""The parametric bootstrap: a critical level that aims at a true α."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from fbstjax._errors import InputError, check_sizes
from fbstjax.analysis.levels._asymptotic import FixedDrawsLevel, for_replicates
from fbstjax.analysis.results._caveats import Caveat
from fbstjax.analysis.results._levels import Bootstrap
from fbstjax.analysis.run._batches import make_job
from fbstjax.analysis.run._devices import default_chunk_size
from fbstjax.analysis.run._parts import decide_part
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import Case, Means, Settings, Test, Verdict
from fbstjax.analysis.run._simulation import like_the_data, share_error
from fbstjax.analysis.run._workers import in_order, progress_bar


def extremes_to_accept(alpha: float, n_replicates: int) -> int:
    """How many extreme replicates make the p-value (k + 1) / (B + 1) exceed alpha."""
    return math.floor(alpha * (n_replicates + 1) + 1e-9)


def replicates_for(alpha: float, n_replicates: int | None) -> int:
    """The checked number of bootstrap replicates."""
    if n_replicates is None:
        return max(math.ceil(5 / alpha) - 1, 99)
    check_sizes(n_replicates=(n_replicates, 1))
    if extremes_to_accept(alpha, n_replicates) < 1:
        raise InputError(
            f"{n_replicates} replicates can never reject at alpha = {alpha:g}; "
            f"use at least {math.ceil(1 / alpha) - 1}"
        )
    return n_replicates


def sequential_p_value(
    observed: tuple[float, ...], replicates: Iterable[tuple[float, ...]], total: int, alpha: float
) -> Bootstrap:
    """Besag and Clifford's (1991) p-value. Later entries of a statistic break ties in the first."""
    enough, extreme, seen = extremes_to_accept(alpha, total), 0, []
    for statistic in replicates:
        seen.append(statistic[0])
        extreme += math.isnan(statistic[0]) or statistic >= observed
        if extreme == enough:
            break
    p_value = extreme / len(seen) if extreme == enough else (extreme + 1) / (total + 1)
    return Bootstrap(
        p_value=p_value,
        error=float(share_error(extreme, len(seen))),
        n_extreme=int(extreme),
        statistics=np.array(seen, float),
        stopped_early=len(seen) < total,
    )


def bootstrap(case: Case, test: Test, settings: Settings, means: Means) -> tuple[Bootstrap, float]:
    """The p-value of a test, and its level: a lower bound on it after an early stop."""
    evidence, total, m = test.evidence, settings.n_replicates, len(test.evidence.fit.weights)
    seed = derive(case.seed, Stream.NULL, m)
    xs, settings = like_the_data(seed, case, test, 0, settings), for_replicates(settings)
    size = default_chunk_size(case.x.shape, settings)
    jobs = (make_job(seed, xs, start, size, m, settings, None) for start in range(0, total, size))

    with (
        progress_bar(means.progress, f"bootstrap {m - 1} vs {m}", total, "replicates") as bar,
        closing(in_order(decide_part, jobs, means.workers)) as parts,
    ):

        def statistics() -> Iterator[tuple[float, float]]:
            for part in parts:
                bar.update(len(part["against"]))
                yield from zip(part["against"], part["log_f_hat"] - part["log_f_star"], strict=True)

        observed = float(evidence.against), float(evidence.log_f_hat - evidence.log_f_star)
        result = sequential_p_value(observed, statistics(), total, settings.alpha)
    ranked = np.sort(np.nan_to_num(result.statistics, nan=1))
    return result, float(ranked[-extremes_to_accept(settings.alpha, total)])


class BootstrapLevel(FixedDrawsLevel):
    name = "bootstrap"

    def replicates(self, alpha: float, n_replicates: int | None, max_draws: int | None) -> int:
        self.refuse_more_draws(max_draws)
        return replicates_for(alpha, n_replicates)

    def judge(
        self, case: Case, test: Test, clear: bool, settings: Settings, means: Means
    ) -> Verdict:
        alpha, caveats = settings.alpha, []
        found, level = bootstrap(case, test, settings, means)
        # The error is the one that the p-value would have if it were alpha.
        clear = abs(found.p_value - alpha) > math.sqrt(alpha * (1 - alpha) / found.n_replicates)
        if not clear:
            caveats.append(
                "the p-value is within one standard error of alpha, so the decision is "
                "borderline. Raise n_replicates (--n-replicates)."
            )
        if found.n_failed:
            caveats.append(f"{found.n_failed} replicate(s) failed, and count against rejecting.")
        return Verdict(
            found._rejects(alpha), clear, level, [*map(Caveat, caveats)], {"bootstrap": found}
        )
