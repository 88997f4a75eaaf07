"""What the library raises and warns with."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause."""


class FBSTWarning(UserWarning):
    """A result stands, with a caveat. The same text is in the result's `warnings`."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency. The message says how to install it."""


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the '{extra}' extra. "
            f'In a clone of fbstjax, run: pip install ".[{extra}]"'
        ) from error
