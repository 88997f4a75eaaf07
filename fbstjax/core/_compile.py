"""Jitted parts that compile quickly, and that need no tracing once the cache holds them."""

import threading
from collections.abc import Callable, Sequence
from functools import cache, partial, update_wrapper
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from fbstjax.core import _exports

QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
"""These halve the compiler's time. The programs run faster too, given `roomy_dot`."""

LIGHT_OPTIONS = {"xla_backend_optimization_level": 0}
"""This halves it again, for a program whose own time hardly counts."""

_lock = threading.Lock()

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def _probe() -> None:
    pass


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it can only be asked by compiling."""
    try:
        jax.jit(_probe, compiler_options={option: value}).lower().compile()
    except Exception:
        return False
    return True


def _known_options(light: bool) -> dict[str, Any]:
    # With several devices the generator takes another form, on which those options spend minutes.
    wanted: dict[str, Any] = dict(QUICK_OPTIONS if jax.device_count() == 1 else {})
    wanted |= LIGHT_OPTIONS if light and jax.default_backend() == "cpu" else {}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


class Program:
    """`jax.jit` for positional arguments, with the quick options and the cache when it is eager.

    The jitted callables do all the dispatch. So JAX decides what a signature is, and compiles each
    once, however many threads ask for it.
    """

    def __init__(
        self, function: Callable[..., Any], static_argnums: Sequence[int], light: bool
    ) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._static, self._light = function, tuple(static_argnums), light
        self._jit = partial(jax.jit, static_argnums=self._static)
        self._nested = self._jit(function)  # Only an outermost jit may have compiler options.
        self._direct: Any = None
        self._stored: Any = None

    def _prepare(self) -> None:
        """Left to the first call, since importing must not start a backend."""

        def stored(*arguments: Any) -> Any:
            if get_opaque_trace_state() == _EAGER:  # As under `disable_jit` or `debug_nans`.
                return self._function(*arguments)
            return _exports.call(self._function, self._static, arguments)

        stored.__name__ = stored.__qualname__ = getattr(self._function, "__name__", "program")
        with _lock:
            if self._direct is None:
                jit = partial(self._jit, compiler_options=_known_options(self._light))
                if _exports.is_storable(self._function):
                    # An export commits its outputs to the device. Unless all inputs count as
                    # committed, each mixture of those and of NumPy arrays would compile anew.
                    device = jax.sharding.make_single_device_sharding(jax.devices()[0])
                    self._stored = jit(stored, in_shardings=device)
                self._direct = jit(self._function)

    def __call__(self, *arguments: Any) -> Any:
        if get_opaque_trace_state() != _EAGER:
            return self._nested(*arguments)
        if self._direct is None:
            self._prepare()
        stored = self._stored
        if stored is None or _exports.folder is None:
            return self._direct(*arguments)
        try:
            return stored(*arguments)
        except Exception:
            pass
        # A fault of the function's own is raised again here. Any other was the cache's.
        result = self._direct(*arguments)
        self._stored = None
        return result


def program(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = (), light: bool = False
) -> Program:
    """Jit a function of pytrees. Static arguments must be hashable, and have a stable repr.

    The cache holds only what `def` defines at the top of one of this package's modules: the value
    of a closure is not in the source.
    """
    return Program(
        function, [static_argnums] if isinstance(static_argnums, int) else static_argnums, light
    )


light_program = partial(program, light=True)
