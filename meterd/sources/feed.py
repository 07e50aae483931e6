"""The bounded queue between a source's own tasks and the meter.

A source works out what each message means as it arrives, and the feed keeps a copy of the sessions
as the meter will have them. So a consumer that falls too far behind costs a blind interval, but no
session is forgotten: once it has caught up, it is told everything afresh.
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

_BATCH = 5000
_OVERFLOW = "events came faster than meterd could store them, and some were dropped"


class Feed:
    def __init__(self, clock: Clock, *, limit: int = 50_000) -> None:
        self.clock = clock
        self.sessions = Sessions()
        self._limit = limit
        self._most_sessions = 0
        self._queue: deque[Event] = deque()
        self._sight: Blind | Seeing | None = None
        self._overflowed = False

    def __bool__(self) -> bool:
        return bool(self._queue) or self._overflowed

    def blind(self, reason: str, *, since: float | None = None) -> None:
        if not (isinstance(self._sight, Blind) and self._sight.reason == reason):
            self.put(Blind(self.clock.now() if since is None else since, reason))

    def see(self) -> None:
        if not isinstance(self._sight, Seeing):
            self.put(Seeing(self.clock.now()))

    def put(self, event: Event) -> None:
        before = self.sessions.active, self.sessions.prestarted
        self.sessions.apply(event)
        after = self.sessions.active, self.sessions.prestarted
        if isinstance(event, Blind | Seeing):
            self._sight = event
        elif before == after and isinstance(event, Requested | Disconnected | Unnamed):
            return
        if self._overflowed:
            return
        # There is always room to replace every session, as a snapshot or a poll may.
        named = sum(after) - self.sessions.unnamed
        self._most_sessions = max(self._most_sessions, named)
        if len(self._queue) >= self._limit + 3 * self._most_sessions:
            self._overflowed = True
            event = Blind(event.at, _OVERFLOW)
        self._queue.append(event)

    def take(self) -> list[Event]:
        """The next batch, which may be empty."""
        if self._overflowed and not self._queue:
            self._overflowed = False
            self._retell(self.clock.now())
        return [self._queue.popleft() for _ in range(min(_BATCH, len(self._queue)))]

    def _retell(self, at: float) -> None:
        self._queue += [Cleared(at), Unnamed(at, self.sessions.unnamed)]
        for active in (True, False):
            names = self.sessions.names(active=active)
            self._queue += [Connected(at, name, active) for name in names]
        if self._sight:
            sight = self._sight
            self._queue.append(Blind(at, sight.reason) if isinstance(sight, Blind) else Seeing(at))
