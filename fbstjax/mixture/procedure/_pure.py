"""The default procedure as one traced program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, ndtr
from jax.typing import ArrayLike

from fbstjax._defaults import ALPHA, LOOK_AHEAD, PURE_COMPONENTS, check_alpha, check_components
from fbstjax._errors import InputError, check_sizes
from fbstjax.core import _philox as philox
from fbstjax.core._compose import composable
from fbstjax.core._flow import Flow
from fbstjax.core._status import Status, first_failure
from fbstjax.mixture import _rules as rules
from fbstjax.mixture.model._arguments import check_scale, check_tails
from fbstjax.mixture.model._covariance import KINDS, check_covariance
from fbstjax.mixture.model._data import as_mask, as_matrix
from fbstjax.mixture.model._rows import in_user_units, row_moments
from fbstjax.mixture.model._types import Mixture, Model
from fbstjax.mixture.procedure._level import Law, Size, calibrate, least_p_value
from fbstjax.mixture.procedure._null import Fits, one_component
from fbstjax.mixture.procedure._problem import Menu, Problem, problem_of, structures_for
from fbstjax.mixture.procedure._report import model_of, report
from fbstjax.mixture.procedure._search import Found, search
from fbstjax.mixture.procedure._sequence import Progress, begin, next_test

STRUCTURES = tuple(KINDS)
"""The names that a result's `structure` indexes."""


class Tests(NamedTuple):
    """The tests of a selection. Entry i is that of i + 1 against i + 2 components.

    The fields are those of `Decision`. A test that does not count has NaN, and is not `rejected`.
    """

    rejected: Array
    against: Array
    critical_level: Array
    p_value: Array
    gap: Array
    critical_gap: Array
    clear: Array
    n_replicates: Array


class Decision(NamedTuple):
    """The test of m − 1 components against m.

    If `status` is neither `Status.OK` nor `Status.NOT_CONVERGED`, every number is NaN and
    `rejected` is false.

    Attributes:
        rejected: Whether m − 1 components are too few: `gap > critical_gap`.
        against: The evidence against them in Laplace's form, F_t(2 · gap).
        critical_level: The same function of `critical_gap`. Both can round to 0 or 1.
        p_value: At least min(α / 10, 0.001), which is then only a bound.
        gap: log f̂ − log f*.
        critical_gap: The gap at which the p-value is α.
        clear: Whether `gap` is over two standard errors from `critical_gap`.
        n_replicates: The datasets that were simulated.
        structure: The covariance structure, as a position in `STRUCTURES`.
        null_fit, fit: The m − 1 and m components in the units of the data.
        null_model, model: The same fits exactly, with their scale and tails.
        status: A `Status` code.
    """

    rejected: Array
    against: Array
    critical_level: Array
    p_value: Array
    gap: Array
    critical_gap: Array
    clear: Array
    n_replicates: Array
    structure: Array
    null_fit: Mixture
    fit: Mixture
    null_model: Model
    model: Model
    status: Array


class Selection(NamedTuple):
    """The number of components, and their fit.

    Attributes:
        n_components: 0 if `status` is neither `Status.OK` nor `Status.NOT_CONVERGED`.
        mixture: In the units of the data, with `max_components` slots. Spare ones come last and
            have a weight of zero, so the densities and `sample` take it as it is.
        model: The same fit exactly, with its scale and tails.
        structure: The covariance structure, as a position in `STRUCTURES`.
        tests: The sequence of tests.
        status: A `Status` code.
    """

    n_components: Array
    mixture: Mixture
    model: Model
    structure: Array
    tests: Tests
    status: Array


class _Plan(NamedTuple):
    """What picks the compiled program."""

    menu: Menu
    m: int
    alpha: float
    n_replicates: int
    wide: bool
    look_ahead: int = LOOK_AHEAD


class _Input(NamedTuple):
    key: Array
    x: Array
    mask: Array | None
    steps: Array


def _problem(given: _Input, plan: _Plan) -> Problem:
    key, x, mask, steps = given
    if mask is not None:  # A NaN that the mask does not cover must fail, as infinity does.
        x = jnp.where(mask, jnp.nan, jnp.where(jnp.isnan(x), jnp.inf, x))
    return problem_of(Flow(plan.wide), philox.fast_key(key), x, len(x), steps, plan.menu, x.dtype)


def _test(problem: Problem, found: Found, law: Law, alpha: Any) -> Tests:
    half = problem.n_parameters(found.m)[found.form.structure] / 2
    against, level = gammainc(half, jnp.stack([law.gap, law.critical]))
    p_value = jnp.maximum(ndtr(-law.deviate), alpha).astype(law.gap.dtype)
    count = law.count.astype(jnp.int32)
    return Tests(law.rejected, against, level, p_value, law.gap, law.critical, law.clear, count)


