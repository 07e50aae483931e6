"""Reads a log from where it left off, through every kind of rotation, each line once.

A file is identified by its first bytes, because its name changes, its inode is reused, and a copy
or a compressed copy is as good as the file itself. The position is that identity, an offset, and
the last bytes that were read, which reveal a file that was truncated and has grown again. When the
file is no longer the current log, the rest of it is read, then each later rotated file, and then
the log. If a part cannot be found, the reader is given a `Gap`. It also gets one after a copy whose
original was emptied, because nothing shows whether a line was written in between.
"""

import hashlib
import os
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from meterd.sources.mosquitto.rotation import RotatedLog, current_log, list_rotated, read_some

# Less than 128 KiB, from which the C library maps fresh pages for each copy of a block.
_BLOCK_BYTES = 120 << 10
_HEAD_BYTES = 2048
_LAST_BYTES = 128
_ENDS_TORN = "a rotated log ends in a torn line, so its disk was probably full, and lines were lost"
_NOT_REACHED = "the log no longer reaches back to where meterd left off"
_NO_COPY = "the log was cut short and no copy of it is beside it, so lines may have been missed"
_COPIED = (
    "the log was copied and then emptied, which loses any line written between those steps, "
    "so rotate it by renaming, without copytruncate"
)


@dataclass(frozen=True)
class Gap:
    """A lost part of the log. If `brief`, it is at most what was written since the last read."""

    reason: str
    brief: bool = False


