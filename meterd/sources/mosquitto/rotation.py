"""Knows the names that a log and its older parts have, and their order.

    mosquitto.log.1  ID-json.log.2.gz  messages.0       by number, and the highest is the oldest
    mosquitto.log-20260305  0.log.20260305-120000.gz    by date

Kubernetes also begins a new file whenever it restarts a container: `0.log`, then `1.log`. They are
read as one log, since each ends before the next begins.
"""

import contextlib
import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

_DECOMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SUFFIX = (
    r"(?:\.(?P<number>[0-9]{1,4})|[-._](?P<date>[0-9][-_.T0-9]{5,}))"
    r"(?P<compression>\.[a-z0-9]{1,4})?"
)
_YEAR_FIRST = re.compile(r"20\d\d[-_.]?(?:0[1-9]|1[0-2])")
_RUN = re.compile(r"([0-9]{1,9})\.log")
_POD_FOLDER = re.compile(r"[^_]+_[^_]+_[0-9a-f-]{32,36}")


@dataclass(frozen=True)
class RotatedLog:
    """A file that rotation has left beside the log, which may be compressed."""

    path: Path
    modified: float
    number: int | None
    """As in `mosquitto.log.2`. None if it is named by date."""
    compression: str

    def open(self) -> BinaryIO:
        """Reads as the plain text would. Use `read_some` on it."""
        if not self.compression:
            return self.path.open("rb", buffering=0)
        if self.compression not in _DECOMPRESSORS:
            raise OSError(f"{self.compression} is not a compression that meterd reads")
        file: BinaryIO = import_module(_DECOMPRESSORS[self.compression]).open(self.path, "rb")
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


def current_log(path: Path) -> Path:
    """The file that is written now, where `path` is a link or belongs to a container of a pod."""
    if path.is_symlink():
        path = Path(os.path.realpath(path))
    folder = path.parent if _is_run(path) else path
    if not _POD_FOLDER.fullmatch(folder.parent.name):
        return path
    runs = (int(found[1]) for name in _names_in(folder) if (found := _RUN.match(name)))
    return folder / f"{max(runs, default=0)}.log"


def list_rotated(log: Path) -> list[RotatedLog]:
    """Oldest first. While a file is being compressed, only the plain one is listed."""
    names = _names_in(log.parent)
    if not _is_run(log):
        return _list_copies(log, names)
    runs = sorted({int(found[1]) for name in names if (found := _RUN.match(name))})
    files = []
    for run in (log.with_name(f"{run}.log") for run in runs if run <= int(log.stem)):
        files += _list_copies(run, names)
        if run != log:
            with contextlib.suppress(OSError):
                files.append(RotatedLog(run, run.stat().st_mtime, None, ""))
    return files


def _is_run(path: Path) -> bool:
    return bool(_RUN.fullmatch(path.name) and _POD_FOLDER.fullmatch(path.parent.parent.name))


def _names_in(folder: Path) -> set[str]:
    try:
        return set(os.listdir(folder))  # noqa: PTH208
    except OSError:
        return set()


def _list_copies(log: Path, names: set[str]) -> list[RotatedLog]:
    pattern = re.compile(re.escape(log.name) + _SUFFIX)
    files, dates = [], {}
    for name in names:
        match = pattern.fullmatch(name)
        if not match or (match["compression"] and name.removesuffix(match["compression"]) in names):
            continue
        with contextlib.suppress(OSError):
            path = log.with_name(name)
            number = int(match["number"]) if match["number"] else None
            files.append(RotatedLog(path, path.stat().st_mtime, number, match["compression"] or ""))
            dates[path] = match["date"] or ""
    if all(file.number is not None for file in files):
        return sorted(files, key=lambda file: -(file.number or 0))
    # The name is the better guide, because Kubernetes gives a file a new time as it compresses it.
    if all(map(_YEAR_FIRST.match, dates.values())):
        return sorted(files, key=lambda file: re.sub(r"\D", "", dates[file.path]))
    return sorted(files, key=lambda file: (file.modified, file.path.name))