def _or_nothing(sound: Array, tree: Any) -> Any:
    def blanked(leaf: Array) -> Array:
        return jnp.where(sound, leaf, jnp.full_like(leaf, jnp.nan if leaf.dtype.kind == "f" else 0))

    return jax.tree.map(blanked, tree)


def _fit(problem: Problem, found: Found, fit: Mixture, given: _Input) -> tuple[Mixture, Model]:
    model, menu = model_of(problem, found.form, fit), problem.menu
    linear = all(power == 1 for powers in menu.scales for power in powers)
    exact = linear and min(menu.tails) == float("inf")
    x = given.x if given.mask is None else jnp.where(given.mask, 1, given.x)
    return in_user_units(model, None if exact else row_moments(model, x, given.mask)), model


def _status(problem: Problem, sound: Array, reported: Array) -> tuple[Array, Array]:
    status = first_failure(
        (problem.usable[0] & (problem.grid.steps >= 0).all(), Status.NON_FINITE),
        (sound, Status.PRECISION_LOSS),
        (reported == Status.OK, reported),
    )
    return status, (status == Status.OK) | (status == Status.NOT_CONVERGED)


def _structure(problem: Problem, found: Found) -> Array:
    positions = [STRUCTURES.index(name) for name in problem.menu.structures]
    return jnp.array(positions, jnp.int32)[found.form.structure]


def _decide(given: _Input, plan: _Plan) -> Decision:
    problem = _problem(given, plan)

    def grow(state: tuple[Fits, Array]) -> tuple[tuple[Fits, Array], Found, Array]:
        found = search(problem, *state)
        return (found.fits, found.m + 1), found, found.m == plan.m

    _, found = problem.flow.until(grow, (one_component(problem, plan.m), jnp.int32(2)))
    law = calibrate(problem, found, Size.of(plan.alpha), plan.n_replicates)
    fits = report(problem, found, law.rejected)
    status, sound = _status(problem, jnp.isfinite(law.critical), fits.status)
    null_fit, null_model = _fit(problem, found, Mixture(*(f[:-1] for f in fits.null_fit)), given)
    fit, model = _fit(problem, found, fits.fit, given)
    test = _test(problem, found, law, least_p_value(plan.alpha))
    fields = *test, _structure(problem, found), null_fit, fit, null_model, model
    return Decision._make([*_or_nothing(sound, fields), status])


def _select(given: _Input, plan: _Plan) -> Selection:
    problem, place = _problem(given, plan), jnp.arange(2, plan.m + 1, dtype=jnp.int32)
    flow = problem.flow

    @jax.jit
    def advance(below: Fits, old: Progress) -> tuple[Progress, tuple[Found, Law], Tests]:
        found = search(problem, below, old.m + 1)
        new, law = next_test(problem, old, found, plan.alpha, plan.n_replicates, plan.look_ahead)
        bounds = (least_p_value(plan.alpha / factor) for factor in (rules.AHEAD, 1))
        return new, (found, law), _test(problem, found, law, jnp.where(old.looking_ahead, *bounds))

    def step(state: tuple[Fits, Progress, tuple[Found, Law], Tests]) -> tuple[Any, None, Array]:
        below, old, kept, tests = state
        new, last, test = advance(below, old)
        kept = flow.choose(test.rejected | ~old.looking_ahead, last, kept)
        tests = flow.choose(place == new.m, jax.tree.map(lambda field: field[None], test), tests)
        return (last[0].fits, new, kept, tests), None, new.done | (new.m == plan.m)

    first = jax.tree.map(jnp.asarray, (one_component(problem, plan.m), begin(problem)))
    _, kept, test = jax.tree.map(jnp.zeros_like, advance.eval_shape(*first))
    tests = jax.tree.map(lambda field: jnp.repeat(field[None], len(place)), test)
    (*_, (found, law), tests), _ = flow.until(step, (*first, kept, tests))

    fits = report(problem, found, law.rejected)
    status, sound = _status(problem, jnp.isfinite(law.critical), fits.status)
    fit = flow.choose(law.rejected, fits.fit, fits.null_fit)
    held = fit.weights * problem.n_rows >= 0.5
    weights = jnp.where(held, fit.weights, 0)
    order = jnp.argsort(~held, stable=True)
    fit = Mixture(*(field[order] for field in fit._replace(weights=weights / weights.sum())))
    tests = _or_nothing((place <= found.m) & jnp.isfinite(tests.critical_gap), tests)
    fields = held.sum(dtype=jnp.int32), *_fit(problem, found, fit, given)
    fields = _or_nothing(sound, (*fields, _structure(problem, found), tests))
    return Selection._make([*fields, status])


