"""Runs the pure test from Python: on one dataset, or on several as vmapped, sharded lanes."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fbstjax.analysis.run._seeds import words_of
from fbstjax.analysis.run._settings import Settings, level_for, slots_for, work
from fbstjax.mixture.fbst._evidence import BURN_IN, Outcome, run_test, trimmed
from fbstjax.mixture.fbst._integrate import Budget
from fbstjax.mixture.fbst._reference import Reference
from fbstjax.mixture.model._data import padded_length, prepare
from fbstjax.mixture.model._priors import base_prior
from fbstjax.mixture.model._types import Prior
from fbstjax.mixture.search._multistart import Modes
from fbstjax.mixture.search._path import add_component, fit_path

ACCELERATOR_BYTES = 2**30


class _Program(NamedTuple):
    """What picks the compiled code."""

    prior_name: str
    slots: int
    reference: Reference
    n_chains: int
    capacity: int


class _Lane(NamedTuple):
    """What differs between datasets."""

    words: np.ndarray
    x: np.ndarray
    below: Modes | None


def pad_rows(x: np.ndarray, dtype: str = "float64") -> np.ndarray:
    padded = np.zeros((padded_length(len(x)), x.shape[1]), dtype)
    padded[: len(x)] = x
    return padded


def _test(
    program: _Program, lane: _Lane, n: int, m: int, custom: Prior | None, budget: Budget
) -> Outcome:
    key, data = jnp.asarray(lane.words), prepare(lane.x, n)
    base = base_prior(custom or program.prior_name, data, program.slots)
    adaptive = program.prior_name == "adaptive"
    if lane.below is None:
        fits = fit_path(key, data, base, m, adaptive)
    else:
        fits = add_component(key, data, base, lane.below, adaptive)
    return run_test(key, data, fits, budget, program.reference, program.n_chains, program.capacity)


@cache
def _side_by_side(program: _Program, n_devices: int) -> Any:
    lanes = jax.vmap(partial(_test, program), (0, None, None, None, None))
    if n_devices > 1:
        # Each device then runs its own loops, and waits for no other.
        split, shared = PartitionSpec("datasets"), PartitionSpec()
        mesh = Mesh(np.array(jax.local_devices()[:n_devices]), ("datasets",))
        lanes = jax.shard_map(
            lanes, mesh=mesh, in_specs=(split, *[shared] * 4), out_specs=split, check_vma=False
        )
    return jax.jit(lanes)


def default_chunk_size(shape: tuple[int, ...], settings: Settings, count: int = 1) -> int:
    """Lanes for a batch of `count` datasets. On an accelerator, as many as memory allows."""
    if jax.default_backend() == "cpu":
        # Lanes gain a quarter on small data, but only if none waits for another's extra draws,
        # and only a long run repays compiling them.
        fixed = settings.first == settings.most and work(*shape) < 4096
        long = count * settings.n_chains * settings.most >= 10**6
        return jax.local_device_count() * (4 if fixed and long else 1)
    per_lane = 8 * (64 * work(*shape) + 8 * settings.n_chains * settings.capacity)
    return jax.local_device_count() * int(np.clip(ACCELERATOR_BYTES // per_lane, 1, 256))


def _with_slots(modes: Modes | None, slots: int) -> Modes | None:
    if modes is None:
        return None
    extra = ((0, 0), (0, slots - modes.copies.shape[1]))
    wider: Any = np.pad(modes.statistics, (*extra, (0, 0))), np.pad(modes.copies, extra)
    return modes._replace(statistics=wider[0], copies=wider[1])


def run_tests(
    seeds: Sequence[int],
    xs: Sequence[np.ndarray],
    below: Sequence[Modes | None],
    m: int,
    settings: Settings,
    chunk_size: int = 1,
) -> Iterator[Outcome]:
    """Test m against m − 1 on datasets of one shape, from the `modes` of their last test if any."""
    shape = n, d = xs[0].shape
    slots = slots_for(m, shape, settings)
    program = _Program(
        settings.prior_name, slots, settings.reference, settings.n_chains, settings.capacity
    )
    budget = Budget(BURN_IN, settings.first, settings.most, level_for(m, d, settings.alpha))
    n_devices = min(jax.local_device_count(), chunk_size)
    width = chunk_size - chunk_size % n_devices

    for start in range(0, len(xs), width):
        lanes = [
            _Lane(words_of(seeds[i]), pad_rows(xs[i], settings.dtype), _with_slots(below[i], slots))
            for i in range(start, min(start + width, len(xs)))
        ]
        with jax.enable_x64(True):
            if width == 1:
                outcomes = [jax.device_get(_test(program, lanes[0], n, m, settings.prior, budget))]
            else:
                filled = lanes + lanes[-1:] * (width - len(lanes))
                stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
                run = _side_by_side(program, n_devices)
                together = jax.device_get(run(stacked, n, m, settings.prior, budget))
                outcomes = [jax.tree.map(itemgetter(i), together) for i in range(len(lanes))]
        for outcome in outcomes:
            yield outcome._replace(evidence=trimmed(outcome.evidence, m))
