"""Compiles the programs that a test needs last, beside those that it needs first."""

from typing import Any

import numpy as np

from fbstjax._defaults import N_CHAINS
from fbstjax.analysis.run._flow import Eager
from fbstjax.analysis.run._report import is_large
from fbstjax.core._evalue import BATCHES
from fbstjax.mixture.fbst._integrate import run_chains
from fbstjax.mixture.procedure._null import one_component
from fbstjax.mixture.procedure._problem import Problem
from fbstjax.mixture.procedure._replicates import simulate, simulator_for
from fbstjax.mixture.procedure._report import mixtures_of
from fbstjax.mixture.search._step import Pair

_begun: set[Any] = set()


def _rehearse(problem: Problem, slots: int) -> None:
    """Run them once on one component, and drop the results."""
    fits, key = one_component(problem, slots), problem.key
    view, starts = problem.view(fits.form), problem.starts(1, fits.chosen)
    count, moments = np.zeros((), np.uint32), np.stack([view.data.moments] * slots)
    prior = problem.model(fits.form, slots)[1]._replace(moments=moments)  # type: ignore[arg-type]
    run_chains(key, count, np.stack([fits.chosen] * N_CHAINS), view.data, prior, 0, 0, BATCHES)
    mixtures_of(Pair(*(field[[0, 0, 0]] for field in starts)), view.data, prior)
    simulator = simulator_for(problem, count, view, prior, starts, exact=True)
    simulate(key, count, simulator, view, problem.grid)


def compile_ahead(flow: Eager, problem: Problem, slots: int) -> None:
    data = problem.views[0].data
    kind = data.rows.shape, data.n_terms, problem.dtype, problem.menu.most_gaps
    if kind not in _begun and not is_large(problem):
        _begun.add(kind)
        flow.beside(lambda: _rehearse(problem, slots))
