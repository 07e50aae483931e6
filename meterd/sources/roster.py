"""Sessions by client id, each with the token of its present connection, if the broker gives one."""

from collections import OrderedDict

from meterd.metering.events import Cleared, Connected, Disconnected, Requested
from meterd.sources.feed import Feed

_MOST_DEPARTED = 10_000


class Roster:
    """`own` is the client id of meterd's connection, which is left out of everything."""

    def __init__(self, feed: Feed, own: str | None = None) -> None:
        self._feed = feed
        self._own = own
        self._connections: dict[str, str | None] = {}
        self._departed: OrderedDict[str, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._connections)

    def is_stranger(self, session: str) -> bool:
        """Neither connected nor lately gone: if it speaks, it was there before us."""
        return not (session in self._connections or session in self._departed) and (
            session != self._own
        )

    def connect(self, session: str, connection: str | None = None, *, active: bool = False) -> None:
        if session != self._own:
            self._connections[session] = connection
            self._feed.put(Connected(self._feed.clock.now(), session, active))

    def request(self, session: str, connection: str | None = None) -> None:
        if self.holds(session, connection):
            self._feed.put(Requested(self._feed.clock.now(), session))

    def disconnect(self, session: str, connection: str | None = None) -> None:
        self._departed[session] = None
        self._departed.move_to_end(session)
        if len(self._departed) > _MOST_DEPARTED:
            self._departed.popitem(last=False)
        if self.holds(session, connection):
            del self._connections[session]
            self._feed.put(Disconnected(self._feed.clock.now(), session))

    def clear(self) -> None:
        self._connections = {}
        self._departed.clear()
        self._feed.put(Cleared(self._feed.clock.now()))

    def holds(self, session: str, connection: str | None = None) -> bool:
        """False for a connection that another has replaced."""
        if session not in self._connections:
            return False
        present = self._connections[session]
        return present is None or connection is None or present == connection
