"""Turns VerneMQ's webhooks into events.

The hooks name clients, not connections. In a takeover, the new connection's `on_register` and the
old one's `on_client_gone` can come in either order. `on_client_wakeup` always follows the old one's
disconnect, and so settles the matter. If that hook is not set up, a disconnect just after a
takeover is taken to be the old connection's.
"""

from collections import OrderedDict

from meterd.sources.base import Accuracy
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.http.listener import NO_POST
from meterd.sources.queue import EventQueue
from meterd.sources.session_table import SessionTable

_REQUESTS = ("on_subscribe", "on_unsubscribe", "on_publish")
_DISCONNECTS = ("on_client_offline", "on_client_gone")
_HOOKS = ("on_register", "on_client_wakeup", *_REQUESTS, *_DISCONNECTS)
_RACE_SECONDS = 2


class VernemqHooks:
    """Tracks sessions from VerneMQ's webhooks. It does no I/O.

    `own` is the client id of meterd's own connection to the broker, if there is one.
    """

    def __init__(self, queue: EventQueue, own: str | None) -> None:
        self._queue = queue
        self._own = own
        self._table = SessionTable(queue)
        self._wakes = self._posted = self._up = False
        self._taken_over: OrderedDict[str, float] = OrderedDict()

    @property
    def accuracy(self) -> Accuracy:
        reason = "sessions older than meterd, and resumed ones, count from their next request"
        if self._own is None:
            reason += "; without source.broker, a crash of VerneMQ goes unnoticed"
        return Accuracy(False, reason)

    def lose(self, reason: str) -> None:
        self._queue.blind(reason)
        self._table.clear()
        self._taken_over.clear()
        self._posted = self._up = False

    def broker_is_up(self) -> None:
        """Our own connect is posted too, so hooks that stay silent now are not working."""
        self._up = True
        if self._posted:
            self._queue.see()
        else:
            self._queue.blind(NO_POST)

    def broker_is_down(self, reason: str) -> None:
        # Clients that come back sooner than we do must not be forgotten again.
        (self.lose if self._up else self._queue.blind)(reason)

    def settle(self) -> None:
        now = self._queue.clock.monotonic()
        while self._taken_over and next(iter(self._taken_over.values())) < now:
            self._taken_over.popitem(last=False)

    def take(self, hook: str, data: bytes) -> None:
        hook = hook.removesuffix("_m5")
        if hook not in _HOOKS:
            return
        fields = BrokerFields(parse_json(data))
        client = fields.get("client_id", str)
        self._posted = True
        if self._up or self._own is None:
            self._queue.see()
        if client == self._own:
            return
        # Neither part can hold a NUL, so no two clients share a name.
        session = f"{fields.optional('mountpoint', str) or ''}\0{client}"
        if hook in _REQUESTS:
            if self._table.is_unknown(session):
                self._table.connect(session)
            self._table.request(session)
        elif hook in _DISCONNECTS:
            if self._taken_over.pop(session, None) is None:
                self._table.disconnect(session)
        else:
            self._connect(session, wakeup=hook == "on_client_wakeup")

    def _connect(self, session: str, *, wakeup: bool) -> None:
        self._wakes |= wakeup
        self._taken_over.pop(session, None)
        if not self._table.holds(session):
            self._table.connect(session)
        elif not self._wakes:
            self._table.connect(session)
            self._taken_over[session] = self._queue.clock.monotonic() + _RACE_SECONDS
