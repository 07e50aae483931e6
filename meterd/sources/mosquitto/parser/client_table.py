"""The connected clients, by the ids that the log gives them.

The broker cuts its lines short and escapes nothing, so an id is not always known in full. A long id
is known by its first `MAX_ID_BYTES` bytes. An id that cannot be told from the user name after it is
*ambiguous*: it is entered in its shortest possible form, and renamed when a later line gives it in
full.

After a gap in the log, the sessions are *suspended*: they are not connected as far as the meter
knows, but the table remembers which of them had made a request. Each comes back when a line shows
it.
"""

from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any
from zlib import crc32

from meterd.metering.events import Cleared, Connected, Disconnected, Event, Requested
from meterd.sources.base import is_meter
from meterd.sources.mosquitto.parser.patterns import BEFORE_USER, MAX_ID_BYTES

# What is known of a session is packed into one number, because there may be millions of them:
# these flags, and above them a checksum of its address, or 0 if that is unknown.
ACTIVE, WEBSOCKET, AMBIGUOUS = 1, 2, 4
_FLAG_BITS = 3
# Any client can take such an id, so only a few go uncounted.
_MAX_METERS = 4


def address_bits(address: str) -> int:
    return (crc32(address.encode()) or 1) << _FLAG_BITS


class ClientTable:
    """The table of connected clients. Every change is appended to `events`.

    The ids in `own` are never entered, and the connections of a few other meters never count.
    """

    def __init__(self, own: Collection[str]) -> None:
        self.own = own
        self.events: list[Event] = []
        self.entries: dict[str, int] = {}
        self.due: OrderedDict[str, float] = OrderedDict()
        """When sessions will count without a request, soonest first."""
        self.suspended: dict[str, int] = {}
        self.unsure: set[str] = set()
        """The prestarted sessions that may have made a request which the log did not show."""
        self.had_brackets = False
        """Some id since the last `clear` held a bracket."""
        self._same_prefix: dict[str, int] = {}
        self._meters: list[str] = []

    def state(self) -> dict[str, Any]:
        return {
            "names": list(self.entries),
            "marks": list(self.entries.values()),
            "due": dict(self.due),
            "twins": dict(self._same_prefix),
            "suspended": dict(self.suspended),
            "unsure": list(self.unsure),
            "meters": list(self._meters),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.entries = dict(zip(state["names"], state["marks"], strict=True))
        self.due = OrderedDict(sorted(state["due"].items(), key=lambda item: item[1]))
        self._same_prefix = dict(state["twins"])
        self.suspended, self.unsure = dict(state.get("suspended", {})), set(state.get("unsure", ()))
        self._meters = list(state.get("meters", ()))
        self.had_brackets = any("(" in name for name in (*self.entries, *self.suspended))

    def find(self, client: str) -> str | None:
        """The name under which this id is entered."""
        client = client[:MAX_ID_BYTES]
        if client in self.entries:
            return client
        for found in BEFORE_USER.finditer(client):
            if self.entries.get(name := client[: found.start()], 0) & AMBIGUOUS:
                return name
        return None

    def has_address(self, name: str) -> bool:
        return self.entries.get(name, 0) >> _FLAG_BITS != 0 and name not in self._same_prefix

    def may_be_at(self, name: str, address: str) -> bool:
        known = self.entries[name] >> _FLAG_BITS << _FLAG_BITS
        return known == address_bits(address) or not self.has_address(name)

    def join(self, at: float, name: str, entry: int) -> None:
        """Replaces any session of that name."""
        if name not in self.own:
            if is_meter(name) and self._admit_meter(name):
                entry &= ~ACTIVE
            self.entries[name] = entry
            self.had_brackets |= "(" in name
            self.events.append(Connected(at, name, bool(entry & ACTIVE)))
            if self.due:
                self.due.pop(name, None)
            if self.suspended or self.unsure:
                self.suspended.pop(name, None)
                self.unsure.discard(name)

    def _admit_meter(self, name: str) -> bool:
        others = [other for other in self._meters if other != name and other in self.entries]
        self._meters = [*others, name][:_MAX_METERS]
        return name in self._meters

    def join_same_prefix(self, at: float, name: str) -> None:
        """Another long id begins as `name` does. Requests cannot be told apart, so it counts."""
        self._same_prefix[name] = self._same_prefix.get(name, 0) + 1
        self.join(at, f"{name}\t{self._same_prefix[name]}", ACTIVE)

    def request(self, at: float, name: str) -> None:
        entry = self.entries[name]
        if not (entry & ACTIVE or name in self._meters):
            self.entries[name] = entry | ACTIVE
            self.events.append(Requested(at, name))
            self.unsure.discard(name)

    def rename(self, at: float, name: str, client: str) -> None:
        entry = self.entries[name]
        self.leave(at, name)
        self.join(at, client, entry & ~AMBIGUOUS)

    def leave(self, at: float, name: str) -> None:
        if others := self._same_prefix.pop(name, 0):
            if others > 1:
                self._same_prefix[name] = others - 1
            name = f"{name}\t{others}"
        del self.entries[name]
        self.due.pop(name, None)
        self.unsure.discard(name)
        self.events.append(Disconnected(at, name))

    def suspend(self, at: float, name: str) -> None:
        self.suspended[name] = self.entries[name]
        self.leave(at, name)

    def suspend_all(self, at: float) -> None:
        # The numbered ids of `join_same_prefix` could never be shown again.
        self.suspended.update(item for item in self.entries.items() if "\t" not in item[0])
        self.entries, self._same_prefix, self.unsure = {}, {}, set()
        self.events.append(Cleared(at))

    def reinstate(self, at: float, name: str) -> None:
        entry = self.entries[name] = self.suspended.pop(name)
        self.events.append(Connected(at, name, bool(entry & ACTIVE)))

    def drop_suspended(self, name: str, address: str) -> None:
        known = self.suspended.get(name, 0) >> _FLAG_BITS << _FLAG_BITS
        if not (address and known) or known == address_bits(address):
            self.suspended.pop(name, None)

    def has_any_at(self, addresses: Collection[str]) -> bool:
        wanted = {address_bits(address) >> _FLAG_BITS for address in addresses}
        return any(entry >> _FLAG_BITS in wanted for entry in self.entries.values())

    def clear(self, at: float) -> None:
        self.entries, self._same_prefix, self.had_brackets = {}, {}, False
        self.suspended, self.unsure = {}, set()
        self.due.clear()
        self.events.append(Cleared(at))
