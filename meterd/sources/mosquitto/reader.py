"""Turns the messages of Mosquitto's log into session events. No I/O and no clock.

    reader = LogReader(own={"meterd-1f2e"}, grace=10)
    reader.read(at, "New client connected from 10.0.0.7:4711 as pump (p2, c1, k60).")
    reader.pass_time(now)
    events = reader.take_events()

A message is a line without its timestamp, decoded as Latin-1 because the broker cuts lines by
bytes. The types `subscribe` and `unsubscribe` write *echoes*, which begin with a client's id and
so can look like any other message. In a file they are told apart by what came before; the log
topics name the type, and are read with `read_topic`.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Blind, Event, Seeing
from meterd.sources.mosquitto import lines
from meterd.sources.mosquitto.clients import Clients
from meterd.sources.mosquitto.evidence import Evidence
from meterd.sources.mosquitto.roster import LONG

DIED = "the broker ended without a word in its log"

_BEFORE_WORD = re.compile("(?= )")
_PUBLISHES = ("Received PUBLISH from ", "Denied PUBLISH from ", "Dropped too large PUBLISH from ")
_DEBUG = ("Received ", "Sending ", "No will message", "Will message ", "\t", *_PUBLISHES)
_ALSO_WITHOUT_DEBUG = "Received CONNACK on connection "
_READ = ("Client ", "New ", "Bad socket ", "mosquitto version ", *_DEBUG)
_COMPARED = 800
_MOST_PORTS = 16


class LogReader:
    """Never counts the ids in `own`.

    While the log hides publishes, a connection counts after `grace` seconds, unless that is None.
    The only `Blind` and `Seeing` that it sends enclose a crash, once the next start reveals it.
    """

    def __init__(self, *, own: Collection[str] = (), grace: float | None = None) -> None:
        self.evidence = Evidence()
        self.clients = Clients(self.evidence, own, grace)
        self._now = 0.0
        # "starting" until it is known to have worked, "failed" if it did not.
        self._start = ""
        # The SUBSCRIBE or UNSUBSCRIBE being logged, and how its next echo may begin.
        self._asker: tuple[str, bool] | None = None
        self._echoes: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        return {
            "evidence": asdict(self.evidence),
            "clients": self.clients.state(),
            "start": self._start,
            "asker": self._asker,
            "echoes": self._echoes,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self.evidence).update(asdict(Evidence(**state["evidence"])))
        self.clients.restore(state["clients"])
        self._start = state["start"]
        self._asker = state["asker"] and tuple(state["asker"])
        self._echoes = tuple(state["echoes"])

    def take_events(self) -> list[Event]:
        roster = self.clients.roster
        events, roster.events = roster.events, []
        return events

    def pass_time(self, now: float) -> None:
        """Everything before `now` has been read."""
        self._now = now
        self.clients.pass_time(now)

    def forget(self, at: float) -> None:
        """Part of the log was lost, so nobody is known to be connected any more."""
        self._clear(at, complete=False)
        self.evidence.running = self.evidence.modern = None

    def restarted(self, at: float) -> None:
        """The broker is known to have started afresh, whether or not its log says so."""
        self._clear(at, complete=True)

    @property
    def is_plain(self) -> bool:
        """The next message is no echo, and means what it says."""
        return self.clients.verbose and not self._echoes and not self._start

    def read(self, at: float, message: str) -> bool:
        """Reads a message from the log file. False if it is of no known kind."""
        if at != self._now:
            self.pass_time(at)
        if self._echoes and message.startswith(self._echoes):
            self._echoed()
            known = True
        elif not self.clients.verbose and self._read_bare_echo(at, message):
            known = True
        else:
            known = self._read(at, message) or self._read_bare_unsubscribe(at, message)
        if not self._start and self.evidence.running is not False:
            self.evidence.running, self.evidence.alive_at = True, at
        return known

    def read_topic(self, at: float, topic: str, message: str) -> None:
        """Reads a message from one of the topics below `$SYS/broker/log/`."""
        self.pass_time(at)
        if topic.endswith("/M/subscribe"):
            self.evidence.subscribes = True
            self._request(at, lines.readings(message, lines.BEFORE_FILTER))
        elif topic.endswith("/M/unsubscribe"):
            self.clients.requested(at, lines.readings(message, _BEFORE_WORD))
        else:
            self._read(at, message)
        self.evidence.alive_at = at

    def _read(self, at: float, message: str) -> bool:
        if message.startswith(_DEBUG):
            if not message.startswith(_ALSO_WITHOUT_DEBUG):
                self._read_debug(at, message)
        elif message.startswith("New connection from "):
            self._serving(at)
            address, _, port = message[20:-1].rpartition(" on port ")
            self.clients.opened(address)
            if not self.evidence.ports:
                self._note_port(port)
        elif connect := lines.parse_connect(message):
            self._serving(at)
            self._asker, self._echoes = None, ()
            self.clients.connected(at, connect)
        elif ending := lines.parse_ending(message):
            self._asker, self._echoes = None, ()
            self.clients.ended(at, *ending)
        elif plugin := lines.PLUGIN.fullmatch(message):
            self.evidence.plugin = plugin[1]
            if plugin[2] is not None:
                self._request(at, [plugin[2]])
        else:
            return self._read_broker_news(at, message)
        return True

    def _read_debug(self, at: float, message: str) -> None:
        clients = self.clients
        clients.verbose = self.evidence.debug = True
        if self._start == "failed":
            self._start = ""
        if message[0] == "\t":
            self._expect_echo(message[1:])
        elif message.startswith("Sending "):
            if message.startswith("CONNACK to ", 8):
                clients.answered(at, *lines.parse_connack(message))
            elif message.startswith(("SUBACK", "UNSUBACK"), 8):
                self._asker, self._echoes = None, ()
            elif not self.evidence.complete and message.startswith("PUBLISH to ", 8):
                # Only a client that subscribed, now or in a stored session, is sent anything.
                self._request(at, lines.readings(message[19:], lines.BEFORE_TOPIC))
        elif message.startswith(("Received SUBSCRIBE from ", "Received UNSUBSCRIBE from ")):
            client = message.partition(" from ")[2]
            self._asker, self._echoes = (client, message[9] == "S"), ()
            self._request(at, [client])
        elif message.startswith(_PUBLISHES):
            self._request(at, lines.readings(message.partition(" from ")[2], lines.BEFORE_TOPIC))
        elif message.startswith("Received PINGREQ from "):
            clients.noticed(at, message[22:], active=False)

    def _request(self, at: float, clients: list[str]) -> None:
        if not self.clients.requested(at, clients) and len(clients) == 1:
            self.clients.noticed(at, clients[0], active=True)

    def _expect_echo(self, topic_filter: str) -> None:
        if self._asker:
            client, subscribes = self._asker
            if not subscribes:
                self._echoes = (f"{client} {topic_filter}"[:_COMPARED],)
            elif len(client) < LONG:
                self._echoes = (client + " 0 ", client + " 1 ", client + " 2 ")
            else:
                self._echoes = (client[:LONG],)

    def _echoed(self) -> None:
        if self._asker and not self._asker[1]:
            self._echoes = ()

    def _read_bare_echo(self, at: float, message: str) -> bool:
        """Without debug lines, an echo is known by the connected id that it begins with."""
        evidence = self.evidence
        imitates = message.startswith(_READ)
        clients = lines.readings(message, lines.BEFORE_FILTER)
        if self.clients.requested(at, clients):
            evidence.subscribes = True
        elif not (imitates and evidence.unsubscribes and self._read_bare_unsubscribe(at, message)):
            return False
        if imitates and (lines.parse_connect(message) or self._ends_a_session(message)):
            evidence.doubt = "a client's id imitates the broker's own lines"
        return True

    def _ends_a_session(self, message: str) -> bool:
        if not (ending := lines.parse_ending(message)):
            return bool(lines.LIFE.fullmatch(message))
        find = self.clients.roster.find
        return find(ending[0]) is not None or find(ending[0].rpartition(" [")[0]) is not None

    def _read_bare_unsubscribe(self, at: float, message: str) -> bool:
        if self.clients.verbose:
            return False
        if not self.clients.requested(at, lines.readings(message, _BEFORE_WORD)):
            return False
        self.evidence.unsubscribes = True
        return True

    def _read_broker_news(self, at: float, message: str) -> bool:
        evidence = self.evidence
        if life := lines.LIFE.fullmatch(message):
            self._read_life(at, life[3], modern=(int(life[1]), int(life[2])) >= (2, 1))
        elif listener := lines.LISTENER.fullmatch(message):
            self._note_port(listener[1])
        elif message.startswith("Config loaded from ") and self._start:
            evidence.config_file = message[19:-1]
        elif message.startswith("Error") and self._start:
            self._start = "failed"
        elif message == "Reloading config.":
            evidence.reloaded_at = at
            evidence.unsubscribes = self.clients.verbose = False
        else:
            return message.startswith(lines.IGNORED)
        return True

    def _read_life(self, at: float, step: str, *, modern: bool) -> None:
        """A start counts only once it has worked: a second broker may fail beside the first."""
        evidence = self.evidence
        if step == "starting":
            self._start = "starting"
            evidence.plugin, evidence.modern = "", modern
        elif step == "running":
            self._started(at)
            evidence.modern = modern
        elif self._start:
            self._start = "failed"
        else:
            self._clear(at, complete=True)
            evidence.running, evidence.alive_at = False, at

    def _serving(self, at: float) -> None:
        if self._start == "starting" or self.evidence.running is False:
            self._started(at)
        self._start = ""

    def _started(self, at: float) -> None:
        evidence, events = self.evidence, self.clients.roster.events
        crashed = evidence.running
        if crashed:
            events.append(Blind(evidence.alive_at, DIED))
        self._clear(at, complete=True)
        if crashed:
            events.append(Seeing(at))
        self._start = ""
        evidence.running, evidence.debug = True, None
        evidence.subscribes = evidence.unsubscribes = False

    def _clear(self, at: float, *, complete: bool) -> None:
        self.clients.clear(at)
        self._asker, self._echoes = None, ()
        self.evidence.complete, self.evidence.doubt = complete, ""

    def _note_port(self, port: str) -> None:
        ports = self.evidence.ports
        if port.isdecimal() and len(port) < 6 and int(port) and int(port) not in ports:
            ports.append(int(port))
            del ports[:-_MOST_PORTS]
