"""The command's own process, which starts and ends quickly. Other programs are left alone."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def _is_command() -> bool:
    """Whether Python was started on the `fbstjax` script, or with `-m fbstjax`."""
    if sys.argv[:1] == ["-m"]:  # So it stays while the module's package is imported.
        return sys.orig_argv[-len(sys.argv)] in ("fbstjax", "-mfbstjax")
    return bool(sys.argv) and Path(sys.argv[0]).stem == "fbstjax"


IS_COMMAND = _is_command()


def without_teardown(run: Callable[[], int]) -> int:
    """If it succeeds, the command skips the half second that JAX takes to tidy up.

    Exit handlers run last first, so those that `run` brings are still heard.
    """
    code = None

    def leave() -> None:
        if code == 0:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(0)

    if IS_COMMAND:
        atexit.register(leave)
    code = run()
    return code


if IS_COMMAND:
    gc.set_threshold(100_000)  # Importing and tracing make many objects, and little garbage.
