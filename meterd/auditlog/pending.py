"""The pending file, and the checkpoint that says how far it has been written.

A line and the checkpoint that accounts for its seconds must appear together, or a crash between
them would bill those seconds twice or never. So new lines go into the checkpoint first, in one
atomic write, and are appended afterwards. Recovery appends whichever of them it cannot find.

No file is kept open: an administrator may move, replace or extend the pending file at any time.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import storage_errors
from meterd.formats.line import MAX_LINE_BYTES
from meterd.formats.messages import join_lines

T = TypeVar("T")

_RECENT_HISTORY_BYTES = 1 << 20


class Pending:
    """The lines that wait for upload, and the meter's checkpoint. Raises StorageError."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._may_be_written = True

    def read_checkpoint(self, build: Callable[[dict[str, Any]], T]) -> tuple[T | None, list[str]]:
        """The last checkpoint, and its lines, which belong in the next `commit`."""
        with storage_errors(f"read the checkpoint in {self._folder.state}"):
            checkpoint = self._folder.read_state("checkpoint", lambda f: build(f["metering"]))
            return checkpoint, self._checkpoint_lines()

    def commit(self, checkpoint: Mapping[str, object], lines: Sequence[str]) -> None:
        """After a StorageError, pass the same lines again, with any newer ones after them."""
        folder = self._folder
        repeating, self._may_be_written = self._may_be_written, True
        with storage_errors(f"write to {folder.path}"), folder.lock("pending"):
            self._repair_torn_write()
            folder.write_state("checkpoint", {"lines": lines, "metering": checkpoint})
            if lines:
                folder.disk.append(
                    folder.pending, join_lines(self._not_written(lines) if repeating else lines)
                )
        self._may_be_written = False

    def oldest(self, *, max_lines: int, max_bytes: int) -> list[str]:
        """The first lines of the file: one at least, unless it has none."""
        folder, batch, size = self._folder, list[str](), 0
        with storage_errors(f"read {folder.pending}"), folder.lock("pending"):
            self._repair_torn_write()
            for line in folder.lines(folder.pending):
                size += len(line) + 1
                if batch and (size > max_bytes or len(batch) >= max_lines):
                    break
                batch.append(line)
        return batch

    def count(self) -> int:
        with storage_errors(f"read {self._folder.pending}"):
            return sum(1 for _ in self._folder.lines(self._folder.pending))

    def drop(self, lines: Collection[str]) -> None:
        """Only for lines that are safe in the history file. Raises OSError."""
        folder, gone = self._folder, set(lines)
        with folder.lock("pending"):
            self._repair_torn_write()
            kept = (line for line in folder.lines(folder.pending) if line not in gone)
            folder.rewrite(folder.pending, kept)

    def _checkpoint_lines(self) -> list[str]:
        return self._folder.read_state("checkpoint", lambda f: list(map(str, f["lines"]))) or []

    def _repair_torn_write(self) -> None:
        """Rewrites a half-written line of our own, from the checkpoint. Other text is kept."""
        folder = self._folder
        if tail := folder.unfinished_tail(folder.pending):
            torn = tail.rstrip(b"\0").decode("latin-1")
            ours = self._checkpoint_lines()
            if any(line.startswith(torn) for line in ours):
                size = folder.disk.size(folder.pending) or 0
                folder.disk.truncate(folder.pending, size - len(tail))
                folder.disk.append(folder.pending, join_lines(self._not_written(ours)))
        folder.make_appendable(folder.pending)

    def _not_written(self, lines: Sequence[str]) -> list[str]:
        """A line that was uploaded meanwhile is near the end of the history file.

        If it is further back, it is only uploaded again, which does no harm.
        """
        folder = self._folder
        reach = _RECENT_HISTORY_BYTES + len(lines) * MAX_LINE_BYTES
        recent = max(0, (folder.disk.size(folder.history) or 0) - reach)
        missing = set(lines)
        missing.difference_update(folder.lines(folder.pending))
        missing.difference_update(folder.lines(folder.history, recent))
        return [line for line in lines if line in missing]
