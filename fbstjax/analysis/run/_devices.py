"""Runs the pure test from Python: on one dataset, or on several, vmapped and sharded."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fbstjax import _rules as rules
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._flow import Eager
from fbstjax.analysis.run._seeds import words_of
from fbstjax.analysis.run._settings import (
    CAPACITY,
    LARGE,
    Case,
    Settings,
    asymptotic_level_for,
    work,
)
from fbstjax.analysis.run._workers import stop_if_cancelled
from fbstjax.core._evalue import BATCHES
from fbstjax.core._flow import Flow
from fbstjax.core._status import Status
from fbstjax.engine._chains import Budget
from fbstjax.gaussian.calls._evidence import Outcome, Setup, run_test, trimmed
from fbstjax.gaussian.model._arguments import Names
from fbstjax.gaussian.model._data import Reading, padded_length

ACCELERATOR_BYTES = 2**30
SCALARS = ("against", "mcse", "ess", "rhat", "standardized", "log_f_star", "log_f_hat", "status")


def slots_for(m: int, shape: tuple[int, ...], settings: Settings) -> int:
    """Small problems round m up, so that one compiled program serves four tests."""
    exact = (
        settings.exact_slots or work(*shape) > LARGE or not settings.reference.allows_unused_slots
    )
    return m if exact else -(-m // 4) * 4


def _capacity(settings: Settings) -> int:
    return max(settings.most, CAPACITY) if settings.first >= BATCHES else settings.most


def pad_rows(x: np.ndarray, dtype: str = "float64") -> np.ndarray:
    padded = np.zeros((padded_length(len(x)), x.shape[1]), dtype)
    padded[: len(x)] = x
    return padded


@cache
def _side_by_side(setup: Setup, n_devices: int) -> Callable[..., Outcome]:
    run = jax.vmap(partial(run_test, Flow(), setup), (0, 0, 0, *[None] * 5))
    if n_devices > 1:
        # Each device then runs its own loops, and waits for no other.
        split, shared = PartitionSpec("datasets"), PartitionSpec()
        mesh = Mesh(np.array(jax.local_devices()[:n_devices]), ("datasets",))
        specs = (*[split] * 3, *[shared] * 5)
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(run)


def default_chunk_size(shape: tuple[int, ...], settings: Settings, count: int = 1) -> int:
    """Datasets a call, in a batch of `count`. On an accelerator, as many as memory allows."""
    if settings.level.name == "calibrated":
        return 1
    if jax.default_backend() == "cpu":
        # Chunks gain a quarter on small data, but only if none waits for another's extra draws,
        # and only a long run repays compiling them.
        fixed = settings.first == settings.most and work(*shape) < 4096
        long = count * settings.n_chains * settings.most >= 10**6
        return jax.local_device_count() * (4 if fixed and long else 1)
    per_dataset = 8 * (64 * work(*shape) + 8 * settings.n_chains * _capacity(settings))
    return jax.local_device_count() * int(np.clip(ACCELERATOR_BYTES // per_dataset, 1, 256))


def _with_slots(below: np.ndarray | None, slots: int) -> np.ndarray | None:
    return None if below is None else np.pad(below, ((0, slots - len(below)), (0, 0)))


def _lost_in_cast(x: np.ndarray, dtype: str) -> bool:
    """Whether a narrower dtype rounds the data by a visible share of its spread."""
    if np.can_cast(x.dtype, dtype):
        return False
    with np.errstate(all="ignore"):
        return bool((np.abs(x.astype(dtype) - x).max(axis=0) > 0.01 * x.std(axis=0)).any())


def _finished(outcome: Outcome, x: np.ndarray, m: int, dtype: str) -> Outcome:
    evidence = trimmed(outcome.evidence, m)
    evidence = evidence._replace(log_f_draws=evidence.log_f_draws[:, : outcome.n_draws].copy())
    if _lost_in_cast(x, dtype):
        blank: dict[str, Any] = dict.fromkeys(SCALARS, np.dtype(dtype).type(np.nan))
        blank["status"] = np.int32(Status.PRECISION_LOSS)
        evidence = evidence._replace(**blank)
    return outcome._replace(evidence=evidence)


def run_tests(
    cases: Sequence[Case],
    m: int,
    settings: Settings,
    chunk_size: int = 1,
    reading: Reading | None = None,
    most_missing: int = 0,
) -> Iterator[Outcome]:
    """Test m against m − 1 on datasets of one shape, by the classic search."""
    shape = n, d = cases[0].x.shape
    slots, model = slots_for(m, shape, settings), Names(settings.prior_name, settings.covariance)
    setup = Setup(
        model, slots, settings.reference, settings.n_chains, _capacity(settings), most_missing
    )
    level = asymptotic_level_for(m, d, settings.alpha, settings.covariance)
    shared: Any = (
        n,
        m,
        settings.prior,
        Budget(rules.BURN_IN, settings.first, settings.most, level),
        reading,
    )
    n_devices = min(jax.local_device_count(), chunk_size)
    width = chunk_size - chunk_size % n_devices

    for start in range(0, len(cases), width):
        stop_if_cancelled()
        chunk = cases[start : start + width]
        own: list[Any] = [
            (words_of(seed), pad_rows(x, settings.dtype), _with_slots(below, slots))
            for seed, x, below, _ in chunk
        ]
        with in_float64(), np.errstate(all="ignore"):
            if width == 1:
                outcomes = [jax.device_get(run_test(Eager(1), setup, *own[0], *shared))]
            else:
                filled = own + own[-1:] * (width - len(own))
                stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
                together = jax.device_get(_side_by_side(setup, n_devices)(*stacked, *shared))
                outcomes = [jax.tree.map(itemgetter(i), together) for i in range(len(own))]
        for case, outcome in zip(chunk, outcomes, strict=True):
            yield _finished(outcome, case.x, m, settings.dtype)
