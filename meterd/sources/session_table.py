"""Tracks connected sessions by client id, for sources that are told of each change.

When a client reconnects, the end of its old connection may be reported after the start of the new
one. So the table keeps the broker's identifier of each session's current connection, if there is
one, and ignores events about any other connection.
"""

from collections import OrderedDict

from meterd.metering.events import Cleared, Connected, Disconnected, Requested
from meterd.sources.queue import EventQueue

_MAX_DEPARTED = 10_000


class SessionTable:
    """The connected sessions, by client id. Each change puts an event into the queue.

    `own` is the client id of meterd's own connection, which is never counted.
    """

    def __init__(self, queue: EventQueue, own: str | None = None) -> None:
        self._queue = queue
        self._own = own
        self._connections: dict[str, str | None] = {}
        self._departed: OrderedDict[str, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._connections)

    def is_unknown(self, session: str) -> bool:
        """Whether it is neither connected nor recently gone, and so may be older than meterd."""
        return not (session in self._connections or session in self._departed) and (
            session != self._own
        )

    def connect(self, session: str, connection: str | None = None, *, active: bool = False) -> None:
        if session != self._own:
            self._connections[session] = connection
            self._queue.put(Connected(self._queue.clock.now(), session, active))

    def request(self, session: str, connection: str | None = None) -> None:
        if self.holds(session, connection):
            self._queue.put(Requested(self._queue.clock.now(), session))

    def disconnect(self, session: str, connection: str | None = None) -> None:
        self._departed[session] = None
        self._departed.move_to_end(session)
        if len(self._departed) > _MAX_DEPARTED:
            self._departed.popitem(last=False)
        if self.holds(session, connection):
            del self._connections[session]
            self._queue.put(Disconnected(self._queue.clock.now(), session))

    def clear(self) -> None:
        self._connections = {}
        self._departed.clear()
        self._queue.put(Cleared(self._queue.clock.now()))

    def holds(self, session: str, connection: str | None = None) -> bool:
        """False for a connection that another has replaced."""
        if session not in self._connections:
            return False
        present = self._connections[session]
        return present is None or connection is None or present == connection
