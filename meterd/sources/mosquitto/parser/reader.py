"""Turns the messages of Mosquitto's log into session events. No I/O and no clock.

    reader = LogReader(own={"meterd-1f2e"}, grace=10)
    reader.read(at, "New client connected from 10.0.0.7:4711 as pump (p2, c1, k60).")
    reader.pass_time(now)
    events = reader.take_events()

A message is a line without its timestamp, decoded as Latin-1 because the broker cuts lines by
bytes. Those of the log topics, which name each message's type, are read with `read_topic`.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Event
from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.client_table import ACTIVE
from meterd.sources.mosquitto.parser.clients import ClientTracker
from meterd.sources.mosquitto.parser.lifecycle import Lifecycle
from meterd.sources.mosquitto.parser.subscribe_lines import SubscribeLines
from meterd.sources.mosquitto.parser.timestamps import TimestampParser

_TRAFFIC = ("Received PUB", "Sending PUB", "Received PING", "Sending PING")
# An id and the space after it. To allow for a bracket in the id takes several times as long.
_PLAIN_ID, _ANY_ID = r"([^(]*+)", r"(?:(.* )\(d)?"
_PUBLISHERS = [re.compile(f"Received PUBLISH from {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_RECIPIENTS = [re.compile(f"Sending PUBLISH to {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_PINGERS = re.compile(r"Received PINGREQ from (.*)")
_LINE = r"(?:Received P|Sending P).*+\n"
# In atomic portions, or the engine would keep a way back to each line of a long run.
_RUN = re.compile(rf"(?>(?:{_LINE}){{1,50}})+")
_STAMPED_RUN = re.compile(rf"(.*?: ){_LINE}(?>(?:\1{_LINE}){{1,50}})*")


class LogReader:
    """Turns the log's messages into events. It never counts the ids in `own`.

    While the log hides publishes, a connection counts after `grace` seconds, unless that is None.
    It sends `Seeing` only to end a `Blind` of its own, as around a crash that a start reveals.
    """

    def __init__(self, *, own: Collection[str] = (), grace: float | None = None) -> None:
        self.broker = BrokerState()
        self.clients = ClientTracker(self.broker, own, grace)
        self.lifecycle = Lifecycle(self.broker, self.clients)
        self._subscribe_lines = SubscribeLines(self.broker, self.clients)
        self._now = 0.0

    def state(self) -> dict[str, Any]:
        return {
            "evidence": asdict(self.broker),
            "clients": self.clients.state(),
            "life": self.lifecycle.state(),
            "echoes": self._subscribe_lines.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self.broker).update(asdict(BrokerState(**state["evidence"])))
        self.clients.restore(state["clients"])
        self.lifecycle.restore(state["life"])
        self._subscribe_lines.restore(state["echoes"])

    def take_events(self) -> list[Event]:
        table = self.clients.table
        events, table.events = table.events, []
        return events

    def pass_time(self, now: float) -> None:
        """Everything before `now` has been read."""
        self._now = now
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
        if at != self._now:
            self.pass_time(at)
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
        self.lifecycle.wrote(at)
        return known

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
            self.lifecycle.served(at)
            address, _, port = message[20:-1].rpartition(" on port ")
            self.clients.opened(address)
            if not self.broker.ports:
                self.lifecycle.note_port(port)
        elif message.startswith("New ") and (connect := patterns.parse_connect(message)):
            self.lifecycle.served(at)
            self._subscribe_lines.end()
            self.clients.connected(at, connect)
        elif message.startswith(patterns.ENDINGS) and (ending := patterns.parse_ending(message)):
            self._subscribe_lines.end()
            self.clients.ended(at, *ending)
        elif plugin := patterns.PLUGIN.fullmatch(message):
            (self.lifecycle.starting or self.broker).plugin = plugin[1]
            if plugin[2] is not None:
                self._request(at, [plugin[2]])
        else:
            return self.lifecycle.read(at, message) or message.startswith(patterns.IGNORED)
        return True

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
        elif not self.broker.complete and what.startswith("PUBLISH to "):
            # Only a client that subscribed, now or in a stored session, is sent anything.
            self._request(at, patterns.possible_ids(what[11:], patterns.BEFORE_TOPIC))

    def _request(self, at: float, clients: list[str]) -> None:
        if not self.clients.requested(at, clients) and len(clients) == 1:
            self.clients.noticed(at, clients[0], active=True)


class Scanner:
    """Feeds blocks of the log file to a `LogReader`, and skips lines that change nothing.

    Nearly all of a busy debug log is traffic between clients that already count. A run of such
    lines is matched as a whole, and is read line by line only if it names a client that does not
    count yet.
    """

    def __init__(self, reader: LogReader, timestamps: TimestampParser) -> None:
        self._reader = reader
        self._timestamps = timestamps

    def scan(self, block: bytes, untimed: float) -> None:
        """Reads whole lines. Those without a readable timestamp get the time `untimed`."""
        text = block.decode("latin-1")
        if "\r" in text or "\0" in text:  # From Windows, and from a power cut.
            text = text.replace("\r", "").replace("\0", "")
        reader, timestamps = self._reader, self._timestamps
        start = slow_until = 0
        while end := text.find("\n", start) + 1:
            line = text[start : end - 1]
            if (message := timestamps.split(line)) is not None:
                at = timestamps.time or untimed
                known = reader.read(at, message)
                if not known and timestamps.time is None and timestamps.restyle(line):
                    continue
                if message == patterns.RELOAD:
                    timestamps.reopen()
                if end > slow_until and message.startswith(_TRAFFIC) and reader.is_plain:
                    slow_until = self._end_of_run(text, start, end)
                    if slow_until > end and self._changes_nothing(text, end, slow_until):
                        end = slow_until
            start = end

    def _end_of_run(self, text: str, start: int, end: int) -> int:
        prefix = self._timestamps.prefix
        run = (_STAMPED_RUN if prefix else _RUN).match(text, start)
        return run.end() if run and (not prefix or run[1] == prefix) else end

    def _changes_nothing(self, text: str, start: int, end: int) -> bool:
        table = self._reader.clients.table
        entries, own = table.entries, table.own
        found = set(_PUBLISHERS[table.had_brackets].findall(text, start, end))
        if not self._reader.broker.complete:
            found.update(_RECIPIENTS[table.had_brackets].findall(text, start, end))
            if not all(
                name in entries or name in own for name in _PINGERS.findall(text, start, end)
            ):
                return False
        return all(entries.get(name[:-1], 0) & ACTIVE or name[:-1] in own for name in found)
