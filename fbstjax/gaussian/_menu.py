"""The structures, scales and tails that a call allows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fbstjax import _rules as rules
from fbstjax.gaussian.model._covariance import KINDS
from fbstjax.gaussian.model._scale import POWERS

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
    most_missing: int = 0

    @classmethod
    def of(
        cls,
        structures: Sequence[str],
        scale: str | Sequence[str],
        tails: str | float,
        d: int,
        most_missing: int = 0,
    ) -> "Menu":
        """From checked arguments."""
        rows = [[name] * d for name in POWERS] if scale == "auto" else [list(scale)]
        scales = tuple(tuple(POWERS[name] for name in row) for row in rows)
        nus = rules.TAILS if tails == "auto" else (math.inf if tails == "normal" else float(tails),)
        return cls(tuple(structures), scales, nus, most_missing)
