"""Follows each client from its socket, through its connect and requests, to its disconnect.

A line that names an id is not always about the session with that id. It may be about a failed
login, or about an old connection that has been taken over. Mosquitto 2.1 adds the address to such
lines, which settles the matter. For 2.0 it is inferred from the lines before, so the tracker
remembers the open sockets and the last connect, refusal and takeover.
"""

from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.client_table import (
    ACTIVE,
    AMBIGUOUS,
    WEBSOCKET,
    ClientTable,
    address_bits,
)
from meterd.sources.mosquitto.parser.patterns import BEFORE_USER, MAX_ID_BYTES, Connect

_MAX_SOCKETS = 50_000
# Longer than the 90 s for which Mosquitto keeps a socket that says nothing.
_MAX_SILENT_SOCKET_SECONDS = 120

_UNKNOWN_CLIENT = "<unknown>"
_TAKEN_OVER = ("already connected", "disconnected: session taken over")
_IS_MODERN = {"1": False, "2": False, "3": True, "4": True}
_MQTT_31 = ("1", "3")
_MAX_REPLACED = 50_000


class PendingSockets:
    """The TCP sockets that have not sent CONNECT.

    A client that connects without one is a websocket. When such a socket closes, 2.0 does not say
    which, and it says the same of a websocket. So once as many have closed as were open, they are
    no longer counted, but their addresses are kept for a while, as one of them may yet connect.
    """

    def __init__(self) -> None:
        self._open: dict[str, None] = {}
        self._closed = 0
        self._maybe_closed: OrderedDict[str, float] = OrderedDict()

    def state(self) -> dict[str, Any]:
        return {
            "open": list(self._open),
            "closed": self._closed,
            "written_off": list(self._maybe_closed.items()),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._open, self._closed = dict.fromkeys(state["open"]), state["closed"]
        self._maybe_closed = OrderedDict(state["written_off"])

    def __len__(self) -> int:
        return len(self._open) - self._closed

    def __contains__(self, address: str) -> bool:
        return address in self._open

    def add(self, address: str) -> None:
        if len(self._open) >= _MAX_SOCKETS:
            self._open = dict.fromkeys(list(self._open)[_MAX_SOCKETS // 2 :])
            self._closed = max(0, self._closed - _MAX_SOCKETS // 2)
        self._open[address] = None

    def remove(self, at: float, address: str) -> bool:
        """Whether there was a socket with this address."""
        if address not in self._open:
            return self._maybe_closed.pop(address, 0) > at
        del self._open[address]
        if self._closed:
            self._retire_if_all_closed(at)
        return True

    def remove_any(self, at: float) -> None:
        self._closed += 1
        self._retire_if_all_closed(at)

    def _retire_if_all_closed(self, at: float) -> None:
        if self._closed < len(self._open):
            return
        gone = self._maybe_closed
        for address in self._open:
            gone[address] = at + _MAX_SILENT_SOCKET_SECONDS
            gone.move_to_end(address)
        self._open, self._closed = {}, 0
        while gone and (len(gone) > _MAX_SOCKETS or next(iter(gone.values())) <= at):
            gone.popitem(last=False)


class ClientTracker:
    """Applies the log's messages about clients to a `ClientTable`."""

    def __init__(self, broker: BrokerState, own: Collection[str], grace: float | None) -> None:
        self.table = ClientTable(own)
        self.verbose = False
        """A debug line was seen since the broker last read its settings."""
        self.unlogged_connects = 0
        """How many clients in a row were let in without a line for their connect."""
        self._broker = broker
        self._grace = grace
        self._sockets = PendingSockets()
        # Websockets that 2.0 replaced, whose own "closed its connection" is still to come.
        self._replaced: dict[str, int] = {}
        self._taken_over: str | None = None
        self._refused: str | None = None
        # The last connect, until its CONNACK: time, name, and whether it resumes without a flag.
        self._last_connect: tuple[float, str, bool] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "roster": self.table.state(),
            "verbose": self.verbose,
            "strangers": self.unlogged_connects,
            "sockets": self._sockets.state(),
            "replaced": dict(self._replaced),
            "taken_over": self._taken_over,
            "refused": self._refused,
            "greeted": self._last_connect,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.table.restore(state["roster"])
        self.verbose, self.unlogged_connects = state["verbose"], state["strangers"]
        self._sockets.restore(state["sockets"])
        self._replaced = dict(state["replaced"])
        self._taken_over, self._refused = state["taken_over"], state["refused"]
        self._last_connect = state["greeted"] and tuple(state["greeted"])

    @property
    def sockets(self) -> int:
        """All that the broker holds open, our own aside."""
        return len(self.table.entries) + len(self._sockets)

    def clear(self, at: float) -> None:
        self.table.clear(at)
        self._sockets, self._replaced = PendingSockets(), {}
        self._taken_over = self._refused = self._last_connect = None
        self.verbose, self.unlogged_connects = False, 0

    def pass_time(self, now: float) -> None:
        if self._last_connect and now > self._last_connect[0] + 1:
            self._last_connect = None
            self.verbose = self._broker.debug = False
        due = self.table.due
        while due and next(iter(due.values())) <= now:
            name, at = due.popitem(last=False)
            if not (self.verbose or self._broker.plugin):
                self.table.request(at, name)

    def opened(self, address: str) -> None:
        self._sockets.add(address)

    def connected(self, at: float, connect: Connect) -> None:
        broker, table = self._broker, self.table
        address, clients, protocol, persistent = connect
        broker.connects, self.unlogged_connects = True, 0
        if self._last_connect:
            self.verbose = broker.debug = False
        if broker.modern is None:
            broker.modern = _IS_MODERN.get(protocol)
        entry = address_bits(address)
        # The clients of a Unix socket all have one address.
        if not (self._sockets.remove(at, address) or address.endswith(":0")):
            entry |= WEBSOCKET
        name = clients[0]
        if len(clients) > 1:
            name = self._likeliest(clients)
            entry |= AMBIGUOUS
        # Only the CONNACK tells for sure whether a session was stored. 2.1 gives a hint, by
        # logging a takeover even of a client that was offline.
        resumes = persistent and (not broker.modern or self._taken_over == name)
        self._last_connect = (at, name, resumes and protocol in _MQTT_31)
        self._taken_over = self._refused = None
        if name in table.entries:
            if len(name) == MAX_ID_BYTES:
                broker.doubt = f"some client ids are alike in their first {MAX_ID_BYTES} bytes"
                table.join_same_prefix(at, name)
                return
            self._note_replaced(name)
        if self.verbose:
            table.join(at, name, entry)
            return
        table.join(at, name, entry | (ACTIVE if resumes else 0))
        if self._grace is not None and not broker.plugin and name in table.entries:
            table.due[name] = at + self._grace

    def answered(self, at: float, client: str, resumed: bool, accepted: bool | None) -> None:
        last_connect, self._last_connect = self._last_connect, None
        if accepted is None:
            accepted = last_connect is not None
        if not accepted:
            self._refused = client
        elif not last_connect:
            self.unlogged_connects += 1
        if not (accepted and last_connect and last_connect[1] in self.table.entries):
            return
        _, name, resumes_silently = last_connect
        entry = self.table.entries[name]
        if entry & AMBIGUOUS:
            self.table.rename(at, name, client)
            name, entry = client, entry & ~AMBIGUOUS
        if resumed or resumes_silently:
            self.requested(at, [name])
        elif entry & ACTIVE and len(name) < MAX_ID_BYTES:
            self.table.join(at, name, entry & ~ACTIVE)

    def requested(self, at: float, clients: Sequence[str]) -> bool:
        """Credits the first of these ids that is connected, and says whether one was."""
        table = self.table
        for client in clients:
            if (name := table.find(client)) is not None:
                if name != client[:MAX_ID_BYTES]:
                    table.rename(at, name, client[:MAX_ID_BYTES])
                table.request(at, client[:MAX_ID_BYTES])
                return True
        return False

    def noticed(self, at: float, client: str, *, active: bool) -> None:
        """The broker dealt with a client whose connect we may have missed."""
        if self._broker.connects is False:
            return
        missed = not self._broker.complete or BEFORE_USER.search(client)
        # The broker's own bridges to other brokers are no clients, and have ids like this.
        if missed and self.table.find(client) is None and not client.startswith("local."):
            self.table.join(at, client[:MAX_ID_BYTES], ACTIVE if active else 0)

    def ended(self, at: float, who: str, how: str) -> None:
        table, broker = self.table, self._broker
        client, _, address = who.rpartition(" [")
        if broker.modern is None and how:
            if not who.endswith("]"):
                broker.modern = False
            elif address[:-1] in self._sockets:
                broker.modern = True
        bracketed = how and who.endswith("]") and broker.modern is not False
        if bracketed and (broker.modern or who not in table.entries):
            address = address[:-1]
        else:
            client, address = who, ""
        client = client[:MAX_ID_BYTES]
        taken_over = how.startswith(_TAKEN_OVER)
        if taken_over:
            self._taken_over = client
        elif self._was_no_session(at, client, address, how):
            return
        name = table.find(client)
        if name is not None and (not address or table.may_be_at(name, address)):
            if taken_over and not address:
                self._note_replaced(name)
            table.leave(at, name)

    def _was_no_session(self, at: float, client: str, address: str, how: str) -> bool:
        """Whether this is the end of a socket that only shares its id with a session."""
        refused, self._refused = self._refused, None
        is_shared = address.endswith(":0")
        if address in self._sockets and not is_shared:
            return self._sockets.remove(at, address)
        if address and not is_shared:
            return refused == client and not self.table.has_address(client)
        if how == "closed its connection." and client in self._replaced:
            if left := self._replaced.pop(client) - 1:
                self._replaced[client] = left
            return True
        failed_login = how.endswith("not authorised.") or (
            client == _UNKNOWN_CLIENT and not address
        )
        if refused == client or (failed_login and self._sockets):
            self._sockets.remove_any(at)
            return True
        return False

    def _note_replaced(self, name: str) -> None:
        if self.table.entries[name] & WEBSOCKET and not self._broker.modern:
            if len(self._replaced) >= _MAX_REPLACED:
                self._replaced.clear()
            self._replaced[name] = self._replaced.get(name, 0) + 1

    def _likeliest(self, clients: list[str]) -> str:
        """A takeover is announced, so without one the id is not that of a connected client."""
        if self._taken_over in clients:
            return self._taken_over
        return next((client for client in clients if client not in self.table.entries), clients[-1])
