"""The sequential procedure: test m = 2, 3, … until a hypothesis is accepted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fbstjax.analysis.run._default import chosen_form, default_tests
from fbstjax.analysis.run._settings import Case, Means, Settings, Test


def sequence(
    cases: Sequence[Case], max_components: int, settings: Settings, means: Means
) -> Iterator[tuple[int, Test]]:
    """Each dataset's position and tests, as they finish. A test without a verdict is its last."""
    if settings.is_default:
        for i, case in enumerate(cases):
            tests = default_tests(case, range(2, max_components + 1), settings, means, select=True)
            yield from ((i, test) for test in tests)
        return
    waiting: dict[int, dict[int, Case]] = {2: dict(enumerate(cases))}
    for m in range(2, max_components + 1):
        if not (active := waiting.pop(m, None)):
            continue
        tests = settings.level.tests(list(active.values()), m, settings, means)
        for (i, case), test in zip(active.items(), tests, strict=True):
            yield i, test
            if test.verdict is None or m == max_components:
                continue
            if test.verdict.rejected:
                waiting.setdefault(m + 1, {})[i] = case._replace(below=test.below)
            elif ahead := settings.level.look_ahead(case, test, settings, means):
                yield i, ahead
                waiting.setdefault(m + 2, {})[i] = case._replace(below=ahead.below)


def up_to(case: Case, m: int, settings: Settings, means: Means) -> Iterator[Test]:
    """Every test up to that of m components, on the scale and with the tails that suit m."""
    if settings.driver is None and "auto" in (settings.scale, settings.tails):
        settings = replace(
            chosen_form(case, m + 1, settings, means), covariance=settings.covariance
        )
    sizes = range(2, max(m, 2) + 1)
    if settings.is_default:
        yield from default_tests(case, sizes, settings, means)
        return
    for size in sizes:
        (test,) = settings.level.tests([case], size, settings, means)
        yield test
        case = case._replace(below=test.below)
