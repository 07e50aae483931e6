"""The history file and the receipts, and the move of lines from the pending file to them.

A move changes three files, so it is first written whole to a journal. Applying a journal twice has
the same effect as applying it once, and whoever next locks the history applies one that was left.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from meterd.auditlog.folder import Folder, well_formed
from meterd.auditlog.index import history_holdings
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.formats.fields import Fields
from meterd.formats.line import Line
from meterd.formats.messages import (
    Holdings,
    dump_holdings,
    holdings_of,
    holds,
    join_lines,
    merged,
    read_holdings,
)


@dataclass(frozen=True)
class _Journal:
    """One move: the sizes of the files before it, and the lines to add and to drop."""

    history_size: int
    receipts_size: int
    add: list[str]
    drop: list[str]
    receipts: list[str]


class History:
    """The lines that the receiver has confirmed, and its receipts. Raises StorageError."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """While this is held, no line is on its way from one file to the other."""
        folder = self._folder
        with storage_errors(f"update {folder.history}"), folder.lock("history"):
            if journal := folder.read_state("move", lambda fields: _Journal(**fields)):
                folder.disk.sync(folder.state)  # Its writer may have died before doing so.
                self._apply_journal(journal)
            yield

    def recover(self) -> None:
        with self.locked():
            pass

    def move(self, lines: Sequence[str], receipt: str) -> None:
        """Takes lines out of the pending file, on the receipt for them."""
        self._change(lines, drop=lines, receipts=[receipt])

    def restore(self, lines: Sequence[str]) -> None:
        self._change(lines, drop=[], receipts=[])

    def keep_receipt(self, receipt: str) -> None:
        self._change([], drop=[], receipts=[receipt])

    def holdings(self) -> Holdings:
        with self.locked():
            return history_holdings(self._folder)

    def lines(self, wanted: Holdings) -> Iterator[str]:
        with storage_errors(f"read {self._folder.history}"):
            for line in well_formed(self._folder.lines(self._folder.history)):
                if holds(wanted, line):
                    yield line.text

    def pruned(self) -> Holdings:
        """What was deleted on purpose, and so is not to be fetched back."""
        with storage_errors(f"read {self._folder.state}"):
            found = self._folder.read_state(
                "pruned", lambda fields: read_holdings(Fields(fields, "a list"), "streams")
            )
        return found or {}

    def prune(self, *, before: float, confirmed: Holdings) -> int:
        """Deletes the lines of slots before `before` that the receiver holds. Returns how many."""
        folder = self._folder

        def expired(line: Line) -> bool:
            return line.stamp < before and holds(confirmed, line)

        with self.locked():
            gone = holdings_of(filter(expired, well_formed(folder.lines(folder.history))))
            if gone:
                streams = dump_holdings(merged(self.pruned(), gone))
                folder.write_state("pruned", {"streams": streams})
                texts = folder.lines(folder.history)
                folder.rewrite(
                    folder.history, (t for t in texts if not any(map(expired, well_formed([t]))))
                )
        return sum(map(len, gone.values()))

    def _change(self, add: Sequence[str], *, drop: Sequence[str], receipts: list[str]) -> None:
        folder = self._folder
        with self.locked():
            folder.make_appendable(folder.history)
            folder.make_appendable(folder.receipts)
            journal = _Journal(
                history_size=folder.disk.size(folder.history) or 0,
                receipts_size=folder.disk.size(folder.receipts) or 0,
                add=self._not_in_history(add),
                drop=list(drop),
                receipts=receipts,
            )
            folder.write_state("move", asdict(journal))
            self._apply_journal(journal)

    def _not_in_history(self, lines: Sequence[str]) -> list[str]:
        """The file itself is searched only for lines that the index cannot rule out."""
        held = history_holdings(self._folder)
        certain = {line.text for line in well_formed(lines) if not holds(held, line)}
        doubtful = set(lines) - certain
        if doubtful:
            doubtful.difference_update(self._folder.lines(self._folder.history))
        return [line for line in dict.fromkeys(lines) if line in certain or line in doubtful]

    def _apply_journal(self, journal: _Journal) -> None:
        folder = self._folder
        self._append_once(folder.receipts, journal.receipts_size, journal.receipts)
        self._append_once(folder.history, journal.history_size, journal.add)
        if journal.drop:
            Pending(folder).drop(journal.drop)
        folder.remove_state("move")

    def _append_once(self, path: Path, start: int, lines: list[str]) -> None:
        if not lines:
            return
        folder, data = self._folder, join_lines(lines)
        size = folder.disk.size(path) or 0
        begun = start < size <= start + len(data)
        if begun and data.startswith(folder.disk.read(path, start).rstrip(b"\0")):
            folder.disk.truncate(path, start)
        elif size != start:
            # Somebody changed the file after the crash: keep their text, and add what it lacks.
            folder.make_appendable(path)
            missing = set(lines).difference(folder.lines(path))
            data = join_lines(line for line in lines if line in missing)
        folder.disk.append(path, data)
