"""What a selection prints: its groups first, then its tests and its components."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fbstjax.analysis.results._caveats import about_rounding
from fbstjax.analysis.results._decision import components_grid, tests_grid
from fbstjax.analysis.results._display import Report, count
from fbstjax.analysis.results._profiles import Profiles, membership_of

if TYPE_CHECKING:
    from fbstjax.analysis.results._selection import Selection

JOINED = (
    "Skewed, heavy-tailed or flat groups take several normal components, and stray rows take "
    "their own. A group joins the components that the rows do not show to be apart."
)
STRAYS = "A stray row lies far from every group."
MOST_MEANS, FEW_COLUMNS = 200, 3


def _headline(result: "Selection", n_stray: int) -> tuple[str, list[str]]:
    """The title, and the lines that explain it."""
    m, g = result.n_components, result.n_groups
    at_limit = result.tests[-1].rejected and not result._asked
    components, groups = "at least " * at_limit + count(m, "component"), count(g, "group")
    strays = f", {count(n_stray, 'stray row')}" if n_stray else ""
    lines = [JOINED] if g != m else [STRAYS] if strays else []
    if result._cut:
        lines = [f"The tree of mergers was cut at {groups}, as asked."]
    elif not result.tests[0].replicates:  # The classic test answers for components alone.
        return f"FBST: {components}", [f"They form {groups}{strays}. {why}" for why in lines]
    if result._runner_up:
        detail = f"; {components}" if g != m or at_limit else ""
        return f"FBST: {groups} (unsure), runner-up {result._runner_up}{detail}{strays}", lines
    if g != m:
        return f"FBST: {groups} ({components}){strays}", lines
    if at_limit:
        return f"FBST: {components}{strays}", lines
    chosen = [] if result._asked else [f"The test chose {components}, one for each group."]
    return f"FBST: {groups}{strays}", [*chosen, *lines]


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


def overview(result: "Selection") -> Report:
    tally, m, g = result._tally(), result.n_components, result.n_groups
    title, lines = _headline(result, result.n_rows - int(tally.sizes.sum()) if tally else 0)
    facts = [
        *lines,
        *result._facts(*result.tests[0]._settings),
        *result.tests[-1]._structure,
        *about_rounding(result.columns, result.rounding, result.mixture),
    ]
    joined, profiles = result.component_groups, result._profiles(tally)
    tests = tests_grid(result.tests)
    if not result.tests[0].replicates and not result._cut:
        fit = result.mixture, result.columns, joined if g != m else None, result._unseen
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
