"""Follows the broker itself: its starts, stops and reloads, and whether meterd is blind to it.

A clean stop means that nobody is connected. A start without a stop before it means that the broker
crashed, so the time since its last line is blind. A start takes effect only once the new broker
runs, because a second broker may write to the same log and then fail.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Blind, Seeing
from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.clients import ClientTracker

DIED = "the broker ended without logging a shutdown"
CONNECTS_HIDDEN = (
    'the broker logs no connects; add "log_type all" and "connection_messages true" '
    "to mosquitto.conf, and restart the broker"
)

_MAX_PORTS = 64


class Lifecycle:
    """Applies the log's messages about the broker to its `BrokerState` and its clients."""

    def __init__(self, broker: BrokerState, clients: ClientTracker) -> None:
        self.blind: str | None = None
        self.starting: BrokerState | None = None
        """A start that has not worked yet. A second broker may fail beside the first."""
        self._broker = broker
        self._clients = clients

    def state(self) -> dict[str, Any]:
        return {"blind": self.blind, "coming": self.starting and asdict(self.starting)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.blind = state["blind"]
        self.starting = state["coming"] and BrokerState(**state["coming"])

    def go_blind(self, at: float, reason: str) -> None:
        """Lasts until `end_blind`, or until the broker's next line."""
        if reason != self.blind:
            self.blind = reason
            self._clients.table.events.append(Blind(at, reason))

    def end_blind(self, at: float) -> None:
        if self._broker.connects is False:
            self.go_blind(at, CONNECTS_HIDDEN)
        elif self.blind is not None:
            self.blind = None
            self._clients.table.events.append(Seeing(at))

    def hide_connects(self, at: float) -> None:
        self.forget(at)
        self._broker.connects = False
        self.go_blind(at, CONNECTS_HIDDEN)

    def forget(self, at: float, *, complete: bool = False) -> None:
        """Nobody is connected, or, unless `complete`, nobody is known to be."""
        self._clients.clear(at)
        self._broker.complete, self._broker.doubt = complete, ""

    def lose_track(self, reason: str) -> None:
        """Part of the log is lost, and anything may have happened in it."""
        broker = self._broker
        self.go_blind(broker.alive_at, reason)
        self.forget(broker.alive_at)
        broker.running = broker.modern = self.starting = None

    def wrote(self, at: float) -> None:
        """Any line shows that the broker was alive."""
        if not self.starting and self._broker.running is not False:
            self._broker.running, self._broker.alive_at = True, at
            if self.blind is not None:
                self.end_blind(at)

    def served(self, at: float) -> None:
        """The line was about a client, so a broker is running."""
        if self.starting and self.starting.running is False:
            self.starting = None
        if self.starting or self._broker.running is False:
            self._start(at)

    def note_port(self, port: str) -> None:
        ports = (self.starting or self._broker).ports
        usable = port.isdecimal() and len(port) < 6 and int(port)
        if usable and int(port) not in ports and len(ports) < _MAX_PORTS:
            ports.append(int(port))

    def read(self, at: float, message: str) -> bool:
        """False unless the message is about the broker."""
        broker = self._broker
        if step := patterns.LIFECYCLE.fullmatch(message):
            self._read_step(at, step[3], modern=(int(step[1]), int(step[2])) >= (2, 1))
        elif listener := patterns.LISTENER.fullmatch(message):
            self.note_port(listener[1])
        elif self.starting and message.startswith("Config loaded from "):
            self.starting.config_file = message.removeprefix("Config loaded from ")[:-1]
        elif self.starting and message.startswith("Error"):
            self.starting.running = False
        elif message == patterns.RELOAD:
            broker.configured_at, broker.connects = at, None
            broker.unsubscribes = self._clients.verbose = False
        else:
            return False
        return True

    def _read_step(self, at: float, step: str, *, modern: bool) -> None:
        if step == "starting":
            self.starting = BrokerState(modern=modern, alive_at=at)
        elif step == "running":
            self.starting = self.starting or BrokerState(modern=modern)
            self._start(at)
        elif self.starting and at <= self.starting.alive_at + 1:
            self.starting.running = False
        else:
            self.forget(at, complete=True)
            self._broker.running, self._broker.alive_at = False, at
            self._broker.connects = self.starting = None
            self.end_blind(at)

    def _start(self, at: float) -> None:
        broker = self._broker
        if broker.running and self.blind is None:
            self.go_blind(broker.alive_at, DIED)
        vars(broker).update(vars(self.starting or BrokerState()))
        broker.running, broker.configured_at, self.starting = True, at, None
        self.forget(at, complete=True)
