"""The bounded queue between a source's own tasks and the meter.

A source works out what each message means as it arrives, and the queue keeps a copy of the sessions
as the meter will have them. If the consumer falls too far behind, the queue drops events and
reports a blind interval. No session is forgotten: once the consumer has caught up, the queue sends
it all the sessions again from that copy.
"""

from collections import deque

from meterd.base.clock import Clock
from meterd.metering.events import (
    Blind,
    Cleared,
    Connected,
    Disconnected,
    Event,
    Requested,
    Seeing,
    Unnamed,
)
from meterd.metering.sessions import Sessions

_BATCH_EVENTS = 5000
_OVERFLOW = "events came faster than meterd could store them, and some were dropped"


class EventQueue:
    """A bounded queue of events, which leaves out those that would change nothing."""

    def __init__(self, clock: Clock, *, limit: int = 50_000) -> None:
        self.clock = clock
        self.sessions = Sessions()
        self._limit = limit
        self._peak_sessions = 0
        self._events: deque[Event] = deque()
        self._visibility: Blind | Seeing | None = None
        self._overflowed = False

    def __bool__(self) -> bool:
        return bool(self._events) or self._overflowed

    def blind(self, reason: str, *, since: float | None = None) -> None:
        if not (isinstance(self._visibility, Blind) and self._visibility.reason == reason):
            self.put(Blind(self.clock.now() if since is None else since, reason))

    def see(self) -> None:
        if not isinstance(self._visibility, Seeing):
            self.put(Seeing(self.clock.now()))

    def put(self, event: Event) -> None:
        before = self.sessions.active, self.sessions.prestarted
        self.sessions.apply(event)
        after = self.sessions.active, self.sessions.prestarted
        if isinstance(event, Blind | Seeing):
            self._visibility = event
        elif before == after and isinstance(event, Requested | Disconnected | Unnamed):
            return
        if self._overflowed:
            return
        # There is always room to replace every session, as a snapshot or a poll may.
        named = sum(after) - self.sessions.unnamed
        self._peak_sessions = max(self._peak_sessions, named)
        if len(self._events) >= self._limit + 3 * self._peak_sessions:
            self._overflowed = True
            event = Blind(event.at, _OVERFLOW)
        self._events.append(event)

    def take(self) -> list[Event]:
        """The next batch, which may be empty."""
        if self._overflowed and not self._events:
            self._overflowed = False
            self._resend_sessions(self.clock.now())
        return [self._events.popleft() for _ in range(min(_BATCH_EVENTS, len(self._events)))]

    def _resend_sessions(self, at: float) -> None:
        self._events += [Cleared(at), Unnamed(at, self.sessions.unnamed)]
        for active in (True, False):
            names = self.sessions.names(active=active)
            self._events += [Connected(at, name, active) for name in names]
        if self._visibility:
            visibility = self._visibility
            self._events.append(
                Blind(at, visibility.reason) if isinstance(visibility, Blind) else Seeing(at)
            )
