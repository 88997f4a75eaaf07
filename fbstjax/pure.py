"""The default procedure as pure functions of fixed shapes, for `jit`, `vmap` and `scan`."""

from collections.abc import Sequence
from typing import Any, overload

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax import _rules as rules
from fbstjax._defaults import ALPHA, LOOK_AHEAD, PURE_COMPONENTS, check_alpha, check_components
from fbstjax._errors import InputError, check_sizes
from fbstjax.core._flow import default_flow
from fbstjax.engine._sequence import Schedule
from fbstjax.engine._verdicts import Tests
from fbstjax.families import _pure as classes
from fbstjax.families._pure import ClassDecision, Classes, ClassSelection
from fbstjax.gaussian.calls import _pure as gaussian
from fbstjax.gaussian.calls._pure import STRUCTURES, Decision, Selection
from fbstjax.gaussian.model._data import as_mask, as_matrix

__all__ = [
    "STRUCTURES", "ClassDecision", "ClassSelection", "Classes", "Decision", "Selection", "Tests",
    "decide", "select",
]  # fmt: skip


def _run(
    key: Array,
    x: ArrayLike,
    mask: ArrayLike | None,
    family: object,
    normal: tuple,
    schedule: Schedule,
    one_test: bool,
) -> Any:
    """`normal` has the arguments that only the Gaussian takes."""
    covariance, scale, tails, rounding = normal
    if family is None or (isinstance(family, str) and family == "gaussian"):
        given = gaussian.checked(key, x, covariance, scale, tails, rounding, mask)
        return gaussian.run(*given, schedule, default_flow(), one_test)
    if normal[:3] != (None,) * 3 or not (isinstance(rounding, int | float) and rounding == 0):
        raise InputError("covariance, scale, tails and rounding do not apply to this family")
    x = jnp.asarray(x)
    units = as_matrix(x)[:, None] if x.ndim != 3 else as_matrix(x.ravel()).reshape(x.shape)
    if len(units) < 2 or not units.size:
        raise InputError(f"x needs at least two rows and one column, not shape {x.shape}")
    gaps = as_mask(mask, x if x.ndim > 1 else units[:, 0])
    gaps = jnp.zeros(units.shape, bool) if gaps is None else gaps.reshape(units.shape)
    family = classes.sized(family, units.shape)
    return classes.run((key, units, gaps), family, schedule, default_flow(), one_test)


@overload
def decide(
    key: Array, x: ArrayLike, n_components: int, *, family: None = None, **options: Any
) -> Decision: ...
@overload
def decide(
    key: Array, x: ArrayLike, n_components: int, *, family: object, **options: Any
) -> Any: ...
def decide(  # type: ignore[misc]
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
    family: object = None,
) -> Any:
    """Test m − 1 components against m = `n_components`. See `select` for the arguments."""
    check_components(n_components=n_components)
    check_sizes(n_replicates=(n_replicates, rules.BATCH))
    m = int(n_components)
    schedule = Schedule(m, check_alpha(alpha), int(n_replicates), first=m)
    return _run(key, x, mask, family, (covariance, scale, tails, rounding), schedule, True)


@overload
def select(key: Array, x: ArrayLike, *, family: None = None, **options: Any) -> Selection: ...
@overload
def select(key: Array, x: ArrayLike, *, family: object, **options: Any) -> Any: ...
def select(  # type: ignore[misc]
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
    family: object = None,
) -> Any:
    """Choose the number of components as `fb.select` does. Works under `jit`, `vmap` and `scan`.

    `key`, `x`, `rounding` and `mask` are traced, and the other arguments are static. No gradient
    flows through the result.

    Args:
        key: A PRNG key.
        x: Data of shape (n, d) or (n,). Its dtype sets the precision.
        max_components: The slots of the result. Every step costs in proportion.
        look_ahead: The tests that always follow an acceptance. With 0, none ever does.
        alpha: The size of each test.
        covariance: As in `fb.select`. Naming one makes the next two "linear" and "normal".
        scale: "auto", "linear", "sqrt", "log", or one of the last three for each column. A column
            with a negative value stays linear.
        tails: "auto", "normal", or the degrees of freedom of Student's t.
        rounding: The step in which all columns, or each, were recorded. It is not detected.
        mask: Booleans like x, true where a cell is missing. Any other NaN is a failure.
        n_replicates: The most datasets to simulate for a test. They come in eights while the
            decision is in doubt, so 8 is a fixed count.
        family: "poisson", or one from `fb.families`. x may then have shape (subjects, rows, d),
            and the result is a `ClassSelection`. Otherwise it is a `Selection`.
    """
    check_components(max_components=max_components)
    check_sizes(look_ahead=(look_ahead, 0), n_replicates=(n_replicates, rules.BATCH))
    schedule = Schedule(int(max_components), check_alpha(alpha), int(n_replicates), int(look_ahead))
    return _run(key, x, mask, family, (covariance, scale, tails, rounding), schedule, False)
