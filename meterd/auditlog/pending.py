"""The pending files, and the checkpoint that says how far they have been written.

A line, its coverage record and the checkpoint that accounts for its seconds must appear together,
or a crash between them would bill those seconds twice or never. So new lines and records go into
the checkpoint first, in one atomic write, and are appended afterwards. Recovery appends whichever
of them it cannot find.

The record of the latest lines is still open, and exists only in the checkpoint. Before lines leave
the site, any process can close it, by appending it to the file. That process leaves a `Mark`, from
which the daemon learns to begin a new record. If the mark is lost, the next record only says some
things again.

No file is kept open: an administrator may move, replace or extend a pending file at any time.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from meterd.auditlog.folder import Folder, Log
from meterd.base.atomic_io import storage_errors
from meterd.formats.coverage import MAX_RECORD_BYTES
from meterd.formats.messages import join_lines

T = TypeVar("T")

_RECENT_HISTORY_BYTES = 1 << 20


class Mark(NamedTuple):
    """The name of the last record that was closed from the checkpoint."""

    instance: str
    counter: int


@dataclass(frozen=True)
class Records:
    """The signed coverage records of a commit."""

    closed: Sequence[str] = ()
    open: str | None = None


class Pending:
    """The lines and records that wait for upload, and the checkpoint. Raises StorageError."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._may_be_written = True

    def read_checkpoint(self, build: Callable[[dict[str, Any]], T]) -> tuple[T | None, list[str]]:
        """The last checkpoint, and its lines, which belong in the next `commit`."""
        with storage_errors(f"read the checkpoint in {self._folder.state}"):
            checkpoint = self._folder.read_state("checkpoint", lambda f: build(f["metering"]))
            return checkpoint, self._checkpoint_lines()

    def commit(
        self,
        checkpoint: Mapping[str, object],
        lines: Sequence[str],
        plan: Callable[[Mark | None], Records] = lambda _: Records(),
    ) -> None:
        """After a StorageError, pass the same lines again, with any newer ones after them.

        `plan` is told how far another process has closed the records, and returns the rest.
        """
        folder = self._folder
        repeating, self._may_be_written = self._may_be_written, True
        with storage_errors(f"write to {folder.path}"), folder.lock("pending"):
            self._repair_torn_writes()
            # What an earlier instance or a failed commit left open is closed like any other.
            if repeating:
                self._close_record()
            records = plan(folder.read_state("closed", _build_mark))
            texts = [*records.closed, *([records.open] if records.open else [])]
            fields = {"lines": lines, "records": texts, "metering": checkpoint}
            folder.write_state("checkpoint", fields)
            self._append(folder.coverage, records.closed, unless_written=repeating)
            self._append(folder.audit, lines, unless_written=repeating)
        self._may_be_written = False

    def close_record(self) -> int:
        """Gives every pending line its record in the file, and returns how many lines those are."""
        folder = self._folder
        with storage_errors(f"write to {folder.path}"), folder.lock("pending"):
            self._repair_torn_writes()
            self._close_record()
            # A writer may have died before its sync, and what leaves must not vanish from here.
            for path in filter(folder.disk.size, (folder.pending, folder.pending_records)):
                folder.disk.sync(path)
            folder.disk.sync(folder.path)
            return self.count()

    def add_record(self, text: str) -> None:
        """No checkpoint could repair a torn write of this one, so the file is replaced whole."""
        folder, path = self._folder, self._folder.pending_records
        with storage_errors(f"write {path}"), folder.lock("pending"):
            self._repair_torn_writes()
            folder.rewrite(path, chain(folder.lines(path), [text]))

    def records(self) -> list[str]:
        """The records that the next upload would send, the open one included. Changes nothing."""
        folder = self._folder
        with storage_errors(f"read {folder.pending_records}"):
            held = self._not_written(folder.coverage, self._records_not_closed())
            return [*folder.lines(folder.pending_records), *held]

    def oldest(self, *, max_lines: int, max_bytes: int, log: Log | None = None) -> list[str]:
        """The first lines of a pending file: one at least, unless it has none."""
        folder, batch, size = self._folder, list[str](), 0
        path = (log or folder.audit).pending
        with storage_errors(f"read {path}"), folder.lock("pending"):
            self._repair_torn_writes()
            for line in folder.lines(path):
                size += len(line) + 1
                if batch and (size > max_bytes or len(batch) >= max_lines):
                    break
                batch.append(line)
        return batch

    def count(self, log: Log | None = None) -> int:
        path = (log or self._folder.audit).pending
        with storage_errors(f"read {path}"):
            return sum(1 for _ in self._folder.lines(path))

    def drop(self, lines: Collection[str], log: Log | None = None) -> None:
        """Only for lines that are safe in the history file. Raises OSError."""
        folder, gone = self._folder, set(lines)
        path = (log or folder.audit).pending
        with folder.lock("pending"):
            self._repair_torn_writes()
            folder.rewrite(path, (line for line in folder.lines(path) if line not in gone))

    def _close_record(self) -> None:
        folder = self._folder
        if texts := self._records_not_closed():
            folder.disk.sync(folder.state)  # The checkpoint's writer may have died before doing so.
            self._append(folder.coverage, texts, unless_written=True)
            folder.write_state("closed", _mark_of(texts[-1])._asdict())

    def _records_not_closed(self) -> list[str]:
        texts = self._checkpoint_records()
        is_closed = texts and _mark_of(texts[-1]) == self._folder.read_state("closed", _build_mark)
        return [] if is_closed else texts

    def _checkpoint_lines(self) -> list[str]:
        return self._folder.read_state("checkpoint", lambda f: list(map(str, f["lines"]))) or []

    def _checkpoint_records(self) -> list[str]:
        def build(fields: dict[str, Any]) -> list[str]:
            return [text for text in fields.get("records", ()) if _mark_of(text)]

        return self._folder.read_state("checkpoint", build) or []

    def _append(self, log: Log, lines: Sequence[str], *, unless_written: bool) -> None:
        if lines:
            missing = self._not_written(log, lines) if unless_written else lines
            self._folder.disk.append(log.pending, join_lines(missing))

    def _repair_torn_writes(self) -> None:
        """Rewrites a half-written line of our own, from the checkpoint. Other text is kept."""
        folder = self._folder
        sources = (
            (folder.audit, self._checkpoint_lines),
            (folder.coverage, self._checkpoint_records),
        )
        for log, read_ours in sources:
            if tail := folder.unfinished_tail(log.pending):
                torn, ours = tail.rstrip(b"\0").decode("latin-1"), read_ours()
                if any(line.startswith(torn) for line in ours):
                    size = folder.disk.size(log.pending) or 0
                    folder.disk.truncate(log.pending, size - len(tail))
                    self._append(log, ours, unless_written=True)
            folder.make_appendable(log.pending)

    def _not_written(self, log: Log, lines: Sequence[str]) -> list[str]:
        """A line that was uploaded meanwhile is near the end of the history file.

        If it is further back, it is only uploaded again, which does no harm.
        """
        folder, missing = self._folder, set(lines)
        if missing:
            missing.difference_update(folder.lines(log.pending))
        if missing:
            reach = _RECENT_HISTORY_BYTES + len(lines) * MAX_RECORD_BYTES
            recent = max(0, (folder.disk.size(log.history) or 0) - reach)
            missing.difference_update(folder.lines(log.history, recent))
        return [line for line in lines if line in missing]


def _mark_of(text: str) -> Mark:
    _, _, _, instance, _, _, counter, _ = text.split("|")
    return Mark(instance, int(counter))


def _build_mark(fields: dict[str, Any]) -> Mark:
    return Mark(str(fields["instance"]), int(fields["counter"]))
