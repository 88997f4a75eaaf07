"""The papers' asymptotic level, and what the levels that judge a count of draws share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fbstjax._errors import InputError
from fbstjax.analysis.results import _caveats
from fbstjax.analysis.results._caveats import Caveat
from fbstjax.analysis.run._classic import classic_tests
from fbstjax.analysis.run._settings import (
    CAPACITY,
    LARGE,
    Case,
    Means,
    Settings,
    Test,
    Verdict,
    asymptotic_level_for,
    work,
)
from fbstjax.core._evalue import BATCHES, chains_disagree


class AsymptoticLevel:
    name = "asymptotic"

    def draws(self, shape: tuple[int, ...], batch: bool) -> tuple[int, int]:
        first, most = (BATCHES, CAPACITY // 2) if batch else (1024, CAPACITY)
        if work(*shape) <= LARGE // 8:
            return first, most
        first = BATCHES if work(*shape) > LARGE else min(first, 2 * BATCHES)
        return first, 8 * first

    def replicates(self, alpha: float, n_replicates: int | None, max_draws: int | None) -> int:
        if n_replicates is not None:
            raise InputError("n_replicates applies only to the levels that simulate datasets")
        return 0

    def judge(
        self, case: Case, test: Test, clear: bool, settings: Settings, means: Means
    ) -> Verdict:
        """`clear` says whether the e-value is clear of the asymptotic level."""
        evidence = test.evidence
        level = asymptotic_level_for(*evidence.fit.means.shape, settings.alpha, settings.covariance)
        caveats = [] if clear else [Caveat(_caveats.about_level(evidence, level, can_extend=True))]
        return Verdict(float(evidence.against) > level, clear, level, caveats)

    def tests(
        self, cases: Sequence[Case], m: int, settings: Settings, means: Means
    ) -> Iterator[Test]:
        outcomes = classic_tests(cases, m, settings, means.chunk_size)
        for case, (test, outcome, own) in zip(cases, outcomes, strict=True):
            evidence, verdict = outcome.evidence, None
            if not _caveats.failure(int(evidence.status)):
                verdict = self.judge(case, test, bool(outcome.clear), own, means)
                if chains_disagree(evidence.against, evidence.rhat):
                    caveats = [*verdict.caveats, Caveat(_caveats.about_chains(evidence))]
                    verdict = verdict._replace(clear=False, caveats=caveats)
            yield test._replace(verdict=verdict)

    def look_ahead(self, case: Case, accepted: Test, settings: Settings, means: Means) -> None:
        return None


class FixedDrawsLevel(AsymptoticLevel):
    """The data and its replicates get the same draws, or their e-values would not be comparable."""

    def draws(self, shape: tuple[int, ...], batch: bool) -> tuple[int, int]:
        return 2 * BATCHES, 2 * BATCHES

    def refuse_more_draws(self, max_draws: int | None) -> None:
        if max_draws is not None:
            raise InputError(
                f"the {self.name} level uses a fixed n_draws; max_draws does not apply"
            )


def for_replicates(settings: Settings) -> Settings:
    """Replicates only need their e-values, so they get the level that costs nothing."""
    return replace(settings, level=AsymptoticLevel(), n_replicates=0)
