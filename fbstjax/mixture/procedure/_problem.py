"""One dataset, and the forms of model that may be fitted to it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbstjax.core._compile import light_program
from fbstjax.core._flow import Flow
from fbstjax.core._linalg import diagonal, dot, inverse_cholesky
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.kernels._em import Effort
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._covariance import KINDS, Structure, n_parameters, structure_in
from fbstjax.mixture.model._data import Data, Reading, build
from fbstjax.mixture.model._scale import POWERS, Scale
from fbstjax.mixture.model._tails import Tails, tails_of
from fbstjax.mixture.model._units import log_offset
from fbstjax.mixture.search._step import Pair

AUTO = ("tied_diagonal", "tied", "diagonal", "full")
"""Spherical structures are left out: they would make the answer depend on the columns' units."""


def structures_for(covariance: str, n: int, d: int) -> tuple[str, ...]:
    """Those that `covariance=` allows. "auto" needs two rows per column for correlations."""
    if covariance != "auto":
        return (covariance,)
    if d == 1:
        return ("tied", "full")
    return tuple(name for name in AUTO if n >= 2 * d or KINDS[name].diagonal)


class Menu(NamedTuple):
    """What there is to choose from. The first scale and the first ν are the plain ones."""

    structures: tuple[str, ...]
    scales: tuple[tuple[float, ...], ...]  # a power for each column
    tails: tuple[float, ...]
    most_gaps: int = 0

    @classmethod
    def of(
        cls, structures: Sequence[str], scale: Any, tails: Any, d: int, most_gaps: int = 0
    ) -> "Menu":
        """From checked arguments."""
        rows = [[name] * d for name in POWERS] if scale == "auto" else [scale]
        scales = tuple(tuple(POWERS[name] for name in row) for row in rows)
        nus = rules.TAILS if tails == "auto" else (math.inf if tails == "normal" else float(tails),)
        return cls(tuple(structures), scales, nus, most_gaps)


class Form(NamedTuple):
    """A choice from the menu, by position."""

    scale: Any
    tails: Any
    structure: Any


class Grid(NamedTuple):
    """The values that each column can record."""

    steps: Array
    origin: Array
    low: Array
    high: Array


class View(NamedTuple):
    """The data on one scale."""

    data: Data
    scale: Scale
    structure: Structure


@light_program
def survey(x: Array, n_rows: Array, steps: Array) -> tuple[Grid, Array, Array, Array]:
    """The grid, and for each column a floor, whether it can be transformed, and whether to try."""
    seen = (jnp.arange(len(x)) < n_rows)[:, None] & ~jnp.isnan(x)
    low, high = jnp.where(seen, x, jnp.inf).min(0), jnp.where(seen, x, -jnp.inf).max(0)
    mean = jnp.where(seen, x, 0).sum(0) / seen.sum(0, dtype=x.dtype)
    nearest = jnp.where(seen, jnp.abs(x - mean[None]), jnp.inf).argmin(0)
    rating = high - low <= (rules.FEW_LEVELS - 0.5) * steps
    ends = jnp.where(rating, low, -jnp.inf), jnp.where(rating, high, jnp.inf)
    grid = Grid(steps, jnp.take_along_axis(x, nearest[None], 0)[0], *ends)
    # A zero goes just below the least other value. With no zero the floor is out of the way.
    least = jnp.where(seen & (x > 0), x, jnp.inf).min(0)
    floors = jnp.maximum(jnp.where(low > 0, 1e-6 * least, least), steps / 2)
    possible = (low >= 0) & (high > 0)
    return grid, jnp.where(possible, floors, 1), possible, possible & ~rating


@partial(light_program, static_argnums=(3, 4, 5))
def view_of(
    x: Array, n_rows: Array, reading: Reading, squares_only: bool, most_gaps: int, dtype: str
) -> tuple[View, Array]:
    """The data on a scale, and its log unit: NaN unless it is finite and has a covariance."""
    data = build(x, n_rows, squares_only, reading, most_gaps)
    structure = structure_in("full", data.frame.colour, data.frame.whiten, data.n_terms)
    # Only degenerate rows are left with a covariance that is not the identity.
    rows = data.rows[:, 1:]
    scatter = jnp.square(rows).sum((0, 2)) / data.n_rows
    if not squares_only:
        scatter = diagonal(inverse_cholesky(dot(rows, rows.swapaxes(1, 2)).sum(0) / data.n_rows))
    sound = jnp.isfinite(data.moments).all() & ((scatter > 1e-6) & (scatter < 1e6)).all()

    def cast(leaf: Array) -> Array:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, View(data, reading.scale, structure)), jnp.where(
        sound, log_offset(data), jnp.nan
    )


