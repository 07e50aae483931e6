"""Judges, from the log's own times, whether the log was current while it was quiet.

A line proves that the broker ran and logged at its time. It proves the quiet stretch before it too,
unless something that was due in that stretch is missing. Two things can be due: the line for one of
meterd's probes, and the plugin's next heartbeat. When the log moves past such a time without that
line, the stretch is blind and the sessions are suspended, because any of them may have left unseen.

What follows tells a frozen broker from lost lines. A frozen broker logs every probe after all, and
its next heartbeat has the next number. Nothing was lost then, so the sessions are reinstated.

As only the log's times count, a log that arrives late, or is replayed, is judged like a live one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from meterd.metering.causes import Cause
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.lifecycle import LINES_TO_ADD, Lifecycle

PROBE_MISSED = (
    "the broker logged meterd's probe late or not at all, so it was frozen, or the disk of its log "
    f"was full; if this lasts, {LINES_TO_ADD}"
)
HEARTBEAT_MISSED = "the plugin's heartbeat is missing, so the broker was frozen or lines were lost"

_MAX_PENDING = 1000
_MIN_HEARTBEAT_PATIENCE_SECONDS = 2
# The log drops the fraction of a second, and the broker's clock is coarse.
_STAMP_ERROR_SECONDS = 1.1
MAX_CLOCK_ERROR_SECONDS = 10


class Probe(NamedTuple):
    """A bare connection that meterd made to the broker, between two times."""

    began: float
    connected: float
    port: int
    """Our own port, or 0 if the attempt timed out."""


class Proofs:
    """The probes and heartbeats that the log still owes, and what follows if one is missing."""

    def __init__(self, broker: BrokerState, lifecycle: Lifecycle) -> None:
        self.patience = 5.0
        """How many seconds after a probe its line is still prompt."""
        self.now = float("inf")
        """The reader's own time. No probe is overdue before its patience has run out by this."""
        self.pending: list[Probe] = []
        self.is_trusted = False
        """The probes are known to reach the broker that writes this log."""
        self.fruitless = 0
        """How many untrusted probes were not logged, although other connections are."""
        self.is_clock_off = False
        """The broker's clock was last found ahead of the reader's, or behind it."""
        self._broker = broker
        self._lifecycle = lifecycle
        self._is_local = self._sees_our_ports = False
        self._late_ports: list[int] = []
        self._late_until = 0.0

    def state(self) -> dict[str, Any]:
        return {
            "pending": list(self.pending),
            "trusted": self.is_trusted,
            "local": self._is_local,
            "direct": self._sees_our_ports,
            "late": [list(self._late_ports), self._late_until],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.pending = [Probe(*probe) for probe in state["pending"]]
        self.is_trusted, self._sees_our_ports = state["trusted"], state["direct"]
        self._is_local = state["local"]
        self._late_ports, self._late_until = list(state["late"][0]), state["late"][1]

    def expect(self, probe: Probe, *, is_local: bool) -> None:
        """`is_local` says that it went to a listener which is shown to be the broker's."""
        self._is_local = is_local
        # One that lies ahead was made before the clock was set back.
        self.pending = [earlier for earlier in self.pending if earlier.began <= probe.began]
        if len(self.pending) < _MAX_PENDING and (probe.port or not self.pending):
            self.pending.append(probe)

    def reach(self, at: float) -> None:
        """The next line has the time `at`. Call it before that line has any effect."""
        broker = self._broker
        if at >= self.now - MAX_CLOCK_ERROR_SECONDS:  # An older line may only have been read late.
            self.is_clock_off = at > self.now + MAX_CLOCK_ERROR_SECONDS
        if at > self._late_until:
            self._late_ports = []
        if self.pending:
            self._miss_probes(at)
        patience = max(self.patience, _MIN_HEARTBEAT_PATIENCE_SECONDS)
        if broker.running and broker.heartbeat_due and at > broker.heartbeat_due + patience:
            broker.heartbeat_due = 0
            self._lifecycle.suspend(at, HEARTBEAT_MISSED)

    def _miss_probes(self, at: float) -> None:
        broker = self._broker
        # A broker that has stopped or started since owes no line. A start that lies ahead of our
        # own clock tells nothing about the order.
        since = broker.started_at if broker.started_at < self.now + self.patience else 0
        owed = [p for p in self.pending if p.began >= since and broker.running is not False]
        limit = min(at, self.now) - self.patience
        self.pending = [probe for probe in owed if probe.connected >= limit]
        if not (missed := [probe.port for probe in owed if probe.connected < limit]):
            return
        may_have_gone_astray = broker.connects and not self.is_trusted
        if may_have_gone_astray and not self._is_local:
            self._lifecycle.go_blind(broker.alive_at, PROBE_MISSED, Cause.NO_PROOF)
        else:
            self._lifecycle.suspend(at, PROBE_MISSED)
        if may_have_gone_astray:
            self.fruitless += 1
        else:
            broker.is_unproved = True
        self._late_ports += missed
        self._late_until = at + self.patience

    def connection(self, at: float, port: int | None) -> None:
        """The broker logged a connection. Some lines do not give its port."""
        broker = self._broker
        broker.connects, broker.connection_at, broker.is_unproved = True, at, False
        if not (self.pending or self._late_ports):
            return
        if port and port in self._late_ports:
            self._sees_our_ports = True
            self._came_late(at, port)
        elif port is None and self._late_ports:
            self._came_late(at, self._late_ports[0])
        elif answered := [
            probe
            for probe in self.pending
            if (port and probe.port == port) or at > probe.began - _STAMP_ERROR_SECONDS
        ]:
            self.is_clock_off |= at < answered[0].began - MAX_CLOCK_ERROR_SECONDS
            self._answer(answered, port)

    def _answer(self, probes: list[Probe], port: int | None) -> None:
        """Behind a port mapping any connection may be ours, and any is as good a proof."""
        self.pending = [probe for probe in self.pending if probe not in probes]
        self._sees_our_ports |= any(probe.port == port for probe in probes)
        self.is_trusted, self.fruitless = True, 0
        if self._late_ports and not self._sees_our_ports:
            self._late_ports += [probe.port for probe in probes]  # These will close too.

    def bare_socket_closed(self, at: float) -> None:
        """Behind a port mapping, this is all that tells a late probe from a client."""
        if self._late_ports and not self._sees_our_ports:
            self._came_late(at, self._late_ports[0])

    def _came_late(self, at: float, port: int) -> None:
        self._late_ports.remove(port)
        if not self._late_ports:
            self.is_trusted, self.fruitless = True, 0
            self._lifecycle.reinstate(at)

    def heartbeat(self, at: float, number: int, period: int) -> None:
        broker = self._broker
        if broker.heartbeat and number != broker.heartbeat + 1:
            self._lifecycle.confirm_loss(HEARTBEAT_MISSED, is_suspended=not broker.heartbeat_due)
        elif broker.heartbeat and not broker.heartbeat_due:
            self._lifecycle.reinstate(at)
        broker.heartbeat, broker.heartbeat_period = number, period
        broker.heartbeat_due = at + period
