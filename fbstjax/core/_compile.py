"""Jitted parts that only eager code calls, and that can be stored whole between runs.

JAX's own cache saves compiling, but still traces and lowers each program to find its entry. For a
small dataset that takes longer than the analysis.
"""

import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from fbstjax._files import atomic_write
from fbstjax._version import __version__

QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
"""These halve the compiler's time. The programs run faster too, given `roomy_dot`."""

_folder: Path | None = None


def store_programs_in(folder: Path | None) -> None:
    """Loading a program runs its code, so only this user may be able to write to the folder."""
    global _folder
    _folder = folder


@cache
def _fingerprint() -> str:
    """Everything but the arguments that a compiled program depends on."""
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("core/*.py"), *package.glob("mixture/**/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = __version__, jax.__version__, jaxlib.__version__, platform.python_version()
    return repr((digest.hexdigest(), versions, processor, os.environ.get("XLA_FLAGS")))


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    stored = path.read_bytes()
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        raise ValueError("damaged")
    return deserialize_and_load(*pickle.loads(stored[32:]))


def _save(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    payload = pickle.dumps(serialize(compiled))
    with atomic_write(path) as file:
        file.write(hashlib.sha256(payload).digest() + payload)


class _Storable:
    """`jax.jit` for a function of arrays alone. It cannot be called under a transformation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._options: dict[str, Any] | None = QUICK_OPTIONS
        self._jitted = jax.jit(function, compiler_options=self._options)
        self._loaded: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        try:
            storing = _folder and jax.default_backend() == "cpu" and jax.device_count() == 1
            return (self._stored(arguments) if storing else self._jitted)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in self._options or ()):
                raise
            # Another release of XLA need not know these options.
            self._jitted, self._options = jax.jit(self._function), None
            return self(*arguments)

    def _compiled_afresh(self, arguments: tuple[Any, ...]) -> Any:
        """A new name avoids JAX's own cache, whose programs lose their code if stored again."""

        def renamed(*arguments: Any) -> Any:
            return self._function(*arguments)

        renamed.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"
        return jax.jit(renamed, compiler_options=self._options).lower(*arguments).compile()

    def _stored(self, arguments: tuple[Any, ...]) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        with self._lock:
            if key not in self._loaded:
                assert _folder is not None
                facts = repr((_fingerprint(), self._options, str(tree), key[1]))
                digest = hashlib.sha256(facts.encode()).hexdigest()
                path = _folder / f"fbstjax-{self._function.__name__}-{digest}.program"
                try:
                    self._loaded[key] = _load(path)
                except Exception:  # Missing, damaged or foreign: no fault here may stop a run.
                    self._loaded[key] = self._compiled_afresh(arguments)
                    with suppress(Exception):
                        _save(path, self._loaded[key])
            return self._loaded[key]


def program(function: Callable[..., Any]) -> _Storable:
    return _Storable(function)
