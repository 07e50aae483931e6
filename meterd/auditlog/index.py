"""Which counters a history file holds, and where a month begins, without reading it all.

The index is a cache. It notes how far into the file it reaches and what the file looked like
there; if the file no longer matches, the index is built again.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from meterd.auditlog.folder import Folder, Log, lines_and_records
from meterd.auditlog.listing import Listing
from meterd.formats.coverage import LineOrRecord
from meterd.formats.fields import Fields
from meterd.formats.messages import holdings_of

_SAMPLE_BYTES = 4096


@dataclass(frozen=True)
class _Index:
    """A summary of the first `size` bytes of a history file.

    `sample` is a hash of the last of those bytes. `months` gives, for each month, an offset before
    which it has no line.
    """

    size: int = 0
    sample: str = ""
    streams: Listing = field(default_factory=Listing)
    months: dict[str, int] = field(default_factory=dict)


def _build(fields: dict[str, Any]) -> _Index:
    checked = Fields(fields, "an index")
    return _Index(
        checked.get("size", int),
        checked.get("sample", str),
        Listing.build(fields),
        {month: int(offset) for month, offset in checked.get("months", dict).items()},
    )


def _sample(folder: Folder, log: Log, size: int) -> str:
    start = max(0, size - _SAMPLE_BYTES)
    return hashlib.sha256(folder.disk.read(log.history, start, size - start)).hexdigest()


def _read(folder: Folder, log: Log) -> _Index:
    """A stream whose lines have vanished stays listed, with no counters, so a sync asks for it."""
    index = folder.read_state(log.index, _build) or _Index()
    if index.sample != _sample(folder, log, index.size):
        return _Index(streams=index.streams.emptied())
    return index


def month_offset(folder: Folder, month: str, log: Log | None = None) -> int:
    """From where to read a history file for all that is stamped in a month or after it.

    `month` is written as in `2026-03`.
    """
    index = _read(folder, log or folder.audit)
    return min((at for name, at in index.months.items() if name >= month), default=index.size)


def history_holdings(folder: Folder, log: Log | None = None) -> Listing:
    """Call with the history lock held."""
    log = log or folder.audit
    index, size = _read(folder, log), folder.disk.size(log.history) or 0
    if index.size == size and (index.sample or not index.streams):
        return index.streams
    months, texts = dict(index.months), folder.lines(log.history, index.size)

    def added() -> Iterator[LineOrRecord]:
        for line in lines_and_records(texts):
            months.setdefault(line.text.split("|", 5)[4][:7], index.size)
            yield line

    streams = index.streams.plus(holdings_of(added()))
    fields = {"size": size, "sample": _sample(folder, log, size), "months": months}
    folder.write_state(log.index, fields | streams.dump())
    return streams
