"""VerneMQ's webhooks.

They name clients, not connections, and in a takeover the new connection's `on_register` races the
old one's `on_client_gone`. `on_client_wakeup` always follows that farewell, and so settles the
race. Where it is not hooked up, a farewell just after a takeover is taken for the old one's.
"""

from collections import OrderedDict

from meterd.sources.base import Accuracy
from meterd.sources.feed import Feed
from meterd.sources.fields import BrokerFields, parse_json
from meterd.sources.http.endpoint import NO_POST
from meterd.sources.roster import Roster

_REQUESTS = ("on_subscribe", "on_unsubscribe", "on_publish")
_FAREWELLS = ("on_client_offline", "on_client_gone")
_HOOKS = ("on_register", "on_client_wakeup", *_REQUESTS, *_FAREWELLS)
_RACE_SECONDS = 2


class VernemqHooks:
    """`own` is the client id of the connection that watches the broker's life, if there is one."""

    def __init__(self, feed: Feed, own: str | None) -> None:
        self._feed = feed
        self._own = own
        self._roster = Roster(feed)
        self._wakes = self._posted = self._up = False
        self._taken_over: OrderedDict[str, float] = OrderedDict()

    @property
    def accuracy(self) -> Accuracy:
        reason = "sessions older than meterd, and resumed ones, count from their next request"
        if self._own is None:
            reason += "; without source.broker, a crash of VerneMQ goes unnoticed"
        return Accuracy(False, reason)

    def lose(self, reason: str) -> None:
        self._feed.blind(reason)
        self._roster.clear()
        self._taken_over.clear()
        self._posted = self._up = False

    def broker_is_up(self) -> None:
        """Our own connect is posted too, so hooks that stay silent now are not working."""
        self._up = True
        if self._posted:
            self._feed.see()
        else:
            self._feed.blind(NO_POST)

    def broker_is_down(self, reason: str) -> None:
        # Clients that come back sooner than we do must not be forgotten again.
        (self.lose if self._up else self._feed.blind)(reason)

    def settle(self) -> None:
        now = self._feed.clock.monotonic()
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
            self._feed.see()
        if client == self._own:
            return
        # Neither part can hold a NUL, so no two clients share a name.
        session = f"{fields.optional('mountpoint', str) or ''}\0{client}"
        if hook in _REQUESTS:
            if self._roster.is_stranger(session):
                self._roster.connect(session)
            self._roster.request(session)
        elif hook in _FAREWELLS:
            if self._taken_over.pop(session, None) is None:
                self._roster.disconnect(session)
        else:
            self._greet(session, wakeup=hook == "on_client_wakeup")

    def _greet(self, session: str, *, wakeup: bool) -> None:
        self._wakes |= wakeup
        self._taken_over.pop(session, None)
        if not self._roster.holds(session):
            self._roster.connect(session)
        elif not self._wakes:
            self._roster.connect(session)
            self._taken_over[session] = self._feed.clock.monotonic() + _RACE_SECONDS