class Problem(NamedTuple):
    flow: Flow
    key: Any
    menu: Menu
    views: tuple[View, ...]
    usable: Any  # for each scale
    log_units: Any  # what turns a whitened log-likelihood on each scale into the user's units
    tails: tuple[Tails, ...]
    grid: Grid
    n_rows: int

    @property
    def n_features(self) -> int:
        return self.views[0].data.n_features

    @property
    def dtype(self) -> Any:
        return self.views[0].data.rows.dtype

    @property
    def rounded(self) -> Any:
        return (self.grid.steps > 0).any()

    @property
    def fewest(self) -> float:
        """The rows that a new component must hold."""
        return rules.FEWEST_ROWS if math.isfinite(self.menu.tails[-1]) else 0.5

    def effort(self, target: Any = -np.inf) -> Effort:
        """For EM in the search. A run is left once it cannot reach the `target` log-likelihood."""
        tolerance = max(rules.TOLERANCE, rules.ROW_TOLERANCE * self.n_rows)
        target = self.flow.xp.asarray(target, self.dtype)
        return Effort(tolerance, rules.MOST_STEPS, rules.PATIENCE, target=target)

    def flag(self, structure: Any, name: str) -> Any:
        flags = [getattr(KINDS[kind], name) for kind in self.menu.structures]
        return self.flow.xp.asarray(flags)[structure]

    def view(self, form: Form) -> View:
        view = self.flow.pick(form.scale, self.views)
        data = view.data._replace(tails=self.flow.pick(form.tails, self.tails))
        flags = {name: self.flag(form.structure, name) for name in Structure._fields[:3]}
        return View(data, view.scale, view.structure._replace(**flags))

    def model(self, form: Form, slots: int) -> tuple[Data, Natural]:
        """The data, and the prior before anything is learned."""
        data, _, structure = self.view(form)
        ones: Any = np.ones(slots, self.dtype)
        moments: Any = np.zeros((slots, data.n_terms), self.dtype)
        return data, Natural(0 * ones, ones, moments, ones, structure)

    def under(self, form: Form, learned: Natural) -> tuple[Data, Natural]:
        """The data, and a learned prior with its structure."""
        data, _, structure = self.view(form)
        return data, learned._replace(structure=structure)

    def n_parameters(self, m: Any) -> Any:
        """For each structure."""
        counts = [n_parameters(m, self.n_features, name) for name in self.menu.structures]
        return self.flow.xp.stack(counts).astype(self.dtype)

    def containing(self, structure: Any) -> Any:
        """Which structures contain this one."""
        kinds = [KINDS[name] for name in self.menu.structures]
        return self.flow.xp.asarray([[a.within(b) for b in kinds] for a in kinds])[structure]

    def starts(self, m: Any, first: Any, second: Any = None) -> Pair:
        """One or two fits of m components. A second that repeats the first is skipped."""
        xp, second = self.flow.xp, first if second is None else second
        used = xp.arange(len(first)) < m
        copies = xp.stack([used, used & (first != second).any()])
        return Pair(xp.stack([first, second]), copies.astype(self.dtype))


def problem_of(
    flow: Flow, key: Any, x: Any, n_rows: int, steps: Any, menu: Menu, dtype: Any
) -> Problem:
    """Rows of x past `n_rows` are spare. NaN is a gap if the menu allows for gaps."""
    xp, d, count = flow.xp, x.shape[1], np.int32(n_rows)
    grid, floors, possible, suited = flow.get(survey(x, count, steps))
    tails = tuple(tails_of(nu, d, dtype) for nu in menu.tails)
    squares_only = all(KINDS[name].diagonal for name in menu.structures)
    static = squares_only, menu.most_gaps, np.dtype(dtype).name
    changed = suited if len(menu.scales) > 1 else possible

    def on(powers: tuple[float, ...]) -> tuple[View, Any]:
        scale = Scale(xp.where(changed, np.array(powers, x.dtype), 1), floors)
        view, unit = view_of(x, count, Reading(scale, steps, tails[0]), *static)
        return view, flow.get(unit)

    plain = on(menu.scales[0])
    others = [flow.when(suited.any(), partial(on, powers), plain) for powers in menu.scales[1:]]
    units = xp.stack([unit for _, unit in (plain, *others)])
    usable = xp.isfinite(units) & (suited.any() | (np.arange(len(units)) == 0))
    views = tuple(view for view, _ in (plain, *others))
    grid = Grid(*(field.astype(dtype) for field in grid))
    return Problem(flow, key, menu, views, usable, units, tails, grid, n_rows)