class LogTail:
    """Reads whole lines from a growing log file, and keeps its position across rotations."""

    def __init__(self, path: Path) -> None:
        self.is_at_end = False
        """The last read reached the end of what the broker has written."""
        self.is_missing = False
        """Nothing has the log's name, though the broker may still write to the open file."""
        self._given = self._path = path
        self._file: BinaryIO | None = None
        self._is_compressed = False
        self._skipping = 0
        self._partial = b""
        # The position: which file, how far into it, and when that file was last written.
        self._head_size = 0
        self._head_digest = ""
        self._offset = 0
        self._last_bytes = b""
        self.modified = 0.0
        self._inode = 0  # That of the log itself, when it was last read.
        self._is_copy = False

    def state(self) -> dict[str, Any]:
        return {
            "head_size": self._head_size,
            "head_digest": self._head_digest,
            "offset": self._offset,
            "tail": self._last_bytes.hex(),
            "modified": self.modified,
            "inode": self._inode,
            "copy": self._is_copy,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._head_size, self._head_digest = state["head_size"], state["head_digest"]
        self._offset, self._last_bytes = state["offset"], bytes.fromhex(state["tail"])
        self.modified = state["modified"]
        self._inode, self._is_copy = state.get("inode", 0), state.get("copy", False)

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._partial, self._skipping = None, b"", 0

    def open_log(self) -> BinaryIO:
        self._path = current_log(self._given)
        # To open a pipe would block, and to read it would take lines from its real reader.
        if not stat.S_ISREG(self._path.stat().st_mode):
            raise OSError("it is not a regular file")
        return self._path.open("rb", buffering=0)

    def skip_to_last_block(self) -> None:
        self._file = self.open_log()
        start = max(0, os.fstat(self._file.fileno()).st_size - _BLOCK_BYTES)
        self._offset = start + os.pread(self._file.fileno(), _BLOCK_BYTES, start).find(b"\n") + 1

    def read(self) -> bytes | Gap | None:
        """Some whole lines, perhaps none, or None at the end of the log. It never takes long.

        Raises OSError while the log cannot be read; it is then safe to try again.
        """
        was_at_end, self.is_at_end = self.is_at_end, False
        if self._file is None:
            return self._find_position(brief=False)
        if self._is_compressed:
            return self._read_compressed(self._file)
        descriptor, known = self._file.fileno(), len(self._last_bytes)
        # Look before reading: once the new file has a line, the old one gets no more.
        named = self._look_at_log()
        data = os.pread(descriptor, known + _BLOCK_BYTES, self._offset - known)
        status = os.fstat(descriptor)
        is_current = named is not None and os.path.samestat(named, status)
        if is_current and not data.startswith(self._last_bytes):
            self.close()
            self._is_copy = True
            return self._find_position(brief=was_at_end)
        if is_current:
            self._inode, self._is_copy = status.st_ino, False
        # A copy may end before the last lines that we read in the file itself.
        new = data[known:] if data.startswith(self._last_bytes) else b""
        lines = self._take_lines(new)
        if not self._offset and is_current:
            self.close()  # With no lines to know it by, we could not tell if it was rotated.
            return None
        self.modified = status.st_mtime
        if lines:
            self.is_at_end = is_current and len(data) < known + _BLOCK_BYTES
            return lines
        if not is_current and (later := self._open_next(named, readable_only=was_at_end)):
            return self._go_on(later, left_behind=new)
        self.is_at_end = True
        return None

    def _look_at_log(self) -> os.stat_result | None:
        self._path = current_log(self._given)
        try:
            named = self._path.stat()
        except FileNotFoundError:
            named = None
        self.is_missing = named is None
        return named

    def _read_compressed(self, file: BinaryIO) -> bytes | Gap | None:
        self.modified = os.fstat(file.fileno()).st_mtime
        try:
            if self._skipping:
                skipped = len(read_some(file, min(self._skipping, 4 * _BLOCK_BYTES)))
                self._skipping = self._skipping - skipped if skipped else 0
                return b""
            data = read_some(file, _BLOCK_BYTES)
        except OSError as error:
            self._leave_file()
            return Gap(f"a rotated log cannot be read: {error}")
        if data:
            data = self._partial + data
            lines = self._take_lines(data)
            self._partial = data[len(lines) :]
            return lines
        partial = self._partial
        if later := self._open_next(self._look_at_log()):
            return self._go_on(later, left_behind=partial)
        if self.is_missing:
            raise FileNotFoundError(self._path)
        return None

    def _go_on(self, later: bool | Gap, *, left_behind: bytes = b"") -> bytes | Gap | None:
        """Begins the next file. `left_behind` is what followed the last whole line before it."""
        was_copy, self._is_copy, self._inode = self._is_copy, False, 0
        if isinstance(later, Gap):
            return later
        if left_behind.strip(b"\0"):
            return Gap(_ENDS_TORN)
        return Gap(_COPIED, brief=True) if was_copy else self.read()

    def _take_lines(self, data: bytes) -> bytes:
        # A block without a line's end is no log, but must not stop us for ever.
        lines = data[: data.rfind(b"\n") + 1] or (data if len(data) >= _BLOCK_BYTES else b"")
        # The start of a compressed file cannot be read again, so it keeps the identity that it has.
        if lines and self._offset < (1 if self._is_compressed else _HEAD_BYTES):
            before = self._read_head(self._file) if self._offset and self._file else b""
            head = (before + lines[:_HEAD_BYTES])[:_HEAD_BYTES]
            if len(head) == min(_HEAD_BYTES, self._offset + len(lines)):
                self._head_size, self._head_digest = len(head), _digest(head)
        self._offset += len(lines)
        self._last_bytes = (self._last_bytes + lines[-_LAST_BYTES:])[-_LAST_BYTES:]
        return lines

    def _read_head(self, file: BinaryIO) -> bytes:
        return os.pread(file.fileno(), self._head_size, 0)

    def _find_position(self, *, brief: bool) -> bytes | Gap | None:
        """Opens the file in which we stopped, wherever it is now."""
        named = self._look_at_log()
        if not self._head_size:
            if later := self._open_next(named):
                return self._go_on(later)
            self.open_log().close()
            return None
        if named:
            self._file, self._is_compressed = self.open_log(), False
            last_bytes = os.pread(
                self._file.fileno(), len(self._last_bytes), self._offset - len(self._last_bytes)
            )
            if (
                _digest(self._read_head(self._file)) == self._head_digest
                and last_bytes == self._last_bytes
            ):
                return self.read()
            self.close()
        # Twice, in case it was being renamed or compressed at that very moment.
        for _ in range(2):
            if ours := self._ours_among(list_rotated(self._path)):
                self._use(ours)
                # A new log may get the inode of one that was compressed, but not of a renamed one.
                if named and named.st_ino == self._inode and not ours.compression:
                    self._is_copy = True
                self._skipping = self._offset if ours.compression else 0
                return self.read()
        if not named:
            raise FileNotFoundError(self._path)
        self._leave_file()
        self._is_copy = False
        return Gap(_NO_COPY if brief else _NOT_REACHED, brief)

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
            later = [file for file in rotated if file.modified > self.modified]
        for passed, following in enumerate(later):
            head = following.first_bytes(_HEAD_BYTES)
            # One that begins as the log does is empty, or a copy whose original is still whole.
            if not (readable_only if head is None else self._log_begins_with(head)):
                return self._open_rotated(following, passed, ours)
        if not (named and named.st_size):
            return False
        file = self.open_log()
        # Until it has a whole line to know it by, we keep our place in the file before it.
        if named.st_size < _BLOCK_BYTES and b"\n" not in os.pread(file.fileno(), _BLOCK_BYTES, 0):
            file.close()
            return False
        self._leave_file()
        self._file, self._is_compressed = file, False
        return True

    def _log_begins_with(self, head: bytes) -> bool:
        try:
            with self.open_log() as file:
                return file.read(len(head)) == head
        except OSError:
            return not head

    def _open_rotated(
        self, following: RotatedLog, passed: int, ours: RotatedLog | None
    ) -> bool | Gap:
        try:
            self._use(following, from_start=True)
        except FileNotFoundError:
            raise  # Rotated again this instant.
        except OSError as error:
            self._leave_file()
            self.modified = following.modified
            return Gap(f"{following.path} cannot be read: {error.strerror or error}")
        if (
            ours
            and ours.number
            and following.number
            and ours.number - following.number > passed + 1
        ):
            self._leave_file()
            self.modified = ours.modified
            return Gap(f"the rotated log that follows {ours.path} is missing")
        return True

    def _ours_among(self, rotated: list[RotatedLog]) -> RotatedLog | None:
        for file in reversed(rotated) if self._head_size else ():
            if _digest(file.first_bytes(self._head_size) or b"") == self._head_digest:
                return file
        return None

    def _use(self, rotated: RotatedLog, *, from_start: bool = False) -> None:
        file = rotated.open()
        if from_start:
            self._leave_file()
        self._file, self._is_compressed = file, bool(rotated.compression)

    def _leave_file(self) -> None:
        self.close()
        self._head_size, self._head_digest, self._offset, self._last_bytes = 0, "", 0, b""


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
