"""The tests of a run as they finish, for a log and for whoever interrupts it."""

import sys
import time

from tqdm import tqdm

from fbstjax.analysis.results._decision import BaseDecision, tests_grid
from fbstjax.analysis.results._display import Printable, Report, count

LONG_RUN = 20.0
"""Seconds after which a run with redirected output starts to log."""


class RunLog(Printable):
    """Prints as the table of the tests so far."""

    def __init__(self) -> None:
        self._tests: list[BaseDecision] = []
        self._waiting: list[str] = []
        self._start = time.monotonic()

    def add(self, test: BaseDecision) -> None:
        self._tests.append(test)
        elapsed = time.monotonic() - self._start
        self._waiting.append(f"fbstjax: test {test._name}: {test._verdict}, after {elapsed:.0f} s")
        if elapsed >= LONG_RUN and not (sys.stdout.isatty() and sys.stderr.isatty()):
            tqdm.write("\n".join(self._waiting), file=sys.stderr)
            sys.stderr.flush()
            self._waiting.clear()

    def _report(self) -> Report:
        if not self._tests:
            return Report("Interrupted before any test had finished.", [], [])
        title = f"Interrupted after {count(len(self._tests), 'test')}; no number was chosen."
        return Report(title, [], [tests_grid(self._tests)])
