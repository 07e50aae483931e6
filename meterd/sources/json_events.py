"""Reads the JSON event format, version 1, which docs/brokers.md defines.

A hook in the broker sends these events over MQTT or HTTP. If their numbers show a gap, nobody knows
who left meanwhile, so all sessions are forgotten. A session that is missed goes unbilled until the
next snapshot, but one that is wrongly kept would be billed for ever.

A hook may promise to send an event at least every `timeout` seconds. Time is then reported only up
to its last event. So if the hook dies, or events are lost, all the time since that event is blind.

A new stream means that the hook has restarted. But if the old stream then goes on, two hooks are
sending, and neither's count is the whole. The source is blind until only one is left.

A hook's stream is its broker's fingerprint, if it looks random. Two hooks that are set up alike may
both call theirs `run-1`. The fingerprint then comes from the meters among the broker's clients.
"""

import math
from dataclasses import dataclass
from typing import Any

from meterd.base.text import printable
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.sources.base import Accuracy
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.fingerprints import fingerprint, looks_random
from meterd.sources.proof import Proof
from meterd.sources.queue import EventQueue
from meterd.sources.session_table import SessionTable

VERSION = 1
_KINDS = ("connect", "request", "disconnect", "snapshot", "heartbeat")
_SNAPSHOT_TIMEOUT_SECONDS = 120
_MAX_NAME_LENGTH = 65_535
_GAP = "some of the hook's events were lost"
_SEVERAL_HOOKS = "the hooks of several brokers send events here; run a meterd for each broker"
_MAX_STREAMS = 256
_HOOK = Proof("the broker's hook has been silent for longer than its timeout")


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
    happened_ms: int | None = None
    snapshot_on_request: bool = False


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
    return JsonEvent(
        kind,
        sessions,
        stream,
        seq,
        timeout,
        fields.optional("happened_ms", int),
        bool(fields.optional("snapshot_on_request", bool)),
    )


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
        self._own = own
        self._table = SessionTable(queue, own)
        self._last: tuple[str, int] | None = None
        self._begun = False
        self._numbered = False
        self._complete = False
        self._sends_snapshots = False
        self._timeout: int | None = None
        self._heard_at = queue.clock.now()
        # On the monotonic clock.
        self._wait_until: float | None = None
        self._several_hooks_until: float | None = None
        # When each recent stream's next event is due, on that clock too. The latest one is last.
        self._streams: dict[str, float] = {}

    @property
    def accuracy(self) -> Accuracy:
        # While it waits for a snapshot, the source bills nothing, and so misses nothing.
        if not (self._complete or (self._numbered and self._queue.is_blind)):
            reason = "without a snapshot, older sessions may be missed"
            return Accuracy(False, reason, Cause.OLDER_SESSIONS)
        if not self._numbered:
            reason = 'events have no "seq", so a lost one would go unnoticed'
            return Accuracy(False, reason, Cause.LOSS_UNDETECTABLE)
        if self._timeout is None:
            reason = 'events have no "timeout", so a dead hook would go unnoticed'
            return Accuracy(False, reason, Cause.LOSS_UNDETECTABLE)
        return Accuracy(True)

    @property
    def wants_snapshot(self) -> bool:
        return not self._complete and self._several_hooks_until is None

    def begin(self) -> None:
        """Events can reach us from now on. An event's arrival says so too."""
        self._begun = True
        self._heard(self._queue.clock.now())
        if self._sends_snapshots:
            self._queue.wait("waiting for a snapshot of the sessions")
        self._await_snapshot()

    def lose(self, reason: str, cause: Cause) -> None:
        """Events cannot reach us until `begin`."""
        self._queue.blind(reason, cause)
        self._queue.stop_expecting(_HOOK)
        self._forget_sessions()
        self._begun = False
        self._last = self._wait_until = None

    def take(self, data: bytes) -> None:
        events = parse_events(data)
        self.settle()
        clocks_agree = bool(events) and self._is_recent(events[-1])
        for event in events:
            self._sends_snapshots |= event.snapshot_on_request
            if self._has_several_hooks(event):
                continue
            if not self._begun:
                self.begin()
            # A repeat is no sign of life: the hook may have begun to number from the start again.
            if self._is_new(event):
                self._timeout = event.timeout or self._timeout
                self._heard(self._time_of(event) if clocks_agree else self._queue.clock.now())
                self._apply(event)
        self._queue.identify(self._fingerprint())

    def settle(self) -> float:
        """Returns the time up to which everything is reported."""
        if self._queue.is_late(_HOOK):
            silence = f"the broker's hook has been silent for over {self._timeout}s"
            self.lose(f"{silence}; check that the broker runs, and see its log", _HOOK.cause)
        if self._wait_until is not None and self._queue.clock.monotonic() > self._wait_until:
            self._wait_until = None
            self._queue.see()
        return self._queue.settle()

    def _has_several_hooks(self, event: JsonEvent) -> bool:
        """Notes the event's stream, and goes blind if that was replaced and has come back."""
        now = self._queue.clock.monotonic()
        if event.stream is not None:
            due = now + (event.timeout or self._timeout or _SNAPSHOT_TIMEOUT_SECONDS)
            is_latest = event.stream == next(reversed(self._streams), None)
            if now <= self._streams.pop(event.stream, -math.inf) and not is_latest:
                self._several_hooks_until = due
                self.lose(_SEVERAL_HOOKS, Cause.UNSUPPORTED)
            self._streams[event.stream] = due
            if len(self._streams) > _MAX_STREAMS:
                del self._streams[next(iter(self._streams))]
        if self._several_hooks_until is not None and now > self._several_hooks_until:
            self._several_hooks_until = None
        return self._several_hooks_until is not None

    def _is_recent(self, event: JsonEvent) -> bool:
        """If even the last event of a message is not, the clock of the hook is behind."""
        timeout = event.timeout or self._timeout
        if event.happened_ms is None or timeout is None:
            return True
        return event.happened_ms / 1000 >= self._queue.clock.now() - timeout

    def _time_of(self, event: JsonEvent) -> float:
        """The hook's clock is believed only within the time that it has not yet proved."""
        now = self._queue.clock.now()
        if event.happened_ms is None or self._timeout is None:
            return now
        return min(now, max(event.happened_ms / 1000, self._heard_at, now - self._timeout))

    def _heard(self, at: float) -> None:
        self._heard_at = at
        if self._timeout:
            self._queue.prove(_HOOK, self._timeout, at)

    def _fingerprint(self) -> str | None:
        if self._last and looks_random(self._last[0]):
            return fingerprint("stream", self._last[0])
        meters = set(self._table.meters)
        if not self._complete:
            # There may be an older meter. Alone, ours would pass for the sign of another broker.
            meters |= {self._own} if self._own else set()
            if len(meters) < 2:
                return None
        return fingerprint("meter", min(meters)) if meters else None

    def _forget_sessions(self) -> None:
        self._table.clear(at=self._heard_at)
        self._queue.identify(None)
        self._complete = False

    def _await_snapshot(self) -> None:
        """A hook that has never sent one is not waited for."""
        if not self._sends_snapshots:
            self._queue.see()
        elif self._wait_until is None:
            self._wait_until = self._queue.clock.monotonic() + _SNAPSHOT_TIMEOUT_SECONDS

    def _is_new(self, event: JsonEvent) -> bool:
        """Checks the event's number. Returns False for a repeat, and goes blind at a gap."""
        if event.stream is None or event.seq is None:
            self._numbered = False
            return True
        if self._last and self._last[0] == event.stream and event.seq <= self._last[1]:
            return False
        if self._last and self._last != (event.stream, event.seq - 1):
            self._queue.blind(_GAP, Cause.EVENTS_LOST)
            self._forget_sessions()
            self._await_snapshot()
        self._last = event.stream, event.seq
        return True

    def _apply(self, event: JsonEvent) -> None:
        at = self._heard_at
        if event.kind == "snapshot":
            self._table.clear(at=at)
            self._complete = self._sends_snapshots = True
            self._numbered = event.seq is not None
            self._wait_until = None
        for info in event.sessions:
            session, connection = info.session, info.connection
            if event.kind == "disconnect":
                self._table.disconnect(session, connection, at=at)
            elif event.kind != "request":
                self._table.connect(session, connection, active=info.active, at=at)
            elif not self._complete and self._table.is_unknown(session):
                self._table.connect(session, connection, active=True, at=at)
            else:
                self._table.request(session, connection, at=at)
        if event.kind == "snapshot":
            self._queue.see(at)
