"""Traced programs, kept between runs by `jax.export`.

JAX's own cache saves compiling, but still traces and lowers each program to find its entry. For a
small dataset that takes longer than the analysis. These files save that work, and hold no machine
code: they lead JAX to the executable in its own cache.
"""

import hashlib
import json
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax

from fbstjax._files import atomic_write
from fbstjax.core._sources import source_digest
from fbstjax.core._trees import describe, rebuild

SUFFIX = ".program"
_TRACED_PACKAGES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_IDLE_SETTINGS = re.compile(r"_cache|_log_|_logging_|_pprint_")
"""These change no program. Every other setting is in the key, also those of later releases."""

folder: Path | None = None


def store_programs_in(chosen: Path | None) -> None:
    """A stored program is run, so only this user may be able to write to the folder."""
    global folder
    folder = chosen


def is_storable(function: Callable[..., Any]) -> bool:
    """Whether the package's source and the function's name say all that it does, on one CPU."""
    return (
        (jax.default_backend(), jax.device_count()) == ("cpu", 1)
        and isinstance(function, FunctionType)
        and function.__module__.partition(".")[0] == "fbstjax"
        and function.__qualname__.isidentifier()
        and function.__closure__ is None
    )


@cache
def _versions() -> tuple[str, ...]:
    return platform.python_version(), *map(version, _TRACED_PACKAGES)


def _path(function: Callable[..., Any], signature: object) -> Path | None:
    """Named after all that tracing depends on, or None if that is not known."""
    source, described = source_digest(), repr(signature)
    if not (folder and source and jax.sharding.get_abstract_mesh().empty):
        return None
    if " at 0x" in described:  # An address says nothing in another process.
        return None
    settings = sorted(s for s in jax.config.values.items() if not _IDLE_SETTINGS.search(s[0]))
    facts = source, _versions(), settings, function.__module__, function.__name__, described
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()
    return folder / f"fbstjax-{function.__name__}-{digest}{SUFFIX}"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, stored[32:]):
            return stored[32:]
    return None


def _export(function: Callable[..., Any], leaves: list[Any]) -> bytes:
    """A line that describes the output, then the program. Flat, it needs no types registered."""
    described = []

    def flat(*leaves: Any) -> list[Any]:
        output = function(*leaves)
        described.append(describe(output))
        return jax.tree.leaves(output)

    shapes = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
        for kind in map(jax.typeof, leaves)
    ]
    exported = jax.export.export(jax.jit(flat))(*shapes)
    return json.dumps(described[-1]).encode() + b"\n" + exported.serialize()


def call(function: Callable[..., Any], static: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
    """Within a trace, `function(*arguments)` by its stored program, which is made if need be."""
    fixed = {i % len(arguments): arguments[i] for i in static if i < len(arguments)}
    leaves, tree = jax.tree.flatten([None if i in fixed else a for i, a in enumerate(arguments)])
    kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, leaves)]
    # The package's source says nothing of a class that the user wrote.
    own = all(type(a).__module__.startswith("fbstjax.") for a in fixed.values() if is_dataclass(a))
    path = _path(function, (fixed, tree, kinds)) if own else None
    if path is None:
        return function(*arguments)

    def of_leaves(*leaves: Any) -> Any:
        return function(*(fixed.get(i, a) for i, a in enumerate(jax.tree.unflatten(tree, leaves))))

    payload = _read(path)
    if payload is None:
        payload = _export(of_leaves, leaves)
        with suppress(OSError), atomic_write(path) as file:
            file.write(_checksum(path, payload) + payload)
    # The first run too goes by the stored form, so that later ones find its executable.
    output, _, serialized = payload.partition(b"\n")
    results = jax.export.deserialize(bytearray(serialized)).call(*leaves)
    return rebuild(json.loads(output), iter(results))
