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
    def __init__(self, path: Path) -> None:
        self.is_at_end = False
        """The last read reached the end of what the broker has written."""
        self.is_missing = False
        """Nothing has the log's name, though the broker may still write to the open file."""
        self._path = path
        self._file: BinaryIO | None = None
        self._is_compressed = False
        self._skipping = 0
        self._partial = b""
        # The place: which file, how far into it, and when that file was last written.
        self._head_size = 0
        self._head_digest = ""
        self._offset = 0
        self._tail = b""
        self._modified = 0.0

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

    def open_log(self) -> BinaryIO:
        # To open a pipe would block, and to read it would take lines from its real reader.
        if not stat.S_ISREG(self._path.stat().st_mode):
            raise OSError("it is not a regular file")
        return self._path.open("rb", buffering=0)

    def skip_to_last_block(self) -> None:
        self._file = self.open_log()
        start = max(0, os.fstat(self._file.fileno()).st_size - _BLOCK)
        self._offset = start + os.pread(self._file.fileno(), _BLOCK, start).find(b"\n") + 1

    def read(self) -> bytes | Gap | None:
        """Some whole lines, perhaps none, or None at the end of the log. It never takes long.

        Raises OSError while the log cannot be read; it is then safe to try again.
        """
        was_at_end, self.is_at_end = self.is_at_end, False
        if self._file is None:
            return self._find_place(brief=False)
        if self._is_compressed:
            return self._read_compressed(self._file)
        descriptor, known = self._file.fileno(), len(self._tail)
        # Look before reading: once the new file has a line, the old one gets no more.
        named = self._look_at_log()
        data = os.pread(descriptor, known + _BLOCK, self._offset - known)
        status = os.fstat(descriptor)
        is_current = named is not None and os.path.samestat(named, status)
        if is_current and not data.startswith(self._tail):
            self.close()
            return self._find_place(brief=was_at_end)
        # A copy may end before the last lines that we read in the file itself.
        lines = self._take_lines(data[known:]) if data.startswith(self._tail) else b""
        if not self._offset and is_current:
            self.close()  # With no lines to know it by, we could not tell if it was rotated.
            return None
        self._modified = status.st_mtime
        if lines:
            self.is_at_end = is_current and len(data) < known + _BLOCK
            return lines
        if not is_current and (later := self._open_next(named, readable_only=was_at_end)):
            return later if isinstance(later, Gap) else self.read()
        self.is_at_end = True
        return None

    def _look_at_log(self) -> os.stat_result | None:
        try:
            named = self._path.stat()
        except FileNotFoundError:
            named = None
        self.is_missing = named is None
        return named

    def _read_compressed(self, file: BinaryIO) -> bytes | Gap | None:
        try:
            if self._skipping:
                skipped = len(read_some(file, min(self._skipping, 4 * _BLOCK)))
                self._skipping = self._skipping - skipped if skipped else 0
                return b""
            data = read_some(file, _BLOCK)
        except OSError as error:
            self._leave_file()
            return Gap(f"a rotated log cannot be read: {error}")
        if data:
            data = self._partial + data
            lines = self._take_lines(data)
            self._partial = data[len(lines) :]
            return lines
        if later := self._open_next(self._look_at_log()):
            return later if isinstance(later, Gap) else self.read()
        if self.is_missing:
            raise FileNotFoundError(self._path)
        return None

    def _take_lines(self, data: bytes) -> bytes:
        # A block without a line's end is no log, but must not stop us for ever.
        lines = data[: data.rfind(b"\n") + 1] or (data if len(data) >= _BLOCK else b"")
        if lines and self._offset < _HEAD:
            head = lines[:_HEAD]
            if self._offset and self._file:
                head = (self._read_head(self._file) + lines)[:_HEAD]
            if len(head) == min(_HEAD, self._offset + len(lines)):
                self._head_size, self._head_digest = len(head), _digest(head)
        self._offset += len(lines)
        self._tail = (self._tail + lines[-_TAIL:])[-_TAIL:]
        return lines

    def _read_head(self, file: BinaryIO) -> bytes:
        return b"" if self._is_compressed else os.pread(file.fileno(), self._head_size, 0)

    def _find_place(self, *, brief: bool) -> bytes | Gap | None:
        """Opens the file in which we stopped, wherever it is now."""
        named = self._look_at_log()
        if not self._head_size:
            if later := self._open_next(named):
                return later if isinstance(later, Gap) else self.read()
            self.open_log().close()
            return None
        if named:
            self._file, self._is_compressed = self.open_log(), False
            tail = os.pread(self._file.fileno(), len(self._tail), self._offset - len(self._tail))
            if _digest(self._read_head(self._file)) == self._head_digest and tail == self._tail:
                return self.read()
            self.close()
        # Twice, in case it was being renamed or compressed at that very moment.
        for _ in range(2):
            if ours := self._ours_among(list_rotated(self._path)):
                self._use(ours)
                self._skipping = self._offset if ours.compression else 0
                return self.read()
        if not named:
            raise FileNotFoundError(self._path)
        self._leave_file()
        return Gap("the log no longer reaches back to where meterd left off", brief)

    def _open_next(
        self, named: os.stat_result | None, *, readable_only: bool = False
    ) -> bool | Gap:
        """Moves on to the file that follows ours, if there is one with anything in it.

        Right after a rotation, a file that cannot be read is taken for a copy of our own.
        """
        rotated = list_rotated(self._path)
        if ours := self._ours_among(rotated):
            later = rotated[rotated.index(ours) + 1 :]
        else:
            later = [file for file in rotated if file.modified > self._modified]
        for passed, following in enumerate(later):
            head = following.first_bytes(_HEAD)
            # One that begins as the log does is empty, or a copy whose original is still whole.
            if not (readable_only if head is None else self._log_begins_with(head)):
                return self._open_rotated(following, passed, ours)
        if not (named and named.st_size):
            return False
        file = self.open_log()
        self._leave_file()
        self._file, self._is_compressed = file, False
        return True

    def _log_begins_with(self, head: bytes) -> bool:
        try:
            with self.open_log() as file:
                return file.read(len(head)) == head
        except OSError:
            return not head

    def _open_rotated(self, following: Rotated, passed: int, ours: Rotated | None) -> bool | Gap:
        try:
            self._use(following, afresh=True)
        except FileNotFoundError:
            raise  # Rotated again this instant.
        except OSError as error:
            self._leave_file()
            self._modified = following.modified
            return Gap(f"{following.path} cannot be read: {error.strerror or error}")
        if (
            ours
            and ours.number
            and following.number
            and ours.number - following.number > passed + 1
        ):
            self._leave_file()
            self._modified = ours.modified
            return Gap(f"the rotated log that follows {ours.path} is missing")
        return True

    def _ours_among(self, rotated: list[Rotated]) -> Rotated | None:
        for file in reversed(rotated) if self._head_size else ():
            if _digest(file.first_bytes(self._head_size) or b"") == self._head_digest:
                return file
        return None

    def _use(self, rotated: Rotated, *, afresh: bool = False) -> None:
        file = rotated.open()
        if afresh:
            self._leave_file()
        self._file, self._is_compressed = file, bool(rotated.compression)
        self._modified = rotated.modified

    def _leave_file(self) -> None:
        self.close()
        self._head_size, self._head_digest, self._offset, self._tail = 0, "", 0, b""


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
