"""The JSON event format, version 1, which docs/brokers.md defines.

After a gap nobody knows who left meanwhile, so all sessions are forgotten: a session that is
missed costs the vendor until the next snapshot, but one that is wrongly kept would be billed for
ever.

Where the hook promises to speak within a `timeout`, time is settled only as far as its last event.
So if it dies, or events are lost, the whole doubtful stretch is blind.
"""

from dataclasses import dataclass
from typing import Any

from meterd.base.text import printable
from meterd.errors import FormatError
from meterd.sources.base import Accuracy
from meterd.sources.feed import Feed
from meterd.sources.fields import BrokerFields, parse_json
from meterd.sources.roster import Roster

VERSION = 1
_KINDS = ("connect", "request", "disconnect", "snapshot", "heartbeat")
_SNAPSHOT_PATIENCE = 120
_LONGEST_NAME = 65_535
_GAP = "some of the hook's events were lost"


@dataclass(frozen=True, slots=True)
class Member:
    session: str
    connection: str | None
    active: bool


@dataclass(frozen=True, slots=True)
class JsonEvent:
    kind: str
    members: tuple[Member, ...]
    stream: str | None
    seq: int | None
    timeout: int | None


def parse_events(data: bytes) -> list[JsonEvent]:
    """One event or a list of them. A single bad one spoils the message."""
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
        members = tuple(_member(child, "active") for child in fields.objects("sessions"))
    else:
        members = () if kind == "heartbeat" else (_member(fields, "resumed"),)
    stream, seq = fields.label("stream"), fields.optional("seq", int)
    if (stream is None) != (seq is None):
        raise FormatError('"stream" and "seq" must come together')
    timeout = fields.optional("timeout", int)
    if timeout is not None and not 1 <= timeout <= 3600:
        raise FormatError('"timeout" is not from 1 to 3600 seconds')
    return JsonEvent(kind, members, stream, seq, timeout)


def _member(fields: BrokerFields, flag: str) -> Member:
    session, connection = fields.label("session"), fields.label("connection")
    if not session:
        raise FormatError('"session" is missing or empty')
    if max(len(session), len(connection or "")) > _LONGEST_NAME:
        raise FormatError(f'"session" or "connection" is longer than {_LONGEST_NAME} characters')
    return Member(session, connection, bool(fields.optional(flag, bool)))


class JsonEvents:
    """Follows one hook's events, however they travel."""

    def __init__(self, feed: Feed, own: str | None = None) -> None:
        self._feed = feed
        self._roster = Roster(feed, own)
        self._last: tuple[str, int] | None = None
        self._begun = False
        self._numbered = False
        self._complete = False
        self._sends_snapshots = False
        self._timeout: int | None = None
        self._heard_at = feed.clock.now()
        # Deadlines, on the monotonic clock.
        self._silent_at: float | None = None
        self._patient_until: float | None = None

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
        self._feed.blind(reason, since=self._settled())
        self._roster.clear()
        self._begun = self._complete = False
        self._last = self._silent_at = self._patient_until = None

    def take(self, data: bytes) -> None:
        for event in parse_events(data):
            if not self._begun:
                self.begin()
            # A repeat is no sign of life: the hook may have begun to number afresh.
            if self._is_news(event):
                self._timeout = event.timeout or self._timeout
                self._heard()
                self._apply(event)

    def settle(self) -> float:
        """Returns the time up to which everything is reported."""
        now = self._feed.clock.monotonic()
        if self._silent_at is not None and now > self._silent_at:
            self.lose(f"the broker's hook has been silent for over {self._timeout}s")
        if self._patient_until is not None and now > self._patient_until:
            self._patient_until = None
            self._feed.see()
        return self._settled()

    def _settled(self) -> float:
        return self._feed.clock.now() if self._silent_at is None else self._heard_at

    def _heard(self) -> None:
        self._heard_at = self._feed.clock.now()
        if self._timeout:
            self._silent_at = self._feed.clock.monotonic() + self._timeout

    def _await_snapshot(self, reason: str) -> None:
        """A hook that has never sent one is not waited for."""
        if not self._sends_snapshots:
            self._feed.see()
            return
        self._feed.blind(reason)
        if self._patient_until is None:
            self._patient_until = self._feed.clock.monotonic() + _SNAPSHOT_PATIENCE

    def _is_news(self, event: JsonEvent) -> bool:
        """Looks at the numbering: false for a repeat, and a gap is acted on."""
        if event.stream is None or event.seq is None:
            self._numbered = False
            return True
        if self._last and self._last[0] == event.stream and event.seq <= self._last[1]:
            return False
        if self._last and self._last != (event.stream, event.seq - 1):
            self._feed.blind(_GAP, since=self._settled())
            self._roster.clear()
            self._complete = False
            self._await_snapshot(_GAP)
        self._last = event.stream, event.seq
        return True

    def _apply(self, event: JsonEvent) -> None:
        if event.kind == "snapshot":
            self._roster.clear()
            self._complete = self._sends_snapshots = True
            self._numbered = event.seq is not None
            self._patient_until = None
        for member in event.members:
            session, connection = member.session, member.connection
            if event.kind == "disconnect":
                self._roster.disconnect(session, connection)
            elif event.kind != "request":
                self._roster.connect(session, connection, active=member.active)
            elif not self._complete and self._roster.is_stranger(session):
                self._roster.connect(session, connection, active=True)
            else:
                self._roster.request(session, connection)
        if event.kind == "snapshot":
            self._feed.see()
