"""Counts sessions from a broker's `$SYS` topics, which show connects but no publishes.

Connections that we saw arrive are tracked by name. Because publishes are invisible, each counts
from its first subscribe, or when its grace period ends.

Connections that are older than our subscription are unnamed. Their number is the surplus: the
broker's own count, less the named connections. That number falls as soon as the surplus does. It
rises only when a surplus has lasted, because the broker's count can lag behind the events and can
include sockets that never log in.

A broker can stop sending these topics and keep the connection, as when its ACL changes. So once its
heartbeat has been heard, time is reported only up to the latest message on `$SYS`.

Nothing on these topics lasts and is unique to one broker, except the random client ids of meters.
An older meter sees a newer one connect, or at least subscribe if both started at the same moment.
So the fingerprint comes from the id of the newest meter.
"""

import logging
from collections import OrderedDict, deque
from dataclasses import dataclass
from datetime import timedelta

from meterd.base.clock import format_duration, parse_duration
from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.metering.causes import Cause
from meterd.metering.events import Unnamed
from meterd.sources.base import Accuracy
from meterd.sources.fingerprints import fingerprint
from meterd.sources.proof import Proof
from meterd.sources.queue import EventQueue
from meterd.sources.session_table import SessionTable
from meterd.sources.throttled_log import ThrottledLogger

SYS_MESSAGES = Proof("the messages on $SYS have stopped")

log = logging.getLogger("meterd.sources.mqtt.census")

# Longer than the 90 s for which Mosquitto keeps a socket that says nothing.
_LASTING_SURPLUS_SECONDS = 120
_LASTING_DEFICIT_SECONDS = 3
# How long to wait for the second heartbeat, which shows how often they come.
_SECOND_HEARTBEAT_SECONDS = 300
_MISSED_HEARTBEATS = 2.5


@dataclass(frozen=True)
class BrokerCount:
    """How long to wait for the broker's own count, and the fix to suggest if none comes."""

    timeout_seconds: float
    fix: str


def read_grace(section: Section) -> timedelta | None:
    text = section.text("grace", "10s").strip().lower()
    if text == "never":
        return None
    try:
        return timedelta(0) if text in ("0", "0s") else parse_duration(text)
    except ValueError:
        section.unexpected("grace", "a length of time such as 10s, or 0s, or never")


def read_node(section: Section) -> str:
    """A topic level: the node's name, or `+` for whichever there is."""
    node = section.text("node")
    if node and ({"+", "#", "/"} & set(node) or not node.isprintable() or len(node) > 255):
        section.unexpected("node", "a node's name, without +, # or /")
    return node or "+"


