"""What a selection prints: its groups first, then its tests and its components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbstjax.analysis.inputs._table import MAX_COLUMNS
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
from fbstjax.analysis.results._profiles import MOST_NAMED, Profiles, membership_of
from fbstjax.analysis.results._resolution import about_one_component
from fbstjax.gaussian.model._types import Mixture

JOINED = (
    "Skewed, heavy-tailed or flat groups take several normal components, and stray rows take "
    "their own. A group joins the components that the rows do not show to be apart."
)
KEEP_APART = (
    "The second table has the components that the test found. If you take them for groups of "
    "their own, with_groups({0}) (--groups {0}) keeps them apart."
)
STRAYS = "A stray row lies far from every group."
MOST_MEANS, FEW_COLUMNS = 200, 3


class Findings(NamedTuple):
    """What a selection has beyond the record of its input."""

    tests: tuple[Decision, ...]
    mixture: Mixture
    profiles: Profiles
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
    """The few columns that separate the groups most."""
    kept = np.sort(np.argsort(-profiles.separation, kind="stable")[:FEW_COLUMNS])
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
        *(about_one_component(found.tests[0]) if m == 1 and not found.asked else ()),
        *(line for test in found.tests for line in test._about_floor),
        *result._facts(*found.tests[0]._settings),
        *found.tests[-1]._structure,
        *about_rounding(result.columns, found.rounding, found.mixture),
    ]
    profiles = found.profiles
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
    d = len(profiles.columns)
    facts += profiles._about_separation if d > MOST_NAMED else []
    if d > MAX_COLUMNS or (g * d > MOST_MEANS and min(g, d) > FEW_COLUMNS):
        profiles = _shortened(profiles)
        facts.append(f"The {FEW_COLUMNS} columns that differ most are shown; profiles() has all.")
    grids = [profiles._grid(**more), tests]
    if g == 1 and (parts := int((joined == 0).sum())) > 1 and not found.cut:
        facts.insert(1, KEEP_APART.format(parts))
        grids.insert(1, components_grid(found.mixture, result.columns, None, found.unseen))
    return Report(title, [*facts, *profiles._notes], grids, result.warnings)
