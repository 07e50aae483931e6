"""Which counters the history file holds, and where a month begins, without reading it all.

The index is a cache. It notes how far into the file it reaches and what the file looked like
there; if the file no longer matches, the index is built again.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from meterd.auditlog.folder import Folder, well_formed
from meterd.formats.fields import Fields
from meterd.formats.line import Line
from meterd.formats.messages import Holdings, dump_holdings, holdings_of, merged, read_holdings
from meterd.formats.rangeset import RangeSet

_SAMPLE_BYTES = 4096


@dataclass(frozen=True)
class _Index:
    """A summary of the first `size` bytes of the history file.

    `sample` is a hash of the last of those bytes. `months` gives, for each month, an offset before
    which it has no line.
    """

    size: int = 0
    sample: str = ""
    streams: Holdings = field(default_factory=dict)
    months: dict[str, int] = field(default_factory=dict)


def _build(fields: dict[str, Any]) -> _Index:
    checked = Fields(fields, "an index")
    return _Index(
        checked.get("size", int),
        checked.get("sample", str),
        read_holdings(checked, "streams"),
        {month: int(offset) for month, offset in checked.get("months", dict).items()},
    )


def _sample(folder: Folder, size: int) -> str:
    start = max(0, size - _SAMPLE_BYTES)
    return hashlib.sha256(folder.disk.read(folder.history, start, size - start)).hexdigest()


def _read(folder: Folder) -> _Index:
    """A stream whose lines have vanished stays listed, with no counters, so a sync asks for it."""
    index = folder.read_state("index", _build) or _Index()
    if index.sample != _sample(folder, index.size):
        return _Index(streams=dict.fromkeys(index.streams, RangeSet()))
    return index


def month_offset(folder: Folder, month: str) -> int:
    """From where to read the history file for all its lines of a month such as `2026-03`."""
    index = _read(folder)
    return index.months.get(month, index.size)


def history_holdings(folder: Folder) -> Holdings:
    """Call with the history lock held."""
    index, size = _read(folder), folder.disk.size(folder.history) or 0
    if index.sample and index.size == size:
        return index.streams
    months = dict(index.months)

    def added() -> Iterator[Line]:
        for line in well_formed(folder.lines(folder.history, index.size)):
            months.setdefault(line.text.split("|", 5)[4][:7], index.size)
            yield line

    streams = merged(index.streams, holdings_of(added()))
    fields = {"size": size, "sample": _sample(folder, size), "streams": dump_holdings(streams)}
    folder.write_state("index", {**fields, "months": months})
    return streams
