"""The JAX settings under which eager work runs, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

WITHOUT_FLOAT64 = ("metal", "mps")


def _platform() -> str:
    chosen = jax.default_device.value
    return str(getattr(chosen, "platform", chosen) or jax.default_backend()).lower()


@contextmanager
def in_float64() -> Iterator[None]:
    """64-bit mode, outside any mesh, and on the CPU if the default device has no float64."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if _platform() in WITHOUT_FLOAT64:
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        yield
