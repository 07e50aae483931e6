"""Remembers, across restarts, how many records a process could not send to the syslog server.

A queue lives in memory, so its records go with the process. While the server is away, each process
keeps a note of their number in a file of its own, which it locks. A note that nobody locks belongs
to a process that has ended. The next process to reach the server reports those records as a gap.

A note is one line of JSON. It is advice, so a note that cannot be read or written stops nothing.
"""

import contextlib
import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from meterd.base.atomic_io import GROUP_READABLE, make_folder, open_owned

_VERSION = 1
# Each note has this length, so that one write replaces it, even on a full disk.
_NOTE_BYTES = 96


class Unsent(NamedTuple):
    """A number of records, and the time of the oldest."""

    records: int
    since: float


class UnsentNotes:
    """The notes in one folder, as one process sees them. Not thread-safe."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"syslog-unsent-{secrets.token_hex(8)}.json"
        self._descriptor: int | None = None

    def write(self, unsent: Unsent | None) -> None:
        """Sets this process's note, or removes it."""
        with contextlib.suppress(OSError):
            if unsent is None:
                if self._descriptor is not None:
                    self._path.unlink(missing_ok=True)
                    self.release()
                return
            if self._descriptor is None:
                make_folder(self._path.parent)
                self._descriptor = open_owned(self._path, os.O_WRONLY, GROUP_READABLE)
                fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            note = json.dumps({"version": _VERSION, **unsent._asdict()})
            os.pwrite(self._descriptor, note.ljust(_NOTE_BYTES).encode(), 0)

    def release(self) -> None:
        """Leaves this process's note for another to find."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def take_abandoned(self) -> Iterator[Unsent]:
        """The notes of processes that have ended. Each is removed once the caller has had it."""
        with contextlib.suppress(OSError):
            for path in sorted(self._path.parent.glob("syslog-unsent-*.json")):
                with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                    yield from _take(path)


def _take(path: Path) -> Iterator[Unsent]:
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        note = json.loads(file.read(_NOTE_BYTES))
        # Another process may have taken it since it was opened.
        if note["version"] == _VERSION and path.exists() and os.access(path.parent, os.W_OK):
            yield Unsent(int(note["records"]), float(note["since"]))
            path.unlink()
