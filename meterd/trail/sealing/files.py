"""The trail's files: `trail.log`, and before it `trail.000001.log` and so on.

Numbers only rise, so a rotation is a single rename, and `trail*.log` lists the files in order.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from meterd.base.atomic_io import GROUP_READABLE, Disk, make_folder, open_owned
from meterd.trail.rfc5424 import MAX_RECORD_BYTES
from meterd.trail.sealing.chain import tag_of

# A power cut may leave zeros in place of all that was not yet on the disk.
_MAX_TORN_BYTES = 1 << 20


class TrailFile:
    """The current trail file. It is opened for each use, so it may be moved away at any time."""

    def __init__(self, path: Path, disk: Disk) -> None:
        self.path = path
        self._disk = disk

    def size(self) -> int:
        return self._disk.size(self.path) or 0

    def append(self, line: bytes) -> int:
        """All of the line or none. Returns the file's new size."""
        make_folder(self.path.parent)
        size = self.size()
        try:
            self._disk.write(self.path, line + b"\n", GROUP_READABLE)
        except OSError:
            with contextlib.suppress(OSError):
                if size:
                    self._truncate(size)
                else:
                    self._disk.unlink(self.path)  # An empty file does not verify.
            raise
        return size + len(line) + 1

    def sync(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._disk.sync(self.path)
            self._disk.sync(self.path.parent)

    def lines_from(self, offset: int) -> Iterator[bytes]:
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(offset)
            while line := file.readline(MAX_RECORD_BYTES + 1):
                yield line.removesuffix(b"\n")

    def last_line(self) -> bytes:
        tail = self._disk.read(self.path, max(0, self.size() - 2 * MAX_RECORD_BYTES))
        return tail.rstrip().rpartition(b"\n")[2]

    def repair_torn_write(self, last_tag: str | None) -> None:
        """Removes the part of a record that a crash left at the end."""
        size = self.size()
        if self._disk.read(self.path, max(0, size - 1)) in (b"", b"\n"):
            return
        rest = self._disk.read(self.path, max(0, size - _MAX_TORN_BYTES)).rpartition(b"\n")[2]
        whole = last_tag and tag_of(rest) == last_tag
        if whole or len(rest.replace(b"\0", b"")) > MAX_RECORD_BYTES:
            self.append(b"")  # No crash did this: somebody saved the file anew.
        else:
            self._truncate(size - len(rest))

    def rotate(self, keep: int) -> None:
        if not self.size():
            return
        stem, suffix = self.path.stem, self.path.suffix
        pattern = re.compile(rf"{re.escape(stem)}\.([0-9]{{6,}}){re.escape(suffix)}")
        older = sorted(
            (int(found[1]), path)
            for path in self.path.parent.iterdir()
            if (found := pattern.fullmatch(path.name))
        )
        number = older[-1][0] + 1 if older else 1
        self._disk.rename(self.path, self.path.with_name(f"{stem}.{number:06}{suffix}"))
        for _, path in older[: max(0, len(older) + 1 - keep)]:
            self._disk.unlink(path)
        self._disk.sync(self.path.parent)

    def _truncate(self, size: int) -> None:
        # By descriptor, so that root follows no link that the service's user planted.
        descriptor = open_owned(self.path, os.O_WRONLY, GROUP_READABLE)
        try:
            os.ftruncate(descriptor, size)
        finally:
            os.close(descriptor)
