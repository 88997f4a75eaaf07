"""The command's own process, which starts and ends quickly. Other programs are left alone."""

import atexit
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path


def _is_command() -> bool:
    """Whether Python was started on the `fbstjax` script, or with `-m fbstjax`."""
    if sys.argv[:1] == ["-m"]:  # So it stays while the module's package is imported.
        return sys.orig_argv[-len(sys.argv)] in ("fbstjax", "-mfbstjax")
    return bool(sys.argv) and Path(sys.argv[0]).stem == "fbstjax"


IS_COMMAND = _is_command()


def skip_teardown() -> None:
    """After a success, end once the threads have. JAX takes half a second to tidy up."""

    def leave() -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(0)

    if IS_COMMAND:
        atexit.register(leave)


if IS_COMMAND:
    gc.set_threshold(100_000)  # Importing and tracing make many objects, and little garbage.