class SysTopicTracker:
    """Tracks sessions from `$SYS` events and the broker's own count.

    It is the base class of the `$SYS` dialects, each of which adds `read`.
    """

    def __init__(
        self, queue: EventQueue, own: str, grace: timedelta | None, broker_count: BrokerCount
    ) -> None:
        self._queue = queue
        self._table = SessionTable(queue, own)
        self._own = own
        self._grace = grace
        self._broker_count = broker_count
        self._throttled_log = ThrottledLogger(log, queue.clock)
        self._forget()

    def _forget(self) -> None:
        self._graces: OrderedDict[str, float] = OrderedDict()
        self._surpluses: deque[tuple[float, int]] = deque()
        self._short_since: float | None = None
        self._wait_until: float | None = None
        self._node: str | None = None
        self._newer_meters: list[str] = []
        self._heartbeat_at: float | None = None
        self._silence_seconds: float | None = None
        self._counted = self._heard = self._several_nodes = False

    @property
    def accuracy(self) -> Accuracy:
        reason = "publishes are invisible, so a connection counts from its first subscribe"
        cause = Cause.REQUESTS_UNSEEN
        if self._grace is not None:
            cause = Cause.PRESTARTED_COUNTED
            reason += f" or after {format_duration(self._grace.total_seconds())}"
        older = "all count" if self._counted else "are unknown"
        return Accuracy(False, f"{reason}; those older than meterd {older}", cause)

    @property
    def missing(self) -> str | None:
        if self._counted:
            return None
        return f"the broker's own count has not arrived; {self._broker_count.fix}"

    def begin(self) -> None:
        self._queue.wait("waiting for the broker's own count on $SYS")
        self._wait_until = self._queue.clock.monotonic() + self._broker_count.timeout_seconds

    def lose(self, reason: str, cause: Cause) -> None:
        self._queue.blind(reason, cause)
        self._queue.stop_expecting(SYS_MESSAGES)
        self._queue.identify(None)
        self._table.clear()
        self._forget()

    def settle(self) -> float:
        now = self._queue.clock.monotonic()
        if self._wait_until is not None and now >= self._wait_until:
            if self._heard:
                self._wait_until = None
                self._throttled_log.warn(f"{self.missing}")
                self._queue.see()
            else:
                self._queue.blind(
                    f"no messages arrive on $SYS; {self._broker_count.fix}", Cause.NO_PROOF
                )
        self._end_graces(self._queue.settle())
        return self._queue.settle()

    def _end_graces(self, until: float) -> None:
        """Each session counts from the end of its grace, but only once that moment is proved."""
        offset = self._queue.clock.now() - self._queue.clock.monotonic()
        while self._graces and (at := next(iter(self._graces.values())) + offset) <= until:
            self._table.request(self._graces.popitem(last=False)[0], at=at)

    def _hear(self, *, heartbeat: bool) -> None:
        """Call it for each message that is not retained, before anything that it causes."""
        now = self._queue.clock.monotonic()
        if heartbeat:
            self._silence_seconds = max(
                self._broker_count.timeout_seconds,
                _SECOND_HEARTBEAT_SECONDS
                if self._heartbeat_at is None
                else _MISSED_HEARTBEATS * (now - self._heartbeat_at),
            )
            self._heartbeat_at = now
        if self._silence_seconds:
            self._queue.prove(SYS_MESSAGES, self._silence_seconds)
        self._end_graces(self._queue.clock.now())
        self._identify()

    def _identify(self) -> None:
        # The node is part of it, because a meter may be connected to a node that it does not meter.
        self._queue.identify(fingerprint("meter", [self._own, *self._newer_meters][-1], self._node))

    def _is_from(self, node: str) -> bool:
        """False from the moment that a second node speaks: each has a count of its own."""
        self._node = self._node or node
        if node != self._node and not self._several_nodes:
            names = " and ".join(printable(name, 60) for name in (self._node, node))
            self.lose(
                f"both {names} report on $SYS; set node, and run a meterd for each",
                Cause.UNSUPPORTED,
            )
            self._several_nodes = True
        self._heard = not self._several_nodes
        return self._heard

    def _connect(self, session: str, connection: str | None = None) -> None:
        self._table.connect(session, connection)
        self._note_if_meter(session)
        if self._grace is not None:
            self._graces.pop(session, None)
            self._graces[session] = self._queue.clock.monotonic() + self._grace.total_seconds()

    def _note_if_meter(self, session: str) -> None:
        if session in self._table.meters:
            self._newer_meters = [*(m for m in self._newer_meters if m != session), session]
            self._identify()

    def _subscribe(self, session: str) -> None:
        self._request(session)
        self._note_if_meter(session)

    def _request(self, session: str) -> None:
        if self._table.is_unknown(session):
            self._table.connect(session)
            self._set_unnamed(self._queue.sessions.unnamed - 1)
        self._table.request(session)
        self._graces.pop(session, None)

    def _disconnect(self, session: str, connection: str | None = None) -> None:
        if self._table.is_unknown(session, connection):
            self._set_unnamed(self._queue.sessions.unnamed - 1)
        self._table.disconnect(session, connection)
        if not self._table.holds(session):
            self._graces.pop(session, None)
            if session in self._newer_meters:
                self._newer_meters.remove(session)
                self._identify()

    def _count(self, total: int) -> None:
        """`total` includes our own connection."""
        now = self._queue.clock.monotonic()
        surplus = max(0, total - 1) - len(self._table)
        if surplus >= 0:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        elif now - self._short_since >= _LASTING_DEFICIT_SECONDS:
            self._throttled_log.warn(
                f"{-surplus} disconnects were never reported; "
                "meterd now uses the broker's own count"
            )
            self._start_over()
            surplus = max(0, total - 1)
        unnamed = min(surplus, self._queue.sessions.unnamed) if self._counted else surplus
        self._set_unnamed(max(unnamed, self._lasting(now, surplus)))
        self._counted, self._wait_until = True, None
        self._queue.see()

    def _start_over(self) -> None:
        self._table.clear()
        self._graces.clear()
        self._surpluses.clear()
        self._counted, self._short_since = False, None

    def _lasting(self, now: float, surplus: int) -> int:
        """The least surplus of the last two minutes."""
        self._surpluses.append((now, surplus))
        while len(self._surpluses) > 1 and self._surpluses[1][0] <= now - _LASTING_SURPLUS_SECONDS:
            self._surpluses.popleft()
        if self._surpluses[0][0] > now - _LASTING_SURPLUS_SECONDS:
            return 0
        return min(value for _, value in self._surpluses)

    def _set_unnamed(self, count: int) -> None:
        self._queue.put(Unnamed(self._queue.clock.now(), max(0, count)))
