"""The clients that are connected, by the ids under which the log speaks of them.

The broker cuts its lines short and escapes nothing, so an id is not always known in full. A long id
is known by its first `LONG` bytes. An id that runs into the user name is *vague*: it is entered
under its shortest reading, and renamed when a later line spells it out.
"""

import re
from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any
from zlib import crc32

from meterd.metering.events import Cleared, Connected, Disconnected, Event, Requested

LONG = 700
BEFORE_USER = re.compile(r" \(p\d, c[01], k\d+, u'")

# What is known of a session is packed into one number, because there may be millions of them:
# these flags, and above them a checksum of its address, or 0 if that is unknown.
ACTIVE, WEBSOCKET, VAGUE = 1, 2, 4
_FLAG_BITS = 3


def address_mark(address: str) -> int:
    return (crc32(address.encode()) or 1) << _FLAG_BITS


class Roster:
    """Every change is appended to `events`. The ids in `own` are never entered."""

    def __init__(self, own: Collection[str]) -> None:
        self.own = own
        self.events: list[Event] = []
        self.marks: dict[str, int] = {}
        self.due: OrderedDict[str, float] = OrderedDict()
        """When sessions will count without a request, soonest first."""
        self.had_brackets = False
        """Some id since the last `clear` held a bracket."""
        self._twins: dict[str, int] = {}

    def state(self) -> dict[str, Any]:
        return {
            "names": list(self.marks),
            "marks": list(self.marks.values()),
            "due": dict(self.due),
            "twins": dict(self._twins),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.marks = dict(zip(state["names"], state["marks"], strict=True))
        self.due = OrderedDict(sorted(state["due"].items(), key=lambda item: item[1]))
        self._twins = dict(state["twins"])
        self.had_brackets = any("(" in name for name in self.marks)

    def find(self, client: str) -> str | None:
        """The name under which this id is entered."""
        client = client[:LONG]
        if client in self.marks:
            return client
        for found in BEFORE_USER.finditer(client):
            if self.marks.get(name := client[: found.start()], 0) & VAGUE:
                return name
        return None

    def has_address(self, name: str) -> bool:
        return self.marks.get(name, 0) >> _FLAG_BITS != 0 and name not in self._twins

    def may_be_at(self, name: str, address: str) -> bool:
        known = self.marks[name] >> _FLAG_BITS << _FLAG_BITS
        return known == address_mark(address) or not self.has_address(name)

    def join(self, at: float, name: str, mark: int) -> None:
        """Replaces any session of that name."""
        if name not in self.own:
            self.marks[name] = mark
            self.had_brackets |= "(" in name
            self.events.append(Connected(at, name, bool(mark & ACTIVE)))
            if self.due:
                self.due.pop(name, None)

    def join_twin(self, at: float, name: str) -> None:
        """Another long id begins as `name` does. Requests cannot be told apart, so it counts."""
        self._twins[name] = self._twins.get(name, 0) + 1
        self.join(at, f"{name}\t{self._twins[name]}", ACTIVE)

    def request(self, at: float, name: str) -> None:
        mark = self.marks[name]
        if not mark & ACTIVE:
            self.marks[name] = mark | ACTIVE
            self.events.append(Requested(at, name))

    def rename(self, at: float, name: str, client: str) -> None:
        mark = self.marks[name]
        self.leave(at, name)
        self.join(at, client, mark & ~VAGUE)

    def leave(self, at: float, name: str) -> None:
        if twins := self._twins.pop(name, 0):
            if twins > 1:
                self._twins[name] = twins - 1
            name = f"{name}\t{twins}"
        del self.marks[name]
        self.due.pop(name, None)
        self.events.append(Disconnected(at, name))

    def clear(self, at: float) -> None:
        self.marks, self._twins, self.had_brackets = {}, {}, False
        self.due.clear()
        self.events.append(Cleared(at))
