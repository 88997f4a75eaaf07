"""A study folder: a manifest of the settings, and one file for each finished part."""

import io
import json
import os
import struct
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fbstjax._errors import InputError
from fbstjax._files import UNFINISHED, atomic_write
from fbstjax._formats import UnknownFormatError, upgraded

FORMAT = "fbstjax.study"
VERSION = 4

Part = dict[str, np.ndarray]


def _record_the_procedure(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one level and one structure, and did not name them."""
    classic = {"critical": "asymptotic", "covariance": "full", "n_replicates": 0}
    rounding = {"rounding": [None] * manifest["settings"]["shape"][2]}
    return manifest | {"settings": classic | rounding | manifest["settings"]}


def _record_the_shape(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 2 had only normal components on a linear scale, and looked one test ahead."""
    plain = {"scale": ["linear"] * manifest["settings"]["shape"][2], "tails": "normal"}
    return manifest | {"settings": plain | {"look_ahead": 1} | manifest["settings"]}


def _record_the_columns(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 3 fitted every column. Its parts count no groups."""
    return manifest | {"settings": {"reduce": False} | manifest["settings"]}


_MIGRATIONS = [_record_the_procedure, _record_the_shape, _record_the_columns]


def first_version(folder: str | os.PathLike[str] | None) -> int:
    """The oldest version of the folder, or of a study within it."""
    versions = [VERSION]
    for pattern in () if folder is None else ("study.json", "*/study.json"):
        for path in Path(folder or "").glob(pattern):
            with suppress(OSError, ValueError, KeyError, TypeError):
                versions.append(int(json.loads(path.read_bytes())["version"]))
    return min(versions)


class Checkpoint:
    """Opens the folder for these settings, or creates it. A folder for others is refused."""

    def __init__(
        self, folder: str | os.PathLike[str], settings: dict[str, Any], part_size: int
    ) -> None:
        self.folder = Path(folder)
        if self.folder.is_file():
            raise InputError(f"the checkpoint {self.folder} is a file, not a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "study.json"
        if not path.exists():
            if any(entry.suffix != UNFINISHED for entry in self.folder.iterdir()):
                raise InputError(f"{self.folder} holds other files; give a study an empty folder")
            manifest = {"format": FORMAT, "version": VERSION, "part_size": part_size}
            with atomic_write(path) as file:
                file.write(json.dumps({**manifest, "settings": settings}, indent=1).encode())
        self.part_size = self._check(path, json.loads(json.dumps(settings)))

    def _check(self, path: Path, settings: dict[str, Any]) -> int:
        try:
            manifest = json.loads(path.read_bytes())
            manifest = upgraded(manifest, path, FORMAT, _MIGRATIONS)
            stored, part_size = dict(manifest["settings"]), int(manifest["part_size"])
        except UnknownFormatError:
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not an fbstjax study") from error
        if differing := [name for name in settings if stored.get(name) != settings[name]]:
            raise InputError(
                f"{self.folder} holds a study with different {', '.join(differing)}; "
                "use the same arguments, or another folder"
            )
        return part_size

    def _path(self, start: int) -> Path:
        return self.folder / f"part-{start:010d}.npz"

    def read(self, start: int) -> Part | None:
        """The part that begins at this dataset, or None if it is missing or damaged."""
        try:
            content = self._path(start).read_bytes()
        except FileNotFoundError:
            return None
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                # A member is checked against its CRC only when it is read to the end.
                members = {member.filename: archive.read(member) for member in archive.infolist()}
            # The list of members has no checksum, and damage can hide its last entries.
            (listed,) = struct.unpack("<H", content[-12:-10])
            part = {
                name.removesuffix(".npy"): np.load(io.BytesIO(member), allow_pickle=False)
                for name, member in members.items()
            }
        except MemoryError:
            raise
        except Exception:  # A flipped bit can raise nearly anything, in zipfile or in NumPy.
            return None
        # Release 0.1.0 passed this option to NumPy 2.0, which stored it as an array.
        part.pop("allow_pickle", None)
        return part if len(members) == listed and "status" in part else None

    def write(self, start: int, part: Part) -> None:
        arrays: dict[str, Any] = part
        with atomic_write(self._path(start)) as file:
            np.savez(file, **arrays)