@composable
@jax.jit(static_argnums=(0, 2))
def _run(procedure: Callable[[_Input, _Plan], Any], given: _Input, plan: _Plan) -> Any:
    def run(given: _Input) -> Any:
        return procedure(given, plan)

    # Under `vmap` every dataset would take every branch, and wait for the slowest in every loop.
    # One CPU has nothing to gain from that, so it takes the datasets in turn.
    in_turn = not plan.wide and jax.device_count() == 1
    return (jax.custom_batching.sequential_vmap(run) if in_turn else run)(
        jax.lax.stop_gradient(given)
    )


def _checked(
    key: Array,
    x: ArrayLike,
    m: int,
    alpha: float,
    covariance: str | None,
    scale: Any,
    tails: Any,
    rounding: ArrayLike,
    mask: ArrayLike | None,
    n_replicates: int,
) -> tuple[_Input, _Plan]:
    check_sizes(n_replicates=(n_replicates, rules.BATCH))
    x = as_matrix(x)
    (n, d), steps = x.shape, jnp.asarray(rounding, x.dtype)
    if steps.shape not in ((), (d,)):
        raise InputError(f"rounding must be a step, or one for each of the {d} column(s)")
    if n < 2 or d < 1:
        raise InputError(f"x needs at least two rows and one column, not shape {x.shape}")
    usual = ("auto", "auto") if covariance is None else ("linear", "normal")
    menu = Menu.of(
        structures_for(
            check_covariance("auto" if covariance is None else covariance, "auto"), n, d
        ),
        check_scale(usual[0] if scale is None else scale, d),
        check_tails(usual[1] if tails is None else tails),
        d,
        0 if mask is None else d,
    )
    plan = _Plan(menu, m, check_alpha(alpha), int(n_replicates), jax.default_backend() != "cpu")
    return _Input(key, x, as_mask(mask, x), jnp.broadcast_to(steps, (d,))), plan


def decide(
    key: Array,
    x: ArrayLike,
    n_components: int,
    *,
    alpha: float = ALPHA,
    covariance: str | None = None,
    scale: str | Sequence[str] | None = None,
    tails: str | float | None = None,
    rounding: ArrayLike = 0.0,
    mask: ArrayLike | None = None,
    n_replicates: int = rules.MOST_REPLICATES,
) -> Decision:
    """Test m − 1 components against m = `n_components`. See `select` for the arguments."""
    check_components(n_components=n_components)
    options = alpha, covariance, scale, tails, rounding, mask, n_replicates
    return _run(_decide, *_checked(key, x, int(n_components), *options))


def select(
    key: Array,
    x: ArrayLike,
    *,
    max_components: int = PURE_COMPONENTS,
    look_ahead: int = LOOK_AHEAD,
    alpha: float = ALPHA,
    covariance: str | None = None,
    scale: str | Sequence[str] | None = None,
    tails: str | float | None = None,
    rounding: ArrayLike = 0.0,
    mask: ArrayLike | None = None,
    n_replicates: int = rules.MOST_REPLICATES,
) -> Selection:
    """Choose the number of components as `fb.select` does. Works under `jit`, `vmap` and `scan`.

    `key`, `x`, `rounding` and `mask` are traced, and the other arguments are static. No gradient
    flows through the result.

    Args:
        key: A PRNG key.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        max_components: The slots of the result. Every step costs in proportion.
        look_ahead: The tests that always follow an acceptance.
        alpha: The size of each test.
        covariance: As in `fb.select`. Naming one makes the next two "linear" and "normal".
        scale: "auto", "linear", "sqrt", "log", or one of the last three for each column. A column
            with a negative value stays linear.
        tails: "auto", "normal", or the degrees of freedom of Student's t.
        rounding: The step in which all columns, or each, were recorded. It is not detected.
        mask: Booleans like x, true where a cell is missing. Any other NaN is a failure.
        n_replicates: The most datasets to simulate for a test. They come in eights while the
            decision is in doubt, so 8 is a fixed count.
    """
    check_components(max_components=max_components)
    check_sizes(look_ahead=(look_ahead, 0))
    options = alpha, covariance, scale, tails, rounding, mask, n_replicates
    given, plan = _checked(key, x, int(max_components), *options)
    return _run(_select, given, plan._replace(look_ahead=int(look_ahead)))
