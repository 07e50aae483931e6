"""The history files and the receipts, and the move of lines and records to them.

A move changes several files, so it is first written whole to a journal. Applying a journal twice
has the same effect as applying it once, and whoever next locks the history applies one that was
left. Applying it never takes a whole line out of a history file or the receipts, even for a moment:
the pending copy may be gone already.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from meterd.auditlog.folder import Folder, Log, lines_and_records
from meterd.auditlog.index import history_holdings
from meterd.auditlog.listing import Listing
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.formats.coverage import COVERAGE, LineOrRecord, Record, looks_like_record
from meterd.formats.messages import Holdings, holdings_of, holds, join_lines


@dataclass(frozen=True)
class _Journal:
    """One move: the sizes of the files before it, and the lines and records to add and to drop."""

    history_size: int
    receipts_size: int
    add: list[str]
    drop: list[str]
    receipts: list[str]
    record_history_size: int = 0
    add_records: list[str] = field(default_factory=list)
    drop_records: list[str] = field(default_factory=list)


class History:
    """What the receiver has confirmed, and its receipts. Raises StorageError."""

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

    def move(self, lines: Sequence[str], receipt: str, records: Sequence[str] = ()) -> None:
        """Takes lines and records out of the pending files, on the receipt for them."""
        self._change(lines, records, drop=True, receipts=[receipt])

    def restore(self, texts: Sequence[str]) -> None:
        """Adds lines and records that were fetched."""
        records = [text for text in texts if looks_like_record(text)]
        self._change([text for text in texts if not looks_like_record(text)], records, receipts=[])

    def keep_receipt(self, receipt: str) -> None:
        self._change([], [], receipts=[receipt])

    def holdings(self) -> Listing:
        folder = self._folder
        with self.locked():
            return history_holdings(folder).plus(history_holdings(folder, folder.coverage))

    def lines(self, wanted: Holdings) -> Iterator[str]:
        """The records come first, so that no line arrives without its own."""
        folder, has_records = self._folder, any(stream.type == COVERAGE for stream in wanted)
        for path in (folder.record_history, folder.history) if has_records else (folder.history,):
            with storage_errors(f"read {path}"):
                for line in lines_and_records(folder.lines(path)):
                    if holds(wanted, line):
                        yield line.text

    def pruned(self) -> Listing:
        """What was deleted on purpose, and so is not to be fetched back."""
        with storage_errors(f"read {self._folder.state}"):
            return self._folder.read_state("pruned", Listing.build) or Listing()

    def prune(self, *, before: float, confirmed: Holdings) -> int:
        """Deletes what the receiver holds of the time before `before`. Returns how many lines."""

        counters = cache(lambda stream: confirmed.get(stream, ()))

        def expired(line: LineOrRecord) -> bool:
            last = line.coverage.end - 1 if isinstance(line, Record) else line.stamp
            return last < before and line.counter in counters(line.stream)

        folder, counts = self._folder, []
        with self.locked():
            for path in (folder.history, folder.record_history):
                gone = holdings_of(filter(expired, lines_and_records(folder.lines(path))))
                if gone:
                    folder.write_state("pruned", self.pruned().plus(gone).dump())
                    texts = folder.lines(path)
                    kept = (t for t in texts if not any(map(expired, lines_and_records([t]))))
                    folder.rewrite(path, kept)
                counts.append(sum(map(len, gone.values())))
        return counts[0]

    def _change(
        self,
        lines: Sequence[str],
        records: Sequence[str],
        *,
        receipts: list[str],
        drop: bool = False,
    ) -> None:
        folder = self._folder
        with self.locked():
            for path in (folder.history, folder.record_history, folder.receipts):
                folder.make_appendable(path)
            journal = _Journal(
                history_size=folder.disk.size(folder.history) or 0,
                receipts_size=folder.disk.size(folder.receipts) or 0,
                add=self._not_in_history(folder.audit, lines),
                drop=list(lines) if drop else [],
                receipts=receipts,
                record_history_size=folder.disk.size(folder.record_history) or 0,
                add_records=self._not_in_history(folder.coverage, records),
                drop_records=list(records) if drop else [],
            )
            folder.write_state("move", vars(journal))
            self._apply_journal(journal)

    def _not_in_history(self, log: Log, lines: Sequence[str]) -> list[str]:
        """The file itself is searched only for lines that the index cannot rule out."""
        if not lines:
            return []
        listed, parsed = history_holdings(self._folder, log), lines_and_records(lines)
        counters = cache(lambda stream: listed.get(stream, ()))
        certain = {line.text for line in parsed if line.counter not in counters(line.stream)}
        doubtful = set(lines) - certain
        if doubtful:
            doubtful.difference_update(self._folder.lines(log.history))
        return [line for line in dict.fromkeys(lines) if line in certain or line in doubtful]

    def _apply_journal(self, journal: _Journal) -> None:
        folder = self._folder
        self._append_once(folder.receipts, journal.receipts_size, journal.receipts)
        self._append_once(folder.record_history, journal.record_history_size, journal.add_records)
        self._append_once(folder.history, journal.history_size, journal.add)
        for log, texts in ((folder.coverage, journal.drop_records), (folder.audit, journal.drop)):
            if texts:
                Pending(folder).drop(texts, log)
        folder.remove_state("move")

    def _append_once(self, path: Path, start: int, lines: list[str]) -> None:
        if not lines:
            return
        folder, data = self._folder, join_lines(lines)
        size = folder.disk.size(path) or 0
        begun = start < size <= start + len(data)
        if begun and data.startswith(written := folder.disk.read(path, start).rstrip(b"\0")):
            if start + len(written) < size:
                folder.disk.truncate(path, start + len(written))
            data = data[len(written) :]
        elif size != start:
            # Somebody changed the file after the crash: keep their text, and add what it lacks.
            folder.make_appendable(path)
            missing = set(lines).difference(folder.lines(path))
            data = join_lines(line for line in lines if line in missing)
        folder.disk.append(path, data)  # Even if empty, as what is there may not be permanent yet.
