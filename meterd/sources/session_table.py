"""Tracks connected sessions by client id, for sources that are told of each change.

When a client reconnects, the end of its old connection may be reported after the start of the new
one. So the table keeps the broker's identifier of each session's current connection, if there is
one, and ignores events about any other connection.

meterd's own connection is left out. That of another meterd, as in a rolling update, stays
prestarted. The ids of these connections are random, so they also identify the broker.
"""

from collections import OrderedDict

from meterd.metering.events import Cleared, Connected, Disconnected, Requested
from meterd.sources.base import is_meter
from meterd.sources.queue import EventQueue

_MAX_ENDED = 20_000
# Any client can take such an id, so only a few go uncounted.
_MAX_METERS = 4


class SessionTable:
    """The connected sessions, by client id. Each change puts an event into the queue.

    `own` is the client id of meterd's own connection. A change happens now, unless `at` is given.
    """

    def __init__(self, queue: EventQueue, own: str | None = None) -> None:
        self.meters: list[str] = []
        """The ids of the connected meters that the broker has reported, ours included."""
        self._queue = queue
        self._own = own
        self._connections: dict[str, str | None] = {}
        # Recent ids whose client left, and recent pairs of an id and a connection that is over.
        self._ended: OrderedDict[str | tuple[str, str | None], None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._connections)

    def is_unknown(self, session: str, connection: str | None = None) -> bool:
        """Whether it is neither connected nor recently gone, and so may be older than meterd."""
        if session == self._own or self.holds(session, connection):
            return False
        if connection is None:
            return session not in self._ended
        return (session, connection) not in self._ended and (session, None) not in self._ended

    def connect(
        self,
        session: str,
        connection: str | None = None,
        *,
        active: bool = False,
        at: float | None = None,
    ) -> None:
        if session not in self.meters and len(self.meters) < _MAX_METERS and is_meter(session):
            self.meters.append(session)
        if session == self._own:
            return
        if connection is not None and session in self._connections:
            self._remember((session, self._connections[session]))
        self._connections[session] = connection
        self._queue.put(Connected(self._time(at), session, active and session not in self.meters))

    def request(
        self, session: str, connection: str | None = None, *, at: float | None = None
    ) -> None:
        if self.holds(session, connection) and session not in self.meters:
            self._queue.put(Requested(self._time(at), session))

    def disconnect(
        self, session: str, connection: str | None = None, *, at: float | None = None
    ) -> None:
        self._remember(session)
        if connection is not None:
            self._remember((session, connection))
        if self.holds(session, connection):
            del self._connections[session]
            self._queue.put(Disconnected(self._time(at), session))
        if session in self.meters and session not in self._connections:
            self.meters.remove(session)

    def clear(self, *, at: float | None = None) -> None:
        self.meters = []
        self._connections = {}
        self._ended.clear()
        self._queue.put(Cleared(self._time(at)))

    def holds(self, session: str, connection: str | None = None) -> bool:
        """False for a connection that another has replaced."""
        if session not in self._connections:
            return False
        present = self._connections[session]
        return present is None or connection is None or present == connection

    def _remember(self, ended: str | tuple[str, str | None]) -> None:
        self._ended[ended] = None
        self._ended.move_to_end(ended)
        if len(self._ended) > _MAX_ENDED:
            self._ended.popitem(last=False)

    def _time(self, at: float | None) -> float:
        return self._queue.clock.now() if at is None else at
