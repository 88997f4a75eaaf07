"""Stored files carry a format version, and reach the current one through a chain of migrations."""

from collections.abc import Callable, Sequence
from typing import Any

from fbstjax._errors import InputError

Migration = Callable[[dict[str, Any]], dict[str, Any]]


class UnknownFormatError(InputError):
    """The file is sound, but of another kind or of a later release."""


def upgraded(
    document: dict[str, Any], path: object, name: str, migrations: Sequence[Migration]
) -> dict[str, Any]:
    """The document in the current version. `migrations[k]` leads from version k + 1 to k + 2."""
    kind, version, current = document["format"], document.get("version"), len(migrations) + 1
    if kind != name or type(version) is not int or not 1 <= version <= current:
        raise UnknownFormatError(
            f"{path} has format {kind} version {version!r}, and this fbstjax reads {name} up to "
            f"version {current}; upgrade fbstjax"
        )
    for migrate in migrations[version - 1 :]:
        document = migrate(document)
    return document
