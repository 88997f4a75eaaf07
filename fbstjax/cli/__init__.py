"""The `fbstjax` command."""

from collections.abc import Sequence

from fbstjax._interrupts import insistent
from fbstjax._process import without_teardown
from fbstjax.cli import _commands

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for a mistake in the input or the arguments, or 130."""
    with insistent():
        return without_teardown(lambda: _commands.main(argv))
