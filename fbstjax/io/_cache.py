"""Compiled programs, kept between runs. The command turns this on; the library never does."""

import os
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from fbstjax.core._exports import SUFFIX, store_programs_in

MAX_BYTES = 2**28


def _default_folder() -> Path:
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(home or Path.home() / ".cache") / "fbstjax"


def private_folder() -> Path | None:
    """The cache's folder, or None if there can be none that only this user may write to."""
    chosen = os.environ.get("FBSTJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        folder = Path(chosen or _default_folder()) / "compiled"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        details = folder.lstat()
    except (OSError, RuntimeError):
        return None
    # Whoever can write to the cache can run code as this user.
    if sys.platform != "win32" and (details.st_uid != os.getuid() or details.st_mode & 0o077):
        return None
    return folder if stat.S_ISDIR(details.st_mode) else None


def trim(folder: Path, limit: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with suppress(OSError):
        entries = [*folder.glob("*-cache"), *folder.glob(f"*{SUFFIX}")]
        for path in sorted(entries, key=lambda path: -path.stat().st_mtime):
            if (limit := limit - path.stat().st_size - 1) < 0:
                path.unlink()


def size_limit() -> int:
    asked = jax.config.values["jax_compilation_cache_max_size"]
    return asked if asked >= 0 else MAX_BYTES


def turn_on() -> Path | None:
    folder = None if os.environ.get("JAX_COMPILATION_CACHE_DIR") else private_folder()
    store_programs_in(folder)
    if folder is not None:
        # JAX's own eviction needs filelock, and fails on entries written without it.
        jax.config.update("jax_compilation_cache_max_size", -1)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX decides at its first compilation whether it has one.
    return folder


def enable_cache() -> Path | None:
    """Keep compiled programs between runs, in the command's cache. Returns its folder.

    This sets JAX's persistent compilation cache for the whole process. It does nothing, and returns
    None, if JAX_COMPILATION_CACHE_DIR is set, FBSTJAX_CACHE_DIR is empty, or no folder is private.
    """
    limit, folder = size_limit(), turn_on()
    if folder is not None:
        trim(folder, limit)
        # JAX warns of a damaged entry or a full disk, which a strict filter would make an error.
        warnings.filterwarnings("default", "Error (reading|writing) persistent compilation cache")
    return folder
