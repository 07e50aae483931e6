"""Turns the messages of Mosquitto's log into session events. No I/O and no clock.

    reader = LogReader(own={"meterd-1f2e"}, grace=10)
    reader.read(at, "New client connected from 10.0.0.7:4711 as pump (p2, c1, k60).")
    reader.pass_time(now)
    events = reader.take_events()

A message is a line without its timestamp, decoded as Latin-1 because the broker cuts lines by
bytes. Those of the log topics, which name each message's type, are read with `read_topic`.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Event
from meterd.sources.mosquitto import lines
from meterd.sources.mosquitto.clients import Clients
from meterd.sources.mosquitto.echoes import Echoes
from meterd.sources.mosquitto.evidence import Evidence
from meterd.sources.mosquitto.life import Life


class LogReader:
    """Never counts the ids in `own`.

    While the log hides publishes, a connection counts after `grace` seconds, unless that is None.
    It sends `Seeing` only to end a `Blind` of its own, as around a crash that a start reveals.
    """

    def __init__(self, *, own: Collection[str] = (), grace: float | None = None) -> None:
        self.evidence = Evidence()
        self.clients = Clients(self.evidence, own, grace)
        self.life = Life(self.evidence, self.clients)
        self._echoes = Echoes(self.evidence, self.clients)
        self._now = 0.0

    def state(self) -> dict[str, Any]:
        return {
            "evidence": asdict(self.evidence),
            "clients": self.clients.state(),
            "life": self.life.state(),
            "echoes": self._echoes.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self.evidence).update(asdict(Evidence(**state["evidence"])))
        self.clients.restore(state["clients"])
        self.life.restore(state["life"])
        self._echoes.restore(state["echoes"])

    def take_events(self) -> list[Event]:
        roster = self.clients.roster
        events, roster.events = roster.events, []
        return events

    def pass_time(self, now: float) -> None:
        """Everything before `now` has been read."""
        self._now = now
        self.clients.pass_time(now)

    def forget(self, at: float) -> None:
        """Messages were missed, so nobody is known to be connected any more."""
        self.life.forget(at)
        self.evidence.running = self.evidence.modern = None

    @property
    def is_plain(self) -> bool:
        """The next message is no echo, and only a running broker can have written it."""
        return self.clients.verbose and not self._echoes.expected and not self.life.coming

    def read(self, at: float, message: str) -> bool:
        """Reads a message from the log file. False if it is of no known kind."""
        if at != self._now:
            self.pass_time(at)
        echoes = self._echoes
        if echoes.expected and message.startswith(echoes.expected):
            echoes.heard(message)
            known = True
        elif self.clients.verbose:
            known = self._read(at, message)
        else:
            known = (
                echoes.read_unannounced(at, message)
                or self._read(at, message)
                or echoes.read_unsubscribe(at, message)
            )
        self.life.wrote(at)
        return known

    def read_topic(self, at: float, topic: str, message: str) -> None:
        """Reads a message from one of the topics below `$SYS/broker/log/`."""
        self.pass_time(at)
        if topic.endswith("/M/subscribe"):
            self.evidence.subscribes = True
            self._request(at, lines.readings(message, lines.BEFORE_FILTER))
        elif topic.endswith("/M/unsubscribe"):
            self._echoes.read_unsubscribe(at, message)
        else:
            self._read(at, message)
        self.life.wrote(at)

    def _read(self, at: float, message: str) -> bool:
        if message.startswith(lines.DEBUG):
            self._read_debug(at, message)
        elif message.startswith("New connection from "):
            self.life.served(at)
            address, _, port = message[20:-1].rpartition(" on port ")
            self.clients.opened(address)
            if not self.evidence.ports:
                self.life.note_port(port)
        elif message.startswith("New ") and (connect := lines.parse_connect(message)):
            self.life.served(at)
            self._echoes.end()
            self.clients.connected(at, connect)
        elif message.startswith(lines.ENDINGS) and (ending := lines.parse_ending(message)):
            self._echoes.end()
            self.clients.ended(at, *ending)
        elif plugin := lines.PLUGIN.fullmatch(message):
            (self.life.coming or self.evidence).plugin = plugin[1]
            if plugin[2] is not None:
                self._request(at, [plugin[2]])
        else:
            return self.life.read(at, message) or message.startswith(lines.IGNORED)
        return True

    def _read_debug(self, at: float, message: str) -> None:
        clients = self.clients
        if self.life.coming and message.startswith("Received "):
            self.life.served(at)
        clients.verbose = self.evidence.debug = True
        if message[0] == "\t":
            self._echoes.announce(message[1:])
        elif message.startswith("Sending "):
            self._read_sending(at, message[8:])
        elif message.startswith(("Received SUBSCRIBE from ", "Received UNSUBSCRIBE from ")):
            client = message.partition(" from ")[2]
            self._echoes.begin(client, subscribes=message[9] == "S")
            self._request(at, [client])
        elif message.startswith(lines.PUBLISHES):
            self._request(at, lines.readings(message.partition(" from ")[2], lines.BEFORE_TOPIC))
        elif message.startswith("Received PINGREQ from "):
            clients.noticed(at, message[22:], active=False)

    def _read_sending(self, at: float, what: str) -> None:
        if what.startswith("CONNACK to "):
            self.clients.answered(at, *lines.parse_connack(what[11:]))
            # One alone may follow a rotation that cut off its connect.
            if self.clients.strangers > 1 and self.evidence.connects is not False:
                self.life.hide_connects(at)
        elif what.startswith(("SUBACK", "UNSUBACK")):
            self._echoes.end()
        elif not self.evidence.complete and what.startswith("PUBLISH to "):
            # Only a client that subscribed, now or in a stored session, is sent anything.
            self._request(at, lines.readings(what[11:], lines.BEFORE_TOPIC))

    def _request(self, at: float, clients: list[str]) -> None:
        if not self.clients.requested(at, clients) and len(clients) == 1:
            self.clients.noticed(at, clients[0], active=True)
