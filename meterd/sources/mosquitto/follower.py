"""Reads a log from where it left off, through every kind of rotation, each line once.

A file is known by its first bytes, because its name changes, its inode is reused, and a copy or a
compressed copy is as good as the file itself.
"""

import hashlib
import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from meterd.sources.mosquitto.rotated import Rotated, list_rotated, read_some

_BLOCK = 1 << 18
_HEAD = 2048
_TAIL = 128


@dataclass(frozen=True)
class Gap:
    """Part of the log is lost. If `brief`, it is at most what was written since the last read."""

    reason: str
    brief: bool = False


class Follower:
    """`read` returns whole lines, a `Gap`, or None at the end of the log. It never takes long."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._is_plain = True
        self._at_end = False
        self._skipping = 0
        self._partial = b""
        # The place: which file, how far into it, and when that file was last written.
        self._head_size = 0
        self._head_digest = ""
        self._offset = 0
        self._tail = b""
        self._modified = 0.0
        self.is_missing = False
        """Nothing has the log's name, though the broker may still write to the open file."""

    def state(self) -> dict[str, Any]:
        return {
            "head_size": self._head_size,
            "head_digest": self._head_digest,
            "offset": self._offset,
            "tail": self._tail.hex(),
            "modified": self._modified,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._head_size, self._head_digest = state["head_size"], state["head_digest"]
        self._offset, self._tail = state["offset"], bytes.fromhex(state["tail"])
        self._modified = state["modified"]

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._partial, self._skipping = None, b"", 0

    def read(self) -> bytes | Gap | None:
        """Raises OSError while the log cannot be read; it is then safe to try again."""
        if self._file is None:
            return self._find_place()
        if not self._is_plain:
            return self._read_compressed(self._file)
        # Look before reading: once the new file has a line, the old one gets no more.
        status = os.fstat(self._file.fileno())
        is_replaced = self._is_replaced(status)
        data = os.pread(
            self._file.fileno(), _BLOCK + len(self._tail), self._offset - len(self._tail)
        )
        if not data.startswith(self._tail):
            if is_replaced:  # A copy, made a moment before the last lines that we read.
                return self._open_next()
            self.close()
            return self._find_place()
        self._modified = status.st_mtime
        if lines := self._take_lines(data[len(self._tail) :]):
            self._at_end = False
            return lines
        self._at_end = True
        return self._open_next() if is_replaced else None

    def _is_replaced(self, ours: os.stat_result) -> bool:
        try:
            named = self._path.stat()
        except FileNotFoundError:
            self.is_missing = True
            return bool(self._later_files())
        self.is_missing = False
        if os.path.samestat(named, ours):
            return False
        return named.st_size > 0 or bool(self._later_files())

    def _read_compressed(self, file: BinaryIO) -> bytes | Gap | None:
        try:
            if self._skipping:
                skipped = len(read_some(file, min(self._skipping, 4 * _BLOCK)))
                self._skipping = self._skipping - skipped if skipped else 0
                return b""
            data = read_some(file, _BLOCK)
        except OSError as error:
            self.close()
            self._leave_file()
            return Gap(f"a rotated log cannot be read: {error}")
        if not data:
            self.is_missing = not self._path.exists()
            is_replaced = self._later_files() or self._path.stat().st_size
            return self._open_next() if is_replaced else None
        data = self._partial + data
        lines = self._take_lines(data)
        self._partial = data[len(lines) :]
        return lines

    def _take_lines(self, data: bytes) -> bytes:
        # A block without a line's end is no log, but must not stop us for ever.
        lines = data[: data.rfind(b"\n") + 1] or (data if len(data) >= _BLOCK else b"")
        if lines and self._head_size < _HEAD and self._offset == self._head_size:
            start = self._read_head() if self._offset else b""
            head = (start + lines)[:_HEAD]
            if len(start) == self._offset:
                self._head_size, self._head_digest = len(head), _digest(head)
        self._offset += len(lines)
        self._tail = (self._tail + lines[-_TAIL:])[-_TAIL:]
        return lines

    def _read_head(self) -> bytes:
        if self._file and self._is_plain:
            return os.pread(self._file.fileno(), self._head_size, 0)
        return b""

    def _find_place(self) -> bytes | Gap | None:
        """Opens the file in which we stopped, wherever it is now."""
        if not self._head_size:
            return self._open_next()
        rotated = list_rotated(self._path)
        try:
            file = self._open_log()
        except FileNotFoundError:
            if not rotated:
                raise
        else:
            if self._is_ours(file) and self._has_tail(file):
                self._file, self._is_plain = file, True
                return b""
            file.close()
        if ours := self._ours_among(rotated):
            self._use(ours)
            self._skipping = self._offset if ours.compression else 0
            return b""
        self._leave_file()
        brief, self._at_end = self._at_end, False
        return Gap("the log no longer reaches back to where meterd left off", brief)

    def _open_next(self) -> bytes | Gap | None:
        """Moves on to the file that follows ours."""
        rotated = list_rotated(self._path)
        ours = self._ours_among(rotated)
        if not (later := self._later_files()):
            file = self._open_log()
            self._start_file()
            self._file, self._is_plain = file, True
            return b""
        following = later[0]
        self._start_file()
        try:
            self._use(following)
        except FileNotFoundError:  # Rotated again this instant.
            return b""
        except OSError as error:
            self._modified = following.modified
            return Gap(f"{following.path} cannot be read: {error.strerror or error}")
        if ours and ours.number and following.number and ours.number - following.number > 1:
            return Gap(f"the rotated log that follows {ours.path} is missing")
        return b""

    def _later_files(self) -> list[Rotated]:
        rotated = list_rotated(self._path)
        if ours := self._ours_among(rotated):
            return [file for file in rotated[rotated.index(ours) + 1 :] if not self._is_empty(file)]
        later = (file for file in rotated if file.modified > self._modified)
        return [file for file in later if not self._is_empty(file)]

    def _is_empty(self, rotated: Rotated) -> bool:
        return _first_bytes(rotated, 1) == b""

    def _ours_among(self, rotated: list[Rotated]) -> Rotated | None:
        if self._head_size:
            for file in reversed(rotated):
                if _digest(_first_bytes(file, self._head_size) or b"") == self._head_digest:
                    return file
        return None

    def _is_ours(self, file: BinaryIO) -> bool:
        return _digest(os.pread(file.fileno(), self._head_size, 0)) == self._head_digest

    def _has_tail(self, file: BinaryIO) -> bool:
        size = len(self._tail)
        return os.pread(file.fileno(), size, self._offset - size) == self._tail

    def _open_log(self) -> BinaryIO:
        # To open a pipe would block, and to read it would take lines from its real reader.
        if not stat.S_ISREG(self._path.stat().st_mode):
            raise OSError("it is not a regular file")
        self.is_missing = False
        return self._path.open("rb", buffering=0)

    def _use(self, rotated: Rotated) -> None:
        self._file, self._is_plain = rotated.open(), not rotated.compression
        self._modified = rotated.modified

    def _start_file(self) -> None:
        self.close()
        self._leave_file()

    def _leave_file(self) -> None:
        self._head_size, self._head_digest, self._offset, self._tail = 0, "", 0, b""


def _first_bytes(rotated: Rotated, size: int) -> bytes | None:
    try:
        with rotated.open() as file:
            return read_some(file, size)
    except OSError:
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
