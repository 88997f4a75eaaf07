"""The checked arguments of a test, and the draws and slots that they imply."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np

from fbstjax._errors import InputError, check_sizes
from fbstjax.analysis.inputs._checks import check_prior
from fbstjax.core._evalue import BATCHES, MIN_DRAWS
from fbstjax.mixture.fbst._evidence import critical_level
from fbstjax.mixture.fbst._reference import Reference, as_reference
from fbstjax.mixture.model._arguments import split_prior
from fbstjax.mixture.model._types import Mixture, Prior

MAX_COMPONENTS = 64
CAPACITY = 8192
"""The default cap on draws per chain. Runs share this buffer size, and so one program."""
SINGLE_DRAWS = (1024, CAPACITY)
BATCH_DRAWS = (BATCHES, 4096)
CALIBRATED_DRAWS = (256, 256)
"""The data and its replicates get the same draws, or their e-values would not be exchangeable."""
LARGE = 2**20
"""Rows times features beyond which running outweighs compiling."""


@dataclass(frozen=True)
class Settings:
    """How each test is run. Plain values, so that it can travel to other processes."""

    prior_name: str
    prior: Prior | None
    alpha: float
    n_chains: int
    first: int
    most: int
    reference: Reference
    dtype: str
    exact_slots: bool = False

    @property
    def capacity(self) -> int:
        return max(self.most, CAPACITY) if self.first >= BATCHES else self.most


def work(n: int, d: int) -> int:
    """The size of Φ, to which the cost of a sweep is proportional."""
    return n * (d + 1) * (d + 2) // 2


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie strictly between 0 and 1, not {alpha!r}")
    return float(alpha)


def check_components(**counts: int) -> None:
    check_sizes(**{name: (count, 2) for name, count in counts.items()})
    for name, count in counts.items():
        if count > MAX_COMPONENTS:
            raise InputError(f"{name} may be at most {MAX_COMPONENTS}, not {count}")


def make_settings(
    shape: tuple[int, ...],
    defaults: tuple[int, int],
    prior: str | Prior,
    alpha: float,
    n_chains: int,
    n_draws: int | None,
    max_draws: int | None,
    reference: str | Callable[[Mixture], Any] = "flat",
    dtype: Any = "float64",
) -> Settings:
    """Check the arguments for datasets of `shape`. `defaults` are the first and most draws."""
    first, most = defaults
    if first < most and work(*shape) > LARGE // 8:
        first = BATCHES if work(*shape) > LARGE else min(first, 2 * BATCHES)
        most = 8 * first
    if n_draws is not None:
        check_sizes(n_draws=(n_draws, MIN_DRAWS))
        first = most = n_draws
    if max_draws is not None:
        check_sizes(max_draws=(max_draws, MIN_DRAWS if n_draws is None else n_draws))
        first, most = min(first, max_draws), max_draws
    if first < min(most, BATCHES):
        raise InputError(f"to draw more up to max_draws, n_draws must be at least {BATCHES}")
    check_sizes(n_chains=(n_chains, 1))
    if n_chains * most > 2**27:
        raise InputError(f"{n_chains} chains of {most:,} draws exceed the limit of {2**27:,} draws")
    if str(getattr(dtype, "__name__", dtype)) not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    custom = check_prior(prior, shape[1]) if isinstance(prior, Prior) else None
    return Settings(
        "custom" if custom else split_prior(prior)[0],
        custom,
        check_alpha(alpha),
        int(n_chains),
        int(first),
        int(most),
        as_reference(reference),
        np.dtype(dtype).name,
    )


def slots_for(m: int, shape: tuple[int, ...], settings: Settings) -> int:
    """Small problems round m up, so that one compiled program serves four tests."""
    exact = (
        settings.exact_slots or work(*shape) > LARGE or not settings.reference.allows_unused_slots
    )
    return m if exact else -(-m // 4) * 4


@cache
def level_for(m: int, d: int, alpha: float) -> float:
    """The asymptotic critical level."""
    with jax.enable_x64(True):
        return float(critical_level(m, d, alpha))
