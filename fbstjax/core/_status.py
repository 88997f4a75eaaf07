"""Result codes. Pure functions never raise on values; they return one of these as an int32."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a computation ended. Compare with `result.status == Status.OK`."""

    OK = 0
    NOT_CONVERGED = 1
    """An optimiser ran out of steps; the result is the best point that it reached."""
    NON_FINITE = 2
    """The data or a density was NaN or infinite, or a covariance was singular."""
    INVALID_PRIOR = 3
    """The prior is out of range, has no mode, or (for the test) differs between components."""
    PRECISION_LOSS = 4
    """A component is too narrow, beside the spread of the data, for this dtype."""
    FORBIDDEN = 5
    """A chain kept a state that its rejection rule forbids."""
    INFEASIBLE = 6
    """No point was found that meets the constraints."""
    UNBOUNDED = 7
    """The objective has no finite maximum."""
    COLLAPSED = 8
    """Under an improper prior, a component shrank onto too few rows to have a covariance."""
    FLOORED = 9
    """A component was too narrow for float32. The result is usable, and has a variance floor."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """A result's status is an array, which newer Pythons do not look up by equality."""
        return next((status for status in cls if status.value == value), None)


def is_usable(status: Array) -> Array:
    return (status == Status.OK) | (status == Status.NOT_CONVERGED) | (status == Status.FLOORED)


def first_failure(*checks: tuple[ArrayLike, Status | Array]) -> Array:
    """The code of the first `(holds, code)` pair that does not hold, or `Status.OK`.

    Each check states success, so a comparison with NaN counts as a failure.
    """
    status = jnp.int32(Status.OK)
    for holds, code in reversed(checks):
        status = jnp.where(holds, status, jnp.int32(code))
    return status
