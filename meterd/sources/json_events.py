"""Reads the JSON event format, version 1, which docs/brokers.md defines.

A hook in the broker sends these events over MQTT or HTTP. If their numbers show a gap, nobody knows
who left meanwhile, so all sessions are forgotten. A session that is missed goes unbilled until the
next snapshot, but one that is wrongly kept would be billed for ever.

A hook may promise to send an event at least every `timeout` seconds. Time is then reported only up
to its last event. So if the hook dies, or events are lost, all the time since that event is blind.
"""

from dataclasses import dataclass
from typing import Any

from meterd.base.text import printable
from meterd.errors import FormatError
from meterd.sources.base import Accuracy
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.queue import EventQueue
from meterd.sources.session_table import SessionTable

VERSION = 1
_KINDS = ("connect", "request", "disconnect", "snapshot", "heartbeat")
_SNAPSHOT_TIMEOUT_SECONDS = 120
_MAX_NAME_LENGTH = 65_535
_GAP = "some of the hook's events were lost"


@dataclass(frozen=True, slots=True)
class SessionInfo:
    """One session, as an event describes it."""

    session: str
    connection: str | None
    active: bool


@dataclass(frozen=True, slots=True)
class JsonEvent:
    """One valid event. Only a snapshot names several sessions, and a heartbeat names none."""

    kind: str
    sessions: tuple[SessionInfo, ...]
    stream: str | None
    seq: int | None
    timeout: int | None


def parse_events(data: bytes) -> list[JsonEvent]:
    """Reads one event or a list of them. If one is invalid, the whole message is rejected."""
    value = parse_json(data)
    return [_event(item) for item in (value if isinstance(value, list) else [value])]


def _event(value: Any) -> JsonEvent:
    fields = BrokerFields(value)
    if (version := fields.optional("version", int)) not in (None, VERSION):
        raise FormatError(f'"version" is {version}, and this meterd reads only {VERSION}')
    kind = fields.get("event", str)
    if kind not in _KINDS:
        raise FormatError(f'"event" is "{printable(kind, 40)}", not one of {", ".join(_KINDS)}')
    if kind == "snapshot":
        sessions = tuple(_session_info(child, "active") for child in fields.objects("sessions"))
    else:
        sessions = () if kind == "heartbeat" else (_session_info(fields, "resumed"),)
    stream, seq = fields.label("stream"), fields.optional("seq", int)
    if (stream is None) != (seq is None):
        raise FormatError('"stream" and "seq" must come together')
    timeout = fields.optional("timeout", int)
    if timeout is not None and not 1 <= timeout <= 3600:
        raise FormatError('"timeout" is not from 1 to 3600 seconds')
    return JsonEvent(kind, sessions, stream, seq, timeout)


def _session_info(fields: BrokerFields, flag: str) -> SessionInfo:
    session, connection = fields.label("session"), fields.label("connection")
    if not session:
        raise FormatError('"session" is missing or empty')
    if max(len(session), len(connection or "")) > _MAX_NAME_LENGTH:
        raise FormatError(f'"session" or "connection" is longer than {_MAX_NAME_LENGTH} characters')
    return SessionInfo(session, connection, bool(fields.optional(flag, bool)))


class JsonEvents:
    """Turns one hook's JSON events into events for the meter, however they arrive."""

    def __init__(self, queue: EventQueue, own: str | None = None) -> None:
        self._queue = queue
        self._table = SessionTable(queue, own)
        self._last: tuple[str, int] | None = None
        self._begun = False
        self._numbered = False
        self._complete = False
        self._sends_snapshots = False
        self._timeout: int | None = None
        self._heard_at = queue.clock.now()
        # Deadlines, on the monotonic clock.
        self._silent_at: float | None = None
        self._wait_until: float | None = None

    @property
    def accuracy(self) -> Accuracy:
        if not self._complete:
            return Accuracy(False, "without a snapshot, older sessions may be missed")
        if not self._numbered:
            return Accuracy(False, 'events have no "seq", so a lost one would go unnoticed')
        if self._timeout is None:
            return Accuracy(False, 'events have no "timeout", so a dead hook would go unnoticed')
        return Accuracy(True)

    def begin(self) -> None:
        """Events can reach us from now on. An event's arrival says so too."""
        self._begun = True
        self._heard()
        self._await_snapshot("waiting for a snapshot of the sessions")

    def lose(self, reason: str) -> None:
        """Events cannot reach us until `begin`."""
        self._queue.blind(reason, since=self._settled())
        self._table.clear()
        self._begun = self._complete = False
        self._last = self._silent_at = self._wait_until = None

    def take(self, data: bytes) -> None:
        for event in parse_events(data):
            if not self._begun:
                self.begin()
            # A repeat is no sign of life: the hook may have begun to number from the start again.
            if self._is_new(event):
                self._timeout = event.timeout or self._timeout
                self._heard()
                self._apply(event)

    def settle(self) -> float:
        """Returns the time up to which everything is reported."""
        now = self._queue.clock.monotonic()
        if self._silent_at is not None and now > self._silent_at:
            self.lose(f"the broker's hook has been silent for over {self._timeout}s")
        if self._wait_until is not None and now > self._wait_until:
            self._wait_until = None
            self._queue.see()
        return self._settled()

    def _settled(self) -> float:
        return self._queue.clock.now() if self._silent_at is None else self._heard_at

    def _heard(self) -> None:
        self._heard_at = self._queue.clock.now()
        if self._timeout:
            self._silent_at = self._queue.clock.monotonic() + self._timeout

    def _await_snapshot(self, reason: str) -> None:
        """A hook that has never sent one is not waited for."""
        if not self._sends_snapshots:
            self._queue.see()
            return
        self._queue.blind(reason)
        if self._wait_until is None:
            self._wait_until = self._queue.clock.monotonic() + _SNAPSHOT_TIMEOUT_SECONDS

    def _is_new(self, event: JsonEvent) -> bool:
        """Checks the event's number. Returns False for a repeat, and goes blind at a gap."""
        if event.stream is None or event.seq is None:
            self._numbered = False
            return True
        if self._last and self._last[0] == event.stream and event.seq <= self._last[1]:
            return False
        if self._last and self._last != (event.stream, event.seq - 1):
            self._queue.blind(_GAP, since=self._settled())
            self._table.clear()
            self._complete = False
            self._await_snapshot(_GAP)
        self._last = event.stream, event.seq
        return True

    def _apply(self, event: JsonEvent) -> None:
        if event.kind == "snapshot":
            self._table.clear()
            self._complete = self._sends_snapshots = True
            self._numbered = event.seq is not None
            self._wait_until = None
        for info in event.sessions:
            session, connection = info.session, info.connection
            if event.kind == "disconnect":
                self._table.disconnect(session, connection)
            elif event.kind != "request":
                self._table.connect(session, connection, active=info.active)
            elif not self._complete and self._table.is_unknown(session):
                self._table.connect(session, connection, active=True)
            else:
                self._table.request(session, connection)
        if event.kind == "snapshot":
            self._queue.see()
