"""What the library raises and warns with."""

import importlib
import numbers
import warnings
from types import ModuleType
from typing import Any, TypeVar

Result = TypeVar("Result", bound=Any)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause."""


class NumericalError(InputError):
    """The data passed the checks, but this prior or precision gives no sound result on it."""


class FBSTWarning(UserWarning):
    """A result stands, with a caveat. The same text is in the result's `warnings`."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency. The message says how to install it."""


def warn_all(result: Result) -> Result:
    """Issue a result's warnings at the user's call of the public function that calls this."""
    for text in result.warnings:
        warnings.warn(text, FBSTWarning, stacklevel=3)
    return result


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the '{extra}' extra. "
            f'In a clone of fbstjax, run: pip install ".[{extra}]"'
        ) from error


def check_sizes(**sizes: tuple[object, int]) -> None:
    """Refuse any `name=(value, least)` whose value is not a plain integer of at least `least`."""
    for name, (value, least) in sizes.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
