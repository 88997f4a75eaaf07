"""A digest of the package's source as it was imported."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def _stamps() -> dict[Path, tuple[int, int, int]]:
    try:
        # An editor's lock files and backups are not modules.
        paths = sorted(path for path in _PACKAGE.rglob("*.py") if path.stem.isidentifier())
        details = {path: path.stat() for path in paths}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in details.items()}


_AT_IMPORT = _stamps()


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
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None
