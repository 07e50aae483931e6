"""Follows the broker itself: its starts, stops and reloads, and whether meterd is blind to it.

A clean stop means that nobody is connected. A start without a stop before it means that the broker
crashed, so the time since its last line is blind. A start takes effect only once the new broker
runs, because a second broker may write to the same log and then fail.

A gap in the log is blind too, and suspends the sessions. If it turns out that no line was lost, as
when the broker was only frozen, they are all reinstated.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Seeing
from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.clients import ClientTracker

DIED = "the broker ended without logging a shutdown"
LINES_TO_ADD = (
    'add "log_type all" and "connection_messages true" to mosquitto.conf, and restart the broker'
)
CONNECTS_HIDDEN = f"the broker logs no connects; {LINES_TO_ADD}"
UNSUPPORTED = "this version is not supported; meterd reads the log of Mosquitto 2.0 or later"

_MAX_PORTS = 64


class Lifecycle:
    """Applies the log's messages about the broker to its `BrokerState` and its clients."""

    def __init__(self, broker: BrokerState, clients: ClientTracker) -> None:
        self.blind: str | None = None
        self.cause = Cause.OTHER
        self.starting: BrokerState | None = None
        """A start that has not worked yet. A second broker may fail beside the first."""
        self._broker = broker
        self._clients = clients
        # While a suspension can be undone: its time, and what the broker's state said before it.
        self._before_gap: tuple[float, bool, bool, float] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "blind": self.blind,
            "cause": self.cause,
            "coming": self.starting and asdict(self.starting),
            "before_gap": self._before_gap,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.blind, self.cause = state["blind"], Cause(state.get("cause", Cause.LOG_UNREADABLE))
        self.starting = state["coming"] and BrokerState(**state["coming"])
        self._before_gap = state.get("before_gap") and tuple(state["before_gap"])

    def go_blind(self, at: float, reason: str, cause: Cause) -> None:
        """Lasts until `end_blind`, or until the broker's next line."""
        if reason != self.blind:
            self.blind, self.cause = reason, cause
            self._clients.table.events.append(Blind(at, reason, cause))

    def end_blind(self, at: float) -> None:
        broker = self._broker
        if not broker.is_supported:
            self.go_blind(at, UNSUPPORTED, Cause.UNSUPPORTED)
        elif broker.connects is False:
            self.go_blind(at, CONNECTS_HIDDEN, Cause.LOG_INCOMPLETE)
        elif self.blind is not None and not broker.is_unproved:
            self.blind, broker.seen_since = None, at
            self._clients.table.events.append(Seeing(at))

    def hide_connects(self, at: float) -> None:
        self.forget(at)
        self._broker.connects = False
        self.end_blind(at)

    def note_old_version(self, at: float) -> None:
        self._broker.is_supported = False
        self.end_blind(at)

    def forget(self, at: float, *, complete: bool = False) -> None:
        """Nobody is connected, or, unless `complete`, nobody is known to be."""
        self._clients.clear(at)
        broker, self._before_gap = self._broker, None
        broker.complete, broker.interrupted, broker.doubt = complete, False, ""

    def lose_track(self, reason: str, cause: Cause = Cause.LOG_GAP) -> None:
        """Part of the log is lost, and anything may have happened in it."""
        broker = self._broker
        self._suspend(reason, cause)
        broker.running = broker.modern = self.starting = self._before_gap = None
        broker.heartbeat = broker.heartbeat_due = 0
        broker.run += 1

    def suspend(self, at: float, reason: str) -> None:
        """Lines may have been lost just before `at`. `reinstate` says that none were."""
        broker, table = self._broker, self._clients.table
        if self._before_gap and self._before_gap[0] == at:
            return
        self._drop_the_gone()
        # Those that an earlier gap suspended must not come back with the others.
        before = at, broker.complete, broker.interrupted, broker.seen_since
        self._before_gap = None if table.suspended else before
        self._suspend(reason, Cause.NO_PROOF)

    def reinstate(self, at: float) -> None:
        if self._before_gap:
            broker, table = self._broker, self._clients.table
            self.end_blind(at)
            _, broker.complete, broker.interrupted, broker.seen_since = self._before_gap
            self._before_gap = None
            for name in list(table.suspended):
                table.reinstate(at, name)

    def confirm_loss(self, reason: str, *, is_suspended: bool) -> None:
        self._before_gap = None
        if not is_suspended:
            self._suspend(reason, Cause.LOG_GAP)

    def _suspend(self, reason: str, cause: Cause) -> None:
        broker = self._broker
        self._drop_the_gone()
        if broker.is_supported and broker.connects is not False:
            self.go_blind(broker.alive_at, reason, cause)
        self._clients.suspend(broker.alive_at)
        broker.interrupted, broker.complete = broker.interrupted or broker.complete, False
        broker.seen_since = broker.alive_at

    def _drop_the_gone(self) -> None:
        if self._broker.all_have_shown:
            self._clients.table.suspended.clear()

    def wrote(self, at: float) -> None:
        """A line that we understand shows that the broker was alive."""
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

    def note_port(self, port: str, *, is_websocket: bool = False) -> None:
        broker = self.starting or self._broker
        usable = port.isdecimal() and len(port) < 6 and int(port)
        if usable and int(port) not in broker.ports and len(broker.ports) < _MAX_PORTS:
            broker.ports.append(int(port))
            if is_websocket:
                broker.websocket_ports.append(int(port))

    def read(self, at: float, message: str) -> bool:
        """False unless the message is about the broker."""
        if step := patterns.LIFECYCLE.fullmatch(message):
            self._read_step(at, step[3], (int(step[1]), int(step[2])))
        elif listener := patterns.LISTENER.fullmatch(message):
            self.note_port(listener[2], is_websocket=listener[1] == "websockets")
        elif self.starting and message.startswith("Config loaded from "):
            self.starting.config_file = message.removeprefix("Config loaded from ")[:-1]
        elif self.starting and message.startswith("Error"):
            self.starting.running = False
        elif message == patterns.RELOAD:
            self._reload(at)
        elif message.startswith(patterns.SAVED):
            self._clients.stored.is_saved = True
        else:
            return False
        return True

    def _reload(self, at: float) -> None:
        broker, table = self._broker, self._clients.table
        broker.configured_at, broker.connects = at, None
        broker.unsubscribes = self._clients.verbose = False
        if broker.debug:
            broker.debug = None
        elif broker.debug is False and (table.entries or table.suspended):
            broker.reloaded_without_debug = True

    def _read_step(self, at: float, step: str, version: tuple[int, int]) -> None:
        broker = self._broker
        new = BrokerState(modern=version >= (2, 1), is_supported=version >= (2, 0), alive_at=at)
        if step == "starting":
            self.starting = new
        elif step == "running":
            # If the first lines of the start are lost, these are probably as they were.
            new.ports, new.websocket_ports = broker.ports, broker.websocket_ports
            new.config_file = broker.config_file
            self.starting = self.starting or new
            self._start(at)
        elif self.starting and at <= self.starting.alive_at + 1:
            self.starting.running = False
        else:
            self.forget(at, complete=True)
            broker.running, broker.alive_at, broker.is_unproved = False, at, False
            broker.connects = self.starting = None
            self.end_blind(at)

    def _start(self, at: float) -> None:
        broker = self._broker
        if broker.running and self.blind is None:
            self.go_blind(broker.alive_at, DIED, Cause.BROKER_STOPPED)
        self._clients.stored.restarted(cleanly=broker.running is False)
        vars(broker).update(vars(self.starting or BrokerState()), run=broker.run + 1)
        broker.running, self.starting = True, None
        broker.started_at = broker.configured_at = at
        self.forget(at, complete=True)
        if not broker.is_supported:
            self.end_blind(at)
