"""The papers' empirical level: the threshold with the least total error on simulated data."""

from collections.abc import Callable

from fbstjax._defaults import ALPHA
from fbstjax._errors import InputError, NumericalError, check_sizes
from fbstjax.analysis.levels._asymptotic import FixedDrawsLevel, for_replicates
from fbstjax.analysis.results import _caveats
from fbstjax.analysis.results._caveats import Caveat
from fbstjax.analysis.results._levels import Calibration
from fbstjax.analysis.run._batches import Execution, run_decisions
from fbstjax.analysis.run._seeds import Stream, derive
from fbstjax.analysis.run._settings import Case, Means, Settings, Test, Verdict
from fbstjax.analysis.run._simulation import Simulated, like_the_data
from fbstjax.core._evalue import CLEAR

REPLICATES = 500


def power_curves(
    seed: int,
    m: int,
    simulated: Callable[[int, int], Simulated],
    settings: Settings,
    execution: Execution,
) -> Calibration:
    """`calibrate` on checked arguments. `simulated(seed, side)` gives each side's datasets."""
    sides = {}
    for side, stream in enumerate((Stream.NULL, Stream.ALTERNATIVE)):
        name, own = stream.name.lower(), derive(seed, stream, m)
        xs = simulated(own, side)
        batch = run_decisions(own, xs, m, for_replicates(settings), execution.within(name))
        if batch.failed.all():
            raise NumericalError(
                f"no dataset simulated at the {name} gave a result: {batch.warnings[0]}"
            )
        sides[name] = batch.against
    return Calibration(**sides)


class EmpiricalLevel(FixedDrawsLevel):
    name = "empirical"

    def replicates(self, alpha: float, n_replicates: int | None, max_draws: int | None) -> int:
        self.refuse_more_draws(max_draws)
        # Callers that forward every argument pass the default, so only another value is a request.
        if alpha != ALPHA:
            raise InputError("the empirical level minimises the total error; alpha does not apply")
        total = REPLICATES if n_replicates is None else n_replicates
        check_sizes(n_replicates=(total, 1))
        return total

    def judge(
        self, case: Case, test: Test, clear: bool, settings: Settings, means: Means
    ) -> Verdict:
        def simulated(seed: int, side: int) -> Simulated:
            return like_the_data(seed, case, test, side, settings)

        evidence, m = test.evidence, len(test.evidence.fit.weights)
        execution = Execution(workers=means.workers, progress=means.progress)
        curves = power_curves(case.seed, m, simulated, settings, execution)
        against, level, caveats = float(evidence.against), curves.threshold, list(curves.warnings)
        if not (clear := abs(against - level) > CLEAR * float(evidence.mcse)):
            caveats.append(_caveats.about_level(evidence, level, can_extend=False))
        return Verdict(
            against > level, clear, level, [*map(Caveat, caveats)], {"calibration": curves}
        )
