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
from meterd.sources.mosquitto.parser.stored_sessions import StoredSessions

_MAX_SOCKETS = 50_000
# Longer than the 90 s for which Mosquitto keeps a socket that says nothing.
_MAX_SILENT_SOCKET_SECONDS = 120

_UNKNOWN_CLIENT = "<unknown>"
_UNKNOWN_PING = "a client pings whose connect is not in the log, so some lines were lost"
_CLOSED = "closed its connection."
_TAKEN_OVER = ("already connected", "disconnected: session taken over")
_IS_MODERN = {"1": False, "2": False, "3": True, "4": True}
_MQTT_31 = ("1", "3")
_MAX_REPLACED = 50_000
_NO_KEEPALIVE_SECONDS = 10**9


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

    def remove_all(self, at: float) -> None:
        self._closed = len(self._open)
        self._retire_if_all_closed(at)

    def was_taken_for_closed(self, address: str) -> bool:
        return address not in self._open and address in self._maybe_closed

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
        self.stored = StoredSessions()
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
        self._ended: str | None = None
        self._may_resume_unseen = False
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
            "ended": self._ended,
            "may_resume": self._may_resume_unseen,
            "stored": self.stored.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.table.restore(state["roster"])
        self.verbose, self.unlogged_connects = state["verbose"], state["strangers"]
        self._sockets.restore(state["sockets"])
        self._replaced = dict(state["replaced"])
        self._taken_over, self._refused = state["taken_over"], state["refused"]
        self._last_connect = state["greeted"] and tuple(state["greeted"])
        if "stored" in state:
            self.stored.restore(state["stored"])
            self._ended, self._may_resume_unseen = state["ended"], state["may_resume"]

    @property
    def sockets(self) -> int:
        """All that the broker holds open, our own aside."""
        return len(self.table.entries) + len(self._sockets)

    @property
    def is_learning(self) -> bool:
        """A ping, or a message that the broker sends, can tell something new about a client."""
        return not self._broker.complete or bool(self.table.suspended or self.table.unsure)

    def suspend(self, at: float) -> None:
        self.table.suspend_all(at)
        self._sockets.remove_all(at)
        self._replaced, self.unlogged_connects = {}, 0
        self._taken_over = self._refused = self._last_connect = self.stored.released = None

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
            if self.verbose or self._broker.plugin:
                continue
            if name in self.table.entries:
                self.table.request(at, name)
            elif name in self.table.suspended:
                self.table.suspended[name] |= ACTIVE

    def opened(self, address: str) -> None:
        self._sockets.add(address)
        self.stored.released = self._ended = None

    def closed(self, client: str) -> None:
        """The plugin reports the end of a connection, or of an offline client's session."""
        client = client[:MAX_ID_BYTES]
        self.stored.released = None if client == self._ended else client
        self._ended = None

    def connected(self, at: float, connect: Connect) -> None:
        broker, table = self._broker, self.table
        address, clients, protocol, _, keepalive = connect
        self.unlogged_connects = 0
        if not 0 < keepalive <= broker.keepalive:
            broker.keepalive = keepalive or _NO_KEEPALIVE_SECONDS
        if self._last_connect:
            self.verbose = broker.debug = False
        if broker.modern is None:
            broker.modern = _IS_MODERN.get(protocol)
        if _UNKNOWN_CLIENT in table.entries and self._sockets.was_taken_for_closed(address):
            table.suspend(at, _UNKNOWN_CLIENT)  # So what closed may have been the session.
        entry = address_bits(address)
        # The clients of a Unix socket all have one address.
        if not (self._sockets.remove(at, address) or address.endswith(":0")):
            entry |= WEBSOCKET
        name = clients[0]
        if len(clients) > 1:
            name = self._likeliest(clients)
            entry |= AMBIGUOUS
        resumes = self.stored.connected(name, connect)
        self._last_connect = (at, name, resumes and protocol in _MQTT_31)
        # A stored session that we do not know of shows when the client is sent a message.
        self._may_resume_unseen = connect.persistent and protocol in _MQTT_31
        self._taken_over = self._refused = self._ended = None
        if name in table.entries:
            if len(name) == MAX_ID_BYTES:
                broker.doubt = f"some client ids are alike in their first {MAX_ID_BYTES} bytes"
                table.join_same_prefix(at, name)
                return
            self._note_replaced(name)
        counts = not self.verbose and self._counts_without_connack(connect, resumes=resumes)
        table.join(at, name, entry | (ACTIVE if counts else 0))
        if self._grace is not None and not (self.verbose or broker.plugin or name in table.own):
            table.due[name] = at + self._grace

    def _counts_without_connack(self, connect: Connect, *, resumes: bool) -> bool:
        broker = self._broker
        if broker.modern:
            return resumes and not broker.heartbeat  # The plugin reports a resume by itself.
        return resumes if broker.plugin else connect.persistent

    def answered(self, at: float, client: str, resumed: bool, accepted: bool | None) -> None:
        last_connect, self._last_connect = self._last_connect, None
        if accepted is None:
            accepted = last_connect is not None
        if not accepted and last_connect and last_connect[1] == self.table.find(client):
            # A keepalive that is too long is refused only after the connect has been logged.
            self.table.leave(at, last_connect[1])
        elif not accepted:
            self._refused = client
        elif not last_connect:
            self.unlogged_connects += 1
        if not (accepted and last_connect and last_connect[1] in self.table.entries):
            return
        _, name, resumes_silently = last_connect
        self.table.due.pop(name, None)  # Debug lines are on, so its requests will show.
        entry = self.table.entries[name]
        if entry & AMBIGUOUS:
            self.table.rename(at, name, client)
            name, entry = client, entry & ~AMBIGUOUS
        if resumed or resumes_silently:
            self.requested(at, [name])
            return
        if entry & ACTIVE and len(name) < MAX_ID_BYTES:
            self.table.join(at, name, entry & ~ACTIVE)
        if self._may_resume_unseen:
            self.table.unsure.add(name)

    def requested(self, at: float, clients: Sequence[str]) -> bool:
        """Credits the first of these ids that is connected, and says whether one was."""
        table = self.table
        for client in clients:
            if table.suspended and client[:MAX_ID_BYTES] in table.suspended:
                table.reinstate(at, client[:MAX_ID_BYTES])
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
        table, name = self.table, client[:MAX_ID_BYTES]
        missed = not self._broker.complete or BEFORE_USER.search(client)
        if name in table.suspended:
            table.reinstate(at, name)
        # The broker's own bridges to other brokers are no clients, and have ids like this.
        elif table.find(client) is not None or name in table.own or client.startswith("local."):
            return
        elif missed:
            table.join(at, name, ACTIVE if active else 0)
        elif not active:  # A bridge with an id of any other form is sent pings, but sends none.
            self._broker.doubt = _UNKNOWN_PING
            table.join(at, name, 0)
        if not table.entries.get(name, ACTIVE) & ACTIVE:
            table.unsure.add(name)

    def ended(self, at: float, who: str, how: str) -> bool:
        """False if what ended was a socket that never became a session."""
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
        self._ended, self.stored.released = client, None
        taken_over = how.startswith(_TAKEN_OVER)
        if taken_over:
            self._taken_over = client
        elif self._was_no_session(at, client, address, how):
            return False
        name = table.find(client)
        if name is None:
            if taken_over and address and broker.complete:
                self.stored.released = client  # 2.1 logs the takeover even of an offline client.
            table.drop_suspended(client, address)
        elif name == _UNKNOWN_CLIENT and how == _CLOSED and broker.websocket_ports:
            table.suspend(at, name)  # 2.0 says the same of a websocket that sent no CONNECT.
        elif not address or table.may_be_at(name, address):
            if taken_over and not address:
                self._note_replaced(name)
            table.leave(at, name)
        return True

    def _was_no_session(self, at: float, client: str, address: str, how: str) -> bool:
        """Whether this is the end of a socket that only shares its id with a session."""
        refused, self._refused = self._refused, None
        is_shared = address.endswith(":0")
        if address in self._sockets and not is_shared:
            return self._sockets.remove(at, address)
        if address and not is_shared:
            return refused == client and not self.table.has_address(client)
        if how == _CLOSED and client in self._replaced:
            if left := self._replaced.pop(client) - 1:
                self._replaced[client] = left
            return True
        # Only a session can end with a DISCONNECT.
        is_nameless = client == _UNKNOWN_CLIENT and not address and how != "disconnected."
        was_refused = refused == client or (is_nameless and refused is not None)
        if was_refused or ((is_nameless or how.endswith("not authorised.")) and self._sockets):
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
