"""Follows each client from its socket, through its connect and requests, to its ending."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from meterd.sources.mosquitto.evidence import Evidence
from meterd.sources.mosquitto.lines import Connect
from meterd.sources.mosquitto.roster import (
    ACTIVE,
    BEFORE_USER,
    LONG,
    VAGUE,
    WEBSOCKET,
    Roster,
    address_mark,
)
from meterd.sources.mosquitto.sockets import Sockets

_NOBODY = "<unknown>"
_TAKEN_OVER = ("already connected", "disconnected: session taken over")
_IS_MODERN = {"1": False, "2": False, "3": True, "4": True}
_MQTT_31 = ("1", "3")
_MOST_REMEMBERED = 50_000


class Clients:
    def __init__(self, evidence: Evidence, own: Collection[str], grace: float | None) -> None:
        self.roster = Roster(own)
        self.verbose = False
        """A debug line was seen since the broker last read its settings."""
        self.strangers = 0
        """How many clients in a row were let in without a line for their connect."""
        self._evidence = evidence
        self._grace = grace
        self._sockets = Sockets()
        # Websockets that 2.0 replaced, whose own "closed its connection" is still to come.
        self._replaced: dict[str, int] = {}
        self._taken_over: str | None = None
        self._refused: str | None = None
        # The last connect, until its CONNACK: time, name, and whether it resumes without a flag.
        self._greeted: tuple[float, str, bool] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "roster": self.roster.state(),
            "verbose": self.verbose,
            "strangers": self.strangers,
            "sockets": self._sockets.state(),
            "replaced": dict(self._replaced),
            "taken_over": self._taken_over,
            "refused": self._refused,
            "greeted": self._greeted,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.roster.restore(state["roster"])
        self.verbose, self.strangers = state["verbose"], state["strangers"]
        self._sockets.restore(state["sockets"])
        self._replaced = dict(state["replaced"])
        self._taken_over, self._refused = state["taken_over"], state["refused"]
        self._greeted = state["greeted"] and tuple(state["greeted"])

    @property
    def sockets(self) -> int:
        """All that the broker holds open, our own aside."""
        return len(self.roster.marks) + len(self._sockets)

    def clear(self, at: float) -> None:
        self.roster.clear(at)
        self._sockets, self._replaced = Sockets(), {}
        self._taken_over = self._refused = self._greeted = None
        self.verbose, self.strangers = False, 0

    def pass_time(self, now: float) -> None:
        if self._greeted and now > self._greeted[0] + 1:
            self._greeted = None
            self.verbose = self._evidence.debug = False
        due = self.roster.due
        while due and next(iter(due.values())) <= now:
            name, at = due.popitem(last=False)
            if not (self.verbose or self._evidence.plugin):
                self.roster.request(at, name)

    def opened(self, address: str) -> None:
        self._sockets.add(address)

    def connected(self, at: float, connect: Connect) -> None:
        evidence, roster = self._evidence, self.roster
        address, clients, protocol, persistent = connect
        evidence.connects, self.strangers = True, 0
        if self._greeted:
            self.verbose = evidence.debug = False
        if evidence.modern is None:
            evidence.modern = _IS_MODERN.get(protocol)
        mark = address_mark(address)
        # The clients of a Unix socket all have one address.
        if not (self._sockets.remove(at, address) or address.endswith(":0")):
            mark |= WEBSOCKET
        name = clients[0]
        if len(clients) > 1:
            name = self._likeliest(clients)
            mark |= VAGUE
        # Only the CONNACK tells for sure whether a session was stored. 2.1 gives a hint, by
        # logging a takeover even of a client that was offline.
        resumes = persistent and (not evidence.modern or self._taken_over == name)
        self._greeted = (at, name, resumes and protocol in _MQTT_31)
        self._taken_over = self._refused = None
        if name in roster.marks:
            if len(name) == LONG:
                evidence.doubt = f"some client ids are alike in their first {LONG} bytes"
                roster.join_twin(at, name)
                return
            self._note_replaced(name)
        if self.verbose:
            roster.join(at, name, mark)
            return
        roster.join(at, name, mark | (ACTIVE if resumes else 0))
        if self._grace is not None and not evidence.plugin and name in roster.marks:
            roster.due[name] = at + self._grace

    def answered(self, at: float, client: str, resumed: bool, accepted: bool | None) -> None:
        greeted, self._greeted = self._greeted, None
        if accepted is None:
            accepted = greeted is not None
        if not accepted:
            self._refused = client
        elif not greeted:
            self.strangers += 1
        if not (accepted and greeted and greeted[1] in self.roster.marks):
            return
        _, name, resumes_silently = greeted
        mark = self.roster.marks[name]
        if mark & VAGUE:
            self.roster.rename(at, name, client)
            name, mark = client, mark & ~VAGUE
        if resumed or resumes_silently:
            self.requested(at, [name])
        elif mark & ACTIVE and len(name) < LONG:
            self.roster.join(at, name, mark & ~ACTIVE)

    def requested(self, at: float, clients: Sequence[str]) -> bool:
        """Credits the first of these ids that is connected, and says whether one was."""
        roster = self.roster
        for client in clients:
            if (name := roster.find(client)) is not None:
                if name != client[:LONG]:
                    roster.rename(at, name, client[:LONG])
                roster.request(at, client[:LONG])
                return True
        return False

    def noticed(self, at: float, client: str, *, active: bool) -> None:
        """The broker dealt with a client whose connect we may have missed."""
        if self._evidence.connects is False:
            return
        missed = not self._evidence.complete or BEFORE_USER.search(client)
        # The broker's own bridges to other brokers are no clients, and have ids like this.
        if missed and self.roster.find(client) is None and not client.startswith("local."):
            self.roster.join(at, client[:LONG], ACTIVE if active else 0)

    def ended(self, at: float, who: str, how: str) -> None:
        roster, evidence = self.roster, self._evidence
        client, _, address = who.rpartition(" [")
        if evidence.modern is None and how:
            if not who.endswith("]"):
                evidence.modern = False
            elif address[:-1] in self._sockets:
                evidence.modern = True
        bracketed = how and who.endswith("]") and evidence.modern is not False
        if bracketed and (evidence.modern or who not in roster.marks):
            address = address[:-1]
        else:
            client, address = who, ""
        client = client[:LONG]
        taken_over = how.startswith(_TAKEN_OVER)
        if taken_over:
            self._taken_over = client
        elif self._was_no_session(at, client, address, how):
            return
        name = roster.find(client)
        if name is not None and (not address or roster.may_be_at(name, address)):
            if taken_over and not address:
                self._note_replaced(name)
            roster.leave(at, name)

    def _was_no_session(self, at: float, client: str, address: str, how: str) -> bool:
        """Whether this is the end of a socket that only shares its id with a session."""
        refused, self._refused = self._refused, None
        is_shared = address.endswith(":0")
        if address in self._sockets and not is_shared:
            return self._sockets.remove(at, address)
        if address and not is_shared:
            return refused == client and not self.roster.has_address(client)
        if how == "closed its connection." and client in self._replaced:
            if left := self._replaced.pop(client) - 1:
                self._replaced[client] = left
            return True
        failed_login = how.endswith("not authorised.") or (client == _NOBODY and not address)
        if refused == client or (failed_login and self._sockets):
            self._sockets.remove_any(at)
            return True
        return False

    def _note_replaced(self, name: str) -> None:
        if self.roster.marks[name] & WEBSOCKET and not self._evidence.modern:
            if len(self._replaced) >= _MOST_REMEMBERED:
                self._replaced.clear()
            self._replaced[name] = self._replaced.get(name, 0) + 1

    def _likeliest(self, clients: list[str]) -> str:
        """A takeover is announced, so without one the id is not that of a connected client."""
        if self._taken_over in clients:
            return self._taken_over
        return next((client for client in clients if client not in self.roster.marks), clients[-1])
