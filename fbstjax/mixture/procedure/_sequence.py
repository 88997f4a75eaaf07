"""The sequence of tests: m = 2, 3, …, until an acceptance that no later test overturns."""

from typing import Any, NamedTuple

import numpy as np

from fbstjax.mixture import _rules as rules
from fbstjax.mixture.procedure._level import Law, Size, calibrate
from fbstjax.mixture.procedure._problem import Problem
from fbstjax.mixture.procedure._search import Found


class Progress(NamedTuple):
    """The sequence after the test of m components."""

    m: Any
    chosen: Any  # the m of the last rejection; two or more behind m, the test looked ahead
    earned: Any  # further tests to look ahead, for the promising ones since then
    structure: Any  # this and the next are those of the last test that did not look ahead
    critical: Any
    done: Any

    @property
    def looking_ahead(self) -> Any:
        """Whether the next test follows an acceptance."""
        return self.chosen < self.m


def begin(problem: Problem) -> Progress:
    one, zero = np.int32(1), np.zeros((), problem.dtype)
    return Progress(one, one, one - 1, one - 1, zero, np.False_)


def next_test(
    problem: Problem, progress: Progress, found: Found, alpha: float, most: int, look_ahead: int
) -> tuple[Progress, Law]:
    """A weak split must not hide strong ones behind it, so the sequence looks past an acceptance.

    Such a test counts only in a structure that contains the accepted one, since a smaller may
    need more components however well the accepted fit does.
    """
    flow, xp, m, ahead = problem.flow, problem.flow.xp, found.m, progress.looking_ahead
    structure, gap = found.form.structure, found.step.gap(problem.fewest)
    counts = ~ahead | problem.containing(progress.structure)[structure] | (not rules.CONTAINING)
    size = flow.choose(ahead, Size.of(alpha / rules.AHEAD), Size.of(alpha))
    law = calibrate(problem, found, size, most, ~ahead | (counts & (gap > progress.critical)))
    law = law._replace(critical=xp.where(counts, law.critical, np.nan))
    chosen = xp.where(law.rejected, m, progress.chosen)
    last = flow.choose(ahead, (progress.structure, progress.critical), (structure, law.critical))
    promise = xp.where(problem.containing(last[0]), found.promise, 0).max()
    earned = progress.earned + rules.EARNED * (ahead & (promise > rules.PROMISING))
    earned = xp.where(law.rejected, 0, earned)
    sound = xp.isfinite(xp.where(ahead, gap, law.critical))
    return Progress(m, chosen, earned, *last, ~sound | (m - chosen > look_ahead + earned)), law
