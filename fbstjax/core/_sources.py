"""A digest of the package's source as it was imported."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def _stamps(paths: Iterable[Path]) -> dict[Path, tuple[int, int, int]]:
    try:
        details = {path: path.stat() for path in sorted(paths, key=str)}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in details.items()}


# An editor's lock files and backups are not modules.
_AT_IMPORT = _stamps(path for path in _PACKAGE.rglob("*.py") if path.stem.isidentifier())


@cache
def _digest() -> str:
    digest = hashlib.sha256()
    for path in _AT_IMPORT:
        digest.update(path.relative_to(_PACKAGE).as_posix().encode())
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def source_digest() -> str | None:
    """None once a file has changed: the process may then hold the old code, the new, or both."""
    digest = _digest()
    return digest if _AT_IMPORT and _stamps(_AT_IMPORT) == _AT_IMPORT else None
