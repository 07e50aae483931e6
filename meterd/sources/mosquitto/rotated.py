"""The files that rotation leaves beside a log."""

import contextlib
import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

_MODULES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SUFFIX = r"(?:\.([0-9]{1,4})|[-._][0-9][-_.T0-9]{5,})(\.[a-z0-9]{1,4})?"


@dataclass(frozen=True)
class Rotated:
    path: Path
    modified: float
    number: int | None
    """As in `mosquitto.log.2`. None if it is named by date."""
    compression: str

    def open(self) -> BinaryIO:
        """Reads as the plain text would. Use `read_some` on it."""
        if not self.compression:
            return self.path.open("rb", buffering=0)
        if self.compression not in _MODULES:
            raise OSError(f"{self.compression} is not a compression that meterd reads")
        file: BinaryIO = import_module(_MODULES[self.compression]).open(self.path, "rb")
        return file

    def first_bytes(self, size: int) -> bytes | None:
        """None if it cannot be read."""
        try:
            with self.open() as file:
                return read_some(file, size)
        except OSError:
            return None


def read_some(file: BinaryIO, size: int) -> bytes:
    try:
        return file.read(size)
    except OSError:
        raise
    except Exception as error:  # Each decompressor has errors of its own, with no common base.
        raise OSError(f"it is damaged: {error}") from error


def list_rotated(log: Path) -> list[Rotated]:
    """Oldest first. While a file is being compressed, only the plain one is listed."""
    pattern = re.compile(re.escape(log.name) + _SUFFIX)
    try:
        names = set(os.listdir(log.parent))  # noqa: PTH208
    except OSError:
        return []
    found = []
    for name in names:
        match = pattern.fullmatch(name)
        if not match or (match[2] and name.removesuffix(match[2]) in names):
            continue
        with contextlib.suppress(OSError):
            path = log.with_name(name)
            number = int(match[1]) if match[1] else None
            found.append(Rotated(path, path.stat().st_mtime, number, match[2] or ""))
    if all(file.number is not None for file in found):
        return sorted(found, key=lambda file: -(file.number or 0))
    return sorted(found, key=lambda file: (file.modified, file.path.name))
