"""Turns the messages of Mosquitto's log into session events. No I/O and no clock.

    reader = LogReader(own={"meterd-1f2e"}, grace=10)
    reader.read(at, "New client connected from 10.0.0.7:4711 as pump (p2, c1, k60).")
    reader.pass_time(now)
    events = reader.take_events()

A message is a line without its timestamp, decoded as Latin-1 because the broker cuts lines by
bytes. Those of the log topics, which name each message's type, are read with `read_topic`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Event
from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.clients import ClientTracker
from meterd.sources.mosquitto.parser.fingerprints import Fingerprints
from meterd.sources.mosquitto.parser.lifecycle import Lifecycle
from meterd.sources.mosquitto.parser.proofs import Proofs
from meterd.sources.mosquitto.parser.subscribe_lines import SubscribeLines

_MAX_KEEPALIVE_SECONDS = 65535


class LogReader:
    """Turns the log's messages into events. It never counts the ids in `own`.

    While the log hides publishes, a connection counts after `grace` seconds, unless that is None.
    It sends `Seeing` only to end a `Blind` of its own, as around a crash that a start reveals.
    """

    def __init__(self, *, own: Collection[str] = (), grace: float | None = None) -> None:
        self.broker = BrokerState()
        self.clients = ClientTracker(self.broker, own, grace)
        self.lifecycle = Lifecycle(self.broker, self.clients)
        self.proofs = Proofs(self.broker, self.lifecycle)
        self.fingerprints = Fingerprints()
        self.has_times = False
        """The lines' times come from the log, and so are the same for every reader."""
        self.last_stamp = "\n"
        """The timestamp of the last line as it was written, if it had one."""
        self.strange_lines = 0
        """How many lines in a row were not understood."""
        self.before_time_passes: Callable[[float], None] = lambda _: None
        """Is called with each new time in the log, before its line has any effect."""
        self._subscribe_lines = SubscribeLines(self.broker, self.clients)
        self._line_at = 0.0

    def state(self) -> dict[str, Any]:
        return {
            "evidence": asdict(self.broker),
            "clients": self.clients.state(),
            "life": self.lifecycle.state(),
            "echoes": self._subscribe_lines.state(),
            "proofs": self.proofs.state(),
            "fingerprints": self.fingerprints.state(),
            "last_stamp": self.last_stamp,
            "strange": self.strange_lines,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        # Version 0.1 did not note the keepalives.
        evidence = {"keepalive": _MAX_KEEPALIVE_SECONDS, **state["evidence"]}
        vars(self.broker).update(asdict(BrokerState(**evidence)))
        self.clients.restore(state["clients"])
        self.lifecycle.restore(state["life"])
        self._subscribe_lines.restore(state["echoes"])
        if "proofs" in state:
            self.proofs.restore(state["proofs"])
            self.fingerprints.restore(state["fingerprints"])
            self.strange_lines = state["strange"]
            self.last_stamp = state["last_stamp"]

    def take_events(self) -> list[Event]:
        table = self.clients.table
        events, table.events = table.events, []
        return events

    def pass_time(self, now: float) -> None:
        """Everything before `now` has been read."""
        self.clients.pass_time(now)

    def forget(self, at: float) -> None:
        """Messages were missed, so nobody is known to be connected any more."""
        self.lifecycle.forget(at)
        self.broker.running = self.broker.modern = None

    @property
    def is_plain(self) -> bool:
        """The next message is no subscribe line, and only a running broker can have written it."""
        return (
            self.clients.verbose
            and not self._subscribe_lines.expected
            and not self.lifecycle.starting
        )

    def read(self, at: float, message: str) -> bool:
        """Reads a message from the log file. False if it is of no known kind."""
        # Before a start, the time since the last line may turn out to be blind.
        if at != self._line_at and not (self.lifecycle.starting or message.endswith(" starting")):
            self._reach(at)
        subscribe_lines = self._subscribe_lines
        if subscribe_lines.expected and message.startswith(subscribe_lines.expected):
            subscribe_lines.read_announced(message)
            known = True
        elif self.clients.verbose:
            known = self._read(at, message)
        else:
            known = (
                subscribe_lines.read_unannounced(at, message)
                or self._read(at, message)
                or subscribe_lines.read_unsubscribe(at, message)
            )
        if known:
            self.strange_lines = 0
            # A warning may reach the log by itself, while the broker's other output is buffered.
            if self.broker.alive_at or not message.startswith(patterns.IGNORED):
                self.lifecycle.wrote(at)
        elif not patterns.BEFORE_FILTER.search(message):  # An older client's subscribe line.
            self.strange_lines += 1
        return known

    def _reach(self, at: float) -> None:
        broker, self._line_at = self.broker, at
        self.proofs.reach(at)
        is_overdue = at > broker.configured_at + broker.longest_silence
        if broker.debug is None and is_overdue and self.clients.table.entries:
            broker.debug = False  # No ping has been logged since the reload.
        self.pass_time(at)
        self.before_time_passes(at)

    def read_topic(self, at: float, topic: str, message: str) -> None:
        """Reads a message from one of the topics below `$SYS/broker/log/`."""
        self.pass_time(at)
        if topic.endswith("/M/subscribe"):
            self.broker.subscribes = True
            self._request(at, patterns.possible_ids(message, patterns.BEFORE_FILTER))
        elif topic.endswith("/M/unsubscribe"):
            self._subscribe_lines.read_unsubscribe(at, message)
        else:
            self._read(at, message)
        self.lifecycle.wrote(at)

    def _read(self, at: float, message: str) -> bool:
        if message.startswith(patterns.DEBUG):
            self._read_debug(at, message)
        elif message.startswith("New connection from "):
            self._read_connection(at, *message[20:-1].rpartition(" on port ")[::2])
        elif message.startswith("New ") and (connect := patterns.parse_connect(message)):
            self.lifecycle.served(at)
            self._subscribe_lines.end()
            self._note_connection(at, connect.address, is_new=False)
            self.clients.connected(at, connect)
        elif message.startswith(patterns.ENDINGS) and (ending := patterns.parse_ending(message)):
            self._subscribe_lines.end()
            if not self.clients.ended(at, *ending):
                self.proofs.bare_socket_closed(at)
        elif message.startswith("meterd:\t"):
            self._read_plugin(at, message)
        elif message.startswith(patterns.TURNED_AWAY):
            self.proofs.connection(at, None)
        elif expiry := patterns.EXPIRY.fullmatch(message):
            self.clients.stored.expired(expiry[1])
        else:
            return self.lifecycle.read(at, message) or message.startswith(patterns.IGNORED)
        return True

    def _read_connection(self, at: float, address: str, listener: str) -> None:
        self.lifecycle.served(at)
        if not self.broker.ports:
            self.lifecycle.note_port(listener)
        if listener and address and ":" not in address:
            self.lifecycle.note_old_version(at)  # It gives no source port.
        elif not self.broker.is_supported:  # One damaged line must not decide that for good.
            self.broker.is_supported = "." in address.rpartition(":")[0]
        self.clients.opened(address)
        self._note_connection(at, address, is_new=True)

    def _note_connection(self, at: float, address: str, *, is_new: bool) -> None:
        digits = address.rpartition(":")[2]
        port = int(digits) if digits.isdecimal() and len(digits) < 6 else 0
        if port:
            self._add_sample(at, port)
        self.proofs.connection(at, port if is_new else 0)

    def _add_sample(self, at: float, chance: int | str) -> None:
        if self.has_times:
            fingerprint = self.fingerprints.add(at, chance, started_at=self.broker.started_at)
            if fingerprint:
                self.clients.table.events.append(fingerprint)

    def _read_plugin(self, at: float, message: str) -> None:
        if plugin := patterns.PLUGIN.fullmatch(message):
            (self.lifecycle.starting or self.broker).plugin = plugin[1]
            if plugin[2] is not None:
                self._request(at, [plugin[2]])
        elif message.startswith(patterns.PLUGIN_CLOSED):
            self.clients.closed(message.removeprefix(patterns.PLUGIN_CLOSED))
        elif heartbeat := patterns.HEARTBEAT.fullmatch(message):
            self.lifecycle.served(at)
            self.broker.plugin = heartbeat[3]
            self.proofs.heartbeat(at, int(heartbeat[1]), int(heartbeat[2]))
            if heartbeat[4]:
                self._add_sample(at, heartbeat[4])

    def _read_debug(self, at: float, message: str) -> None:
        clients = self.clients
        if self.lifecycle.starting and message.startswith("Received "):
            self.lifecycle.served(at)
        clients.verbose = self.broker.debug = True
        if message[0] == "\t":
            self._subscribe_lines.announce(message[1:])
        elif message.startswith("Sending "):
            self._read_sending(at, message[8:])
        elif message.startswith(("Received SUBSCRIBE from ", "Received UNSUBSCRIBE from ")):
            client = message.partition(" from ")[2]
            self._subscribe_lines.begin(client, subscribes=message[9] == "S")
            self._request(at, [client])
        elif message.startswith(patterns.PUBLISHES):
            self._request(
                at, patterns.possible_ids(message.partition(" from ")[2], patterns.BEFORE_TOPIC)
            )
        elif message.startswith("Received PINGREQ from "):
            clients.noticed(at, message[22:], active=False)

    def _read_sending(self, at: float, what: str) -> None:
        if what.startswith("CONNACK to "):
            self.clients.answered(at, *patterns.parse_connack(what[11:]))
            # One alone may follow a rotation that cut off its connect.
            if self.clients.unlogged_connects > 1 and self.broker.connects is not False:
                self.lifecycle.hide_connects(at)
        elif what.startswith(("SUBACK", "UNSUBACK")):
            self._subscribe_lines.end()
        elif what.startswith("PINGRESP to "):  # The line for the ping itself may have been torn.
            self.clients.noticed(at, what[12:], active=False)
        elif self.clients.is_learning and what.startswith("PUBLISH to "):
            # Only a client that subscribed, now or in a stored session, is sent anything.
            self._request(at, patterns.possible_ids(what[11:], patterns.BEFORE_TOPIC))

    def _request(self, at: float, clients: list[str]) -> None:
        if not self.clients.requested(at, clients) and len(clients) == 1:
            self.clients.noticed(at, clients[0], active=True)
