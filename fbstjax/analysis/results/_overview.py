"""What a selection prints: its groups first, then its tests and its components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.results._caveats import about_rounding
from fbstjax.analysis.results._decision import (
    Analysis,
    BaseDecision,
    Decision,
    components_grid,
    tests_grid,
)
from fbstjax.analysis.results._display import Report, count
from fbstjax.analysis.results._groups import Tally
from fbstjax.analysis.results._profiles import Profiles, membership_of, profiles_of
from fbstjax.gaussian.model._types import Mixture

JOINED = (
    "Skewed, heavy-tailed or flat groups take several normal components, and stray rows take "
    "their own. A group joins the components that the rows do not show to be apart."
)
STRAYS = "A stray row lies far from every group."
MOST_MEANS, FEW_COLUMNS = 200, 3


class Findings(NamedTuple):
    """What a selection has beyond the record of its input."""

    tests: tuple[Decision, ...]
    mixture: Mixture
    rounding: np.ndarray | None
    unseen: np.ndarray | None
    joined: np.ndarray
    tally: Tally | None
    runner_up: int | None
    asked: bool  # whether the user chose the number of components
    cut: bool  # the same for groups


def headline(
    tests: Sequence[BaseDecision],
    joined: np.ndarray,
    runner_up: int | None,
    asked: bool,
    cut: bool,
    n_stray: int = 0,
) -> tuple[str, list[str]]:
    """The title, and the lines that explain it."""
    m, g = len(joined), int(joined.max()) + 1
    at_limit = tests[-1].rejected and not asked
    components, groups = "at least " * at_limit + count(m, "component"), count(g, "group")
    strays = f", {count(n_stray, 'stray row')}" if n_stray else ""
    lines = [JOINED] if g != m else [STRAYS] if strays else []
    classic = not tests[0].replicates  # That test answers for components alone.
    if cut:
        lines = [f"The tree of mergers was cut at {groups}, as asked."]
    if asked:
        number = f"{groups} ({components})" if g != m else components if classic else groups
        given = f"The fit has {components} because that number was given; no test chose it."
        return f"{number} as asked, not chosen by the test{strays}", [given, *lines]
    if classic and not cut:
        return f"FBST: {components}", [f"They form {groups}{strays}. {why}" for why in lines]
    if runner_up:
        detail = f"; {components}" if g != m or at_limit else ""
        return f"FBST: {groups} (unsure), runner-up {runner_up}{detail}{strays}", lines
    if g != m:
        return f"FBST: {groups} ({components}){strays}", lines
    if at_limit:
        return f"FBST: {components}{strays}", lines
    return f"FBST: {groups}{strays}", [f"The test chose {components}, one for each group.", *lines]


def _shortened(profiles: Profiles) -> Profiles:
    """The few columns in which the groups' means lie most deviations apart."""
    means, deviations = (np.ma.masked_invalid(v) for v in (profiles.means, profiles.deviations))
    spread = (means.std(0) / deviations.mean(0)).filled(0)
    kept = np.sort(np.argsort(-spread, kind="stable")[:FEW_COLUMNS])
    return replace(
        profiles,
        columns=tuple(profiles.columns[j] for j in kept),
        means=profiles.means[:, kept],
        deviations=profiles.deviations[:, kept],
    )


def overview(result: Analysis, found: Findings) -> Report:
    tally, joined = found.tally, found.joined
    m, g = len(joined), int(joined.max()) + 1
    n_stray = result.n_rows - int(tally.sizes.sum()) if tally else 0
    title, lines = headline(found.tests, joined, found.runner_up, found.asked, found.cut, n_stray)
    facts = [
        *lines,
        *(line for test in found.tests for line in test._about_floor),
        *result._facts(*found.tests[0]._settings),
        *found.tests[-1]._structure,
        *about_rounding(result.columns, found.rounding, found.mixture),
    ]
    profiles = profiles_of(found.mixture, joined, found.unseen, result.columns, tally)
    tests = tests_grid(found.tests)
    if not found.tests[0].replicates and not found.cut:
        fit = found.mixture, result.columns, joined if g != m else None, found.unseen
        return Report(
            title, [*facts, *profiles._notes], [tests, components_grid(*fit)], result.warnings
        )
    more = {}
    if tally and g > 1:
        sure = np.diag(membership_of(tally).probabilities)
        more["probability"] = ["-" if np.isnan(p) else f"{p:.2f}" for p in sure]
        facts.append(f"relative entropy of the groups {tally.entropy:.2f}")
    if g != m:
        members = (np.flatnonzero(joined == group).tolist() for group in range(g))
        more["components"] = [",".join(map(str, own)) for own in members]
    if profiles.means.size > MOST_MEANS and min(profiles.means.shape) > FEW_COLUMNS:
        profiles = _shortened(profiles)
        facts.append(f"The {FEW_COLUMNS} columns that differ most are shown; profiles() has all.")
    grids = [profiles._grid(**more), tests]
    return Report(title, [*facts, *profiles._notes], grids, result.warnings)
