"""The `fbstjax` command."""

from fbstjax.cli._commands import main

__all__ = ["main"]
