"""A file's bytes, unpacked if they are compressed, and what kind of file they are."""

import importlib
import io
import os
import re
import sys
from pathlib import Path
from typing import IO, Any

from fbstjax._errors import InputError
from fbstjax.io.reading._limits import CHUNK_BYTES, MAX_LINE_BYTES, LineLimits

MAX_BYTES = 10**9

_PACKED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ"}
_KINDS = {
    "npy": rb"\x93NUMPY",
    "xlsx": rb"PK\x03\x04",
    "Parquet": rb"PAR1[\x15\x00]",
    "SPSS": rb"\$FL[23]@\(#\)",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"%PDF": "a PDF; save the table as xlsx or CSV",
}


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MAX_BYTES / 1e9:g} GB; pass an array"
        )


def _is_text(head: bytes) -> bool:
    return kind_of(head) == "text" and not any(re.match(m, head) for m in _PACKED.values())


def _drain(file: IO[Any]) -> bytes:
    """Limits are checked on the way, since a small file can unpack to a gigabyte."""
    content, lines, head = io.BytesIO(), LineLimits(), b""
    while chunk := file.read(CHUNK_BYTES):
        content.write(chunk := chunk.encode() if isinstance(chunk, str) else chunk)
        _check_size(content.tell())
        if _is_text(head := head + chunk[: 16 - len(head)]):
            lines.add(chunk)
    return content.getvalue()


def _read_whole(file: IO[bytes], size: int) -> bytes:
    """Read at once, a file is not copied as it grows."""
    if size > MAX_LINE_BYTES:
        lines, is_text = LineLimits(), _is_text(file.read(16))
        file.seek(0)
        while is_text and (chunk := file.read(CHUNK_BYTES)):
            lines.add(chunk)
        file.seek(0)
    return file.read(size)


def _stored(source: str | os.PathLike[str] | IO[Any]) -> bytes:
    if isinstance(source, str | os.PathLike) and source != "-":
        try:
            _check_size(size := Path(source).stat().st_size)
            with open(source, "rb") as opened:
                return _read_whole(opened, size) if size and opened.seekable() else _drain(opened)
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror}") from error
    file = sys.stdin.buffer if isinstance(source, str) else source
    if not hasattr(file, "read"):
        raise InputError(
            f"source must be a path, '-' or an open file, not a {type(source).__name__}"
        )
    return _drain(file)


def read_bytes(source: str | os.PathLike[str] | IO[Any]) -> bytes:
    raw = _stored(source)
    for module, magic in _PACKED.items():
        if re.match(magic, raw):
            try:
                with importlib.import_module(module).open(io.BytesIO(raw)) as file:
                    return _drain(file)
            except (InputError, MemoryError):
                raise
            except Exception as error:  # Each module has errors of its own.
                raise InputError(f"the {module} file is damaged or incomplete: {error}") from error
    return raw


def kind_of(raw: bytes) -> str:
    """A key of `_KINDS`, or "text"."""
    for magic, what in _UNSUPPORTED.items():
        if raw.startswith(magic):
            raise InputError(f"the file is {what}")
    return next((kind for kind, magic in _KINDS.items() if re.match(magic, raw)), "text")
