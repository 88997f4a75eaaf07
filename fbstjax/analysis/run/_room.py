"""Keeps a long process from running out of memory maps, which would abort it.

Each compiled kernel holds a few, so about twenty widths of data use up what Linux allows.
"""

import time
from contextlib import suppress
from pathlib import Path

import jax

RESERVE = 20_000
"""Maps that one analysis may need."""
PAUSE = 2.0
"""Seconds between counts, each of which can take as long as a small analysis."""

_next_count = 0.0


def make_room() -> None:
    """Drop JAX's compiled programs if few maps are left. They compile again when needed."""
    global _next_count
    if (now := time.monotonic()) < _next_count:
        return
    _next_count = now + PAUSE
    with suppress(OSError, ValueError):  # Other systems have no such limit.
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        if used > int(Path("/proc/sys/vm/max_map_count").read_text()) - RESERVE:
            jax.clear_caches()
