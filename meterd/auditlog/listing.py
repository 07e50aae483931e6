"""Holdings that stay in their stored form until somebody looks at a stream.

Each start of the sidecar adds two streams, and a container may restart all day. An upload touches
a few of them, and a sync needs only a digest of the rest, so neither should have to parse them all.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

from meterd.formats.fields import Fields
from meterd.formats.line import Stream
from meterd.formats.messages import Holdings, holdings_digest, read_holdings
from meterd.formats.rangeset import RangeSet


class Listing(Mapping[Stream, RangeSet]):
    """Holdings as text: `contract|instance|type` maps to counters such as `1-3,5`."""

    def __init__(self, texts: dict[str, str] | None = None) -> None:
        self._texts = texts or {}

    @classmethod
    def build(cls, fields: dict[str, Any]) -> "Listing":
        """From a state file. The checksum stands in for checking each stream."""
        if "held" not in fields:  # Version 0.1 wrote a list.
            return cls().plus(read_holdings(Fields(fields, "a list"), "streams"))
        names, counters = fields["held"]
        if fields["checksum"] != _checksum(names, counters):
            raise ValueError("the checksum differs")
        return cls(dict(zip(names.splitlines(), counters.split("\n"), strict=False)))

    def dump(self) -> dict[str, object]:
        names, counters = "\n".join(self._texts), "\n".join(self._texts.values())
        return {"held": [names, counters], "checksum": _checksum(names, counters)}

    def __getitem__(self, stream: Stream) -> RangeSet:
        return RangeSet.parse(self._texts["|".join(stream)])

    def __iter__(self) -> Iterator[Stream]:
        return (Stream(*name.split("|")) for name in self._texts)

    def __len__(self) -> int:
        return len(self._texts)

    def plus(self, more: Holdings) -> "Listing":
        if isinstance(more, Listing):
            added = more._texts
        else:
            added = {"|".join(stream): str(counters) for stream, counters in more.items()}
        texts = self._texts | added
        for name in added.keys() & self._texts.keys():
            own, other = self._texts[name], added[name]
            both = own and other and RangeSet.parse(own) | RangeSet.parse(other)
            texts[name] = str(both or own or other)
        return Listing(texts)

    def emptied(self) -> "Listing":
        """The same streams, with no counters."""
        return Listing(dict.fromkeys(self._texts, ""))

    def digest(self) -> str | None:
        """None if a stream has no counters, as a digest cannot ask for what has vanished."""
        texts = self._texts
        return holdings_digest(map("|".join, texts.items())) if all(texts.values()) else None


def _checksum(names: str, counters: str) -> str:
    return hashlib.sha256(f"{names}\n\n{counters}".encode()).hexdigest()[:16]
