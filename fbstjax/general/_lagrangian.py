"""Local maximisation under h(z) = 0 and g(z) ≤ 0, by an augmented Lagrangian on L-BFGS.

The caller scales z, h and g to vary by about 1 over the posterior, which sets every tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbstjax.core._lbfgs import maximize
from fbstjax.core._linalg import dot

ROUNDS = 40
FAR = 1e3
"""Posterior standard deviations beyond which a rising surprise is taken to rise for ever."""

Problem = Callable[[Array], tuple[Array, Array, Array]]
"""z ↦ (objective, h, g), the last two as vectors."""


class Solution(NamedTuple):
    point: Array
    value: Array
    feasible: Array
    stationary: Array
    escaping: Array  # whether even the last, stiffest round ran off


class _Round(NamedTuple):
    point: Array
    prices: Array  # the multipliers of h
    rents: Array  # those of g
    penalty: Array
    error: Array
    kept: Array
    number: Array


def violation(h: Array, g: Array) -> Array:
    """The largest amount by which a constraint fails."""
    return jnp.concatenate([jnp.abs(h), g]).max()


def _tangent_slope(problem: Problem, point: Array, tolerance: float) -> Array:
    """The length of the gradient along the active constraints."""
    gradient, of_h, of_g = jax.jacrev(problem)(point)
    active = problem(point)[2] > -100 * tolerance
    normals = jnp.concatenate([of_h, jnp.where(active[:, None], of_g, 0)])
    gradient -= dot(normals.T, jnp.linalg.lstsq(normals.T, gradient)[0])
    return jnp.linalg.norm(gradient)


def solve(problem: Problem, start: Array, penalty: Array, max_steps: int) -> Solution:
    """The local maximum that `start` leads to."""
    double = start.dtype == jnp.float64
    tolerance, stiffest, flat = (1e-6, 1e12, 0.02) if double else (2e-3, 1e7, 0.2)

    def improve(state: _Round) -> _Round:
        point, prices, rents, penalty, last_error, _, number = state

        def merit(z: Array) -> Array:
            value, h, g = problem(z)
            hinge = jnp.square(jnp.maximum(rents + penalty * g, 0)) - jnp.square(rents)
            return value - (h * (prices + penalty / 2 * h)).sum() - hinge.sum() / (2 * penalty)

        moved = maximize(merit, point, max_steps, tolerance).point
        _, h, g = problem(moved)
        # A slack inequality that still has a price is not settled either.
        error = violation(h, jnp.abs(jnp.maximum(g, -rents / penalty)))
        # Off H the surprise may outgrow a weak penalty. Such a round is run again, stiffer.
        kept = error < 10 * last_error
        return _Round(
            jnp.where(kept, moved, point),
            jnp.where(kept, prices + penalty * h, prices),
            jnp.where(kept, jnp.maximum(rents + penalty * g, 0), rents),
            jnp.where(error < last_error / 4, penalty, jnp.minimum(5 * penalty, stiffest)),
            jnp.where(kept, error, last_error),
            kept,
            number + 1,
        )

    _, h, g = problem(start)
    first = _Round(
        start,
        jnp.zeros_like(h),
        jnp.zeros_like(g),
        penalty,
        1 + violation(h, g),
        jnp.ones((), bool),
        jnp.int32(0),
    )
    last = lax.while_loop(lambda r: (r.error > tolerance / 2) & (r.number < ROUNDS), improve, first)
    value, h, g = problem(last.point)
    stationary = _tangent_slope(problem, last.point, tolerance) < flat
    feasible = violation(h, g) <= tolerance
    return Solution(last.point, value, feasible, stationary, ~last.kept & ~feasible)
