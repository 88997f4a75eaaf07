"""Drives the default procedure from Python, on one dataset."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from fbstjax.analysis.inputs._rounding import steps_of
from fbstjax.analysis.run._ahead import compile_ahead
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._flow import Eager
from fbstjax.analysis.run._report import failed, reported
from fbstjax.analysis.run._seeds import words_of
from fbstjax.analysis.run._settings import Case, Means, Settings, Test
from fbstjax.core._status import Status
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.model._data import SAMPLE_BLOCKS, block_width
from fbstjax.mixture.model._scale import POWERS
from fbstjax.mixture.procedure._level import Law, Size, calibrate
from fbstjax.mixture.procedure._null import Fits, one_component
from fbstjax.mixture.procedure._problem import Menu, Problem, problem_of, structures_for
from fbstjax.mixture.procedure._search import Found, search
from fbstjax.mixture.procedure._sequence import begin, next_test


@contextmanager
def running() -> Iterator[None]:
    """The procedure reports a NaN by its status, so NumPy need not warn of one."""
    with in_float64(), np.errstate(all="ignore"):
        yield


def slots_for(m: int) -> int:
    """Few sizes, so that few programs are compiled."""
    return next(slots for slots in (5, 10, 20, 40, 65) if slots >= m)


def with_room(fits: Fits, m: int) -> Fits:
    extra = slots_for(m) - fits.statistics.shape[1]
    return fits._replace(statistics=np.pad(fits.statistics, ((0, 0), (0, extra), (0, 0))))


def _padded(x: np.ndarray) -> np.ndarray:
    """One program serves up to 2,048 rows, a second up to 33,280, and so on by doubling."""
    width = block_width(len(x))
    needed = -(-len(x) // width)
    blocks = SAMPLE_BLOCKS if width == block_width(1) else max(64, 1 << (needed - 1).bit_length())
    return np.pad(x, ((0, blocks * width - len(x)), (0, 0)))


def most_gaps_of(x: np.ndarray, settings: Settings) -> int:
    """In any row, rounded up so that few programs are compiled."""
    most = int(np.isnan(x).sum(1).max()) if settings.gaps else 0
    return min(1 << (most - 1).bit_length(), x.shape[1]) if most else 0


def problem_for(case: Case, settings: Settings, means: Means, names: Sequence[str] = ()) -> Problem:
    """`names` overrides the structures of the settings. Call it while `running`."""
    x = np.asarray(case.x, float)
    n, d = x.shape
    names, steps = (
        names or structures_for(settings.covariance, n, d),
        steps_of(x, settings.rounding),
    )
    menu = Menu.of(names, settings.scale, settings.tails, d, most_gaps_of(x, settings))
    flow, key = Eager(means.workers), words_of(case.seed)
    problem = problem_of(flow, key, _padded(x), n, steps, menu, settings.dtype)
    compile_ahead(flow, problem, slots_for(2))
    return problem


def searches(problem: Problem, most: int) -> Generator[Found, None, None]:
    """For 2 to `most` components. A search needs no verdict, so the next runs beside a test."""
    flow = problem.flow
    assert isinstance(flow, Eager)

    def run(below: Fits, m: int, flow: Eager) -> Found:
        with running():
            return search(problem._replace(flow=flow), with_room(below, m), np.int32(m))

    found = run(one_component(problem, slots_for(2)), 2, flow)
    for m in range(3, most + 1):
        # A search that may not be needed is not worth compiling.
        with flow.meanwhile(partial(run, found.fits, m), slots_for(m) == slots_for(m - 1)) as wait:
            yield found
            found = wait()
    yield found


def chosen_form(case: Case, m: int, settings: Settings, means: Means) -> Settings:
    """The settings with each "auto" replaced by what the default test of m would choose."""
    if "auto" not in (settings.covariance, settings.scale, settings.tails):
        return settings
    with running():
        problem = problem_for(case, settings, means)
        *_, (scale, tails, structure) = (found.form for found in searches(problem, m))
    names, nu = {power: name for name, power in POWERS.items()}, problem.menu.tails[tails]
    return replace(
        settings,
        covariance=problem.menu.structures[structure],
        scale=tuple(names[power] for power in problem.views[scale].scale.powers.tolist()),
        tails=nu if np.isfinite(nu) else "normal",
    )


def fixed_tests(case: Case, sizes: range, settings: Settings, means: Means) -> Iterator[Test]:
    """The test of each m in `sizes`, whatever the others find."""
    with running():
        problem = problem_for(case, settings, means)
    if not problem.usable[0]:
        yield failed(case.x.shape, sizes[0], Status.NON_FINITE)
        return
    with closing(searches(problem, sizes[-1])) as path:
        for found in (found for found in path if int(found.m) in sizes):
            with running():
                law = calibrate(problem, found, Size.of(settings.alpha), settings.n_replicates)
                test = reported(problem, case.x, found, law, settings.alpha, settings)
            yield test


def default_tests(case: Case, most: int, settings: Settings, means: Means) -> Iterator[Test]:
    """The tests of a selection. Those that look ahead are given only if one of them rejects."""
    alpha, n_replicates = settings.alpha, settings.n_replicates
    with running():
        problem = problem_for(case, settings, means)
    if not problem.usable[0]:
        yield failed(case.x.shape, 2, Status.NON_FINITE)
        return
    progress = begin(problem)
    waiting: list[tuple[Found, Law]] = []
    with closing(searches(problem, most)) as path:
        for found in path:
            with running():
                ahead, tests = progress.looking_ahead, []
                progress, law = next_test(
                    problem, progress, found, alpha, n_replicates, settings.look_ahead
                )
                waiting.append((found, law))
                if law.rejected or not ahead:
                    size = alpha / rules.AHEAD if ahead else alpha
                    for found, law in waiting:
                        if ahead and np.isnan(law.critical):
                            law = calibrate(problem, found, Size.of(size), n_replicates)
                        tests.append(reported(problem, case.x, found, law, size, settings))
                    waiting = []
            yield from tests
            if progress.done or any(test.verdict is None for test in tests):
                return
