"""Turns VerneMQ's webhooks into events.

The hooks name clients, not connections, and come from several of the broker's processes at once. A
connection is announced twice, by `on_register` and `on_client_wakeup`, in either order. In a
takeover, the old connection's farewell can come after both, and even after the new one's first
request. So a connect that replaces a connection makes the next farewell the old one's.

A client that was not seen connecting is older than meterd, and counts from its next request. But a
will is posted as a publish, and that of an MQTT 5 client can come long after the client has gone. A
will comes only once. So where a publish may be a will, the client counts from its second.
"""

from collections import OrderedDict
from dataclasses import dataclass

from meterd.metering.causes import Cause
from meterd.sources.base import Accuracy
from meterd.sources.broker_json import BrokerFields, parse_json
from meterd.sources.fingerprints import fingerprint
from meterd.sources.http.listener import NO_POST
from meterd.sources.proof import Proof, probe_seconds, tolerance_seconds
from meterd.sources.queue import EventQueue
from meterd.sources.session_table import SessionTable

_CONNECTS = ("on_register", "on_client_wakeup")
_REQUESTS = ("on_subscribe", "on_unsubscribe", "on_publish")
_DISCONNECTS = ("on_client_offline", "on_client_gone")
_POSTS = Proof("VerneMQ has stopped posting; check its load, and its hook on_subscribe")
# A little longer than the 5 s for which VerneMQ waits for one hook before it calls the next.
_RACE_SECONDS = 6
_MAX_POSSIBLE_WILLS = 100_000


@dataclass(slots=True)
class _Arrival:
    """A connection that began a moment ago, so that hooks about the one before may still come."""

    until: float
    announced_by: str | None
    """The one of its two announcements that has come, or None once both have."""
    farewells_owed: int
    requested: bool = False


class VernemqHooks:
    """Tracks sessions from VerneMQ's webhooks. It does no I/O.

    `own` is the client id of meterd's own connection to the broker, if there is one.
    """

    def __init__(self, queue: EventQueue, own: str | None) -> None:
        self._queue = queue
        self._own = own
        self._table = SessionTable(queue, own)
        self._posted = self._up = False
        self._arrivals: OrderedDict[str, _Arrival] = OrderedDict()
        self._possible_wills: OrderedDict[str, None] = OrderedDict()

    @property
    def accuracy(self) -> Accuracy:
        reason = "sessions older than meterd, and resumed ones, count from their next request"
        if self._own is None:
            reason += "; without source.broker, a crash or freeze of VerneMQ goes unnoticed"
            return Accuracy(False, reason, Cause.NOT_PROBED)
        return Accuracy(False, reason, Cause.OLDER_SESSIONS)

    def lose(self, reason: str, cause: Cause) -> None:
        self._forget(reason, cause)
        self._up = False

    def broker_is_up(self) -> None:
        """Our own connect is posted too, so hooks that stay silent now are not working."""
        self._up = True
        if self._posted:
            self._queue.see()
        else:
            self._queue.blind(NO_POST, Cause.NO_PROOF)

    def broker_is_down(self, reason: str, cause: Cause = Cause.BROKER_UNREACHABLE) -> None:
        # Clients that come back sooner than we do must not be forgotten again.
        (self.lose if self._up else self._queue.blind)(reason, cause)

    def settle(self) -> float:
        """Returns the time up to which everything is reported."""
        if self._queue.is_late(_POSTS):
            # VerneMQ never repeats a post, so nobody knows who has left meanwhile.
            self._forget(_POSTS.reason, _POSTS.cause)
        now = self._queue.clock.monotonic()
        while self._arrivals and next(iter(self._arrivals.values())).until < now:
            self._arrivals.popitem(last=False)
        return self._queue.settle()

    def take(self, hook: str, data: bytes) -> None:
        kind = hook.removesuffix("_m5")
        if kind not in (*_CONNECTS, *_REQUESTS, *_DISCONNECTS):
            return
        fields = BrokerFields(parse_json(data))
        client, mountpoint = fields.get("client_id", str), fields.optional("mountpoint", str)
        self.settle()
        self._posted = True
        if self._own:
            slot_seconds = self._queue.slot_seconds
            self._queue.prove(_POSTS, probe_seconds(slot_seconds) + tolerance_seconds(slot_seconds))
        if self._up or self._own is None:
            self._queue.see()
        # Neither part can hold a NUL, so no two clients share a name.
        session = f"{mountpoint}\0{client}" if mountpoint and client != self._own else client
        if kind in _CONNECTS:
            self._connect(session, kind)
        elif kind in _DISCONNECTS:
            self._disconnect(session)
        else:
            self._request(session, hook)
        meters = self._table.meters
        self._queue.identify(fingerprint("meter", min(meters)) if meters else None)

    def _forget(self, reason: str, cause: Cause) -> None:
        self._queue.blind(reason, cause)
        self._queue.stop_expecting(_POSTS)
        self._queue.identify(None)
        self._table.clear()
        self._arrivals.clear()
        self._possible_wills.clear()
        self._posted = False

    def _connect(self, session: str, hook: str) -> None:
        self._possible_wills.pop(session, None)
        arrival = self._arrivals.get(session)
        if arrival and arrival.announced_by not in (hook, None):
            # No request is made before `on_register`, so an earlier one was the old connection's.
            arrival.announced_by = None
            self._table.connect(session, active=arrival.requested and hook != "on_register")
            return
        owed = (arrival.farewells_owed if arrival else 0) + self._table.holds(session)
        self._arrivals.pop(session, None)
        self._arrivals[session] = _Arrival(
            self._queue.clock.monotonic() + _RACE_SECONDS, hook, owed
        )
        self._table.connect(session)

    def _disconnect(self, session: str) -> None:
        self._possible_wills.pop(session, None)
        arrival = self._arrivals.get(session)
        if arrival and arrival.farewells_owed:
            arrival.farewells_owed -= 1
        else:
            self._table.disconnect(session)

    def _request(self, session: str, hook: str) -> None:
        if arrival := self._arrivals.get(session):
            arrival.requested = True
        if self._table.holds(session):
            self._table.request(session)
        elif session in self._possible_wills or not self._may_be_will(session, hook):
            self._possible_wills.pop(session, None)
            self._table.connect(session, active=True)
        else:
            self._possible_wills[session] = None
            if len(self._possible_wills) > _MAX_POSSIBLE_WILLS:
                self._possible_wills.popitem(last=False)

    def _may_be_will(self, session: str, hook: str) -> bool:
        """Before MQTT 5, a will is posted just before its client's farewell."""
        return hook == "on_publish_m5" or (
            hook == "on_publish" and not self._table.is_unknown(session)
        )
