"""Which counters the history file holds, without reading ten years of it every week.

The index is a cache. It notes how far into the file it reaches and what the file looked like
there; if the file no longer matches, the index is built again.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Any

from meterd.auditlog.folder import Folder, well_formed
from meterd.formats.fields import Fields
from meterd.formats.messages import Holdings, dump_holdings, holdings_of, merged, read_holdings
from meterd.formats.rangeset import RangeSet

_SAMPLE_BYTES = 4096


@dataclass(frozen=True)
class _Index:
    size: int = 0
    sample: str = ""
    streams: Holdings = field(default_factory=dict)


def _build(fields: dict[str, Any]) -> _Index:
    checked = Fields(fields, "an index")
    return _Index(
        checked.get("size", int), checked.get("sample", str), read_holdings(checked, "streams")
    )


def _sample(folder: Folder, size: int) -> str:
    start = max(0, size - _SAMPLE_BYTES)
    return hashlib.sha256(folder.disk.read(folder.history, start, size - start)).hexdigest()


def history_holdings(folder: Folder) -> Holdings:
    """Call with the history lock held.

    A stream whose lines have vanished stays listed, with no counters, so that a sync asks for it.
    """
    index = folder.read_state("index", _build) or _Index()
    size = folder.disk.size(folder.history) or 0
    if index.sample != _sample(folder, index.size):
        index = _Index(streams=dict.fromkeys(index.streams, RangeSet()))
    elif index.size == size:
        return index.streams
    added = holdings_of(well_formed(folder.lines(folder.history, index.size)))
    streams = merged(index.streams, added)
    folder.write_state(
        "index", {"size": size, "sample": _sample(folder, size), "streams": dump_holdings(streams)}
    )
    return streams
