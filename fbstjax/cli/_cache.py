"""A compilation cache for the command line. The library sets none by itself."""

import os
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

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


def _trim(folder: Path, limit: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with suppress(OSError):
        for path in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
            if (limit := limit - path.stat().st_size - 1) < 0:
                path.unlink()


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Use the cache, unless the user has set JAX's own. No fault in it stops a run."""
    folder = None if os.environ.get("JAX_COMPILATION_CACHE_DIR") else private_folder()
    limit = MAX_BYTES
    if folder is not None:
        # JAX's own eviction needs filelock, and fails on entries written without it.
        if (asked := jax.config.values["jax_compilation_cache_max_size"]) >= 0:
            limit = asked
        jax.config.update("jax_compilation_cache_max_size", -1)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", message=".*persistent compilation cache")
        yield
    faults = [str(w.message) for w in caught if "persistent compilation cache" in str(w.message)]
    for warning in caught:
        if str(warning.message) not in faults:
            print(f"fbstjax: warning: {warning.message}", file=sys.stderr)
    if folder is not None:
        # JAX never overwrites an entry, so a damaged one would slow every later run.
        _trim(folder, 0 if any("reading" in fault for fault in faults) else limit)
