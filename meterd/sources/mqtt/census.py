"""Counting from a broker's `$SYS` topics, which show comings and goings but no publishes.

Connections that we saw arrive are followed by name. Those that were there before us are the rest of
the broker's own count. That rest falls as soon as the count says so, but rises only when a surplus
has lasted, because a count can lag behind the events and can include sockets that never log in.
"""

import logging
from collections import OrderedDict, deque
from dataclasses import dataclass
from datetime import timedelta

from meterd.base.clock import format_duration, parse_duration
from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.metering.events import Unnamed
from meterd.sources.base import Accuracy
from meterd.sources.complaints import Complaints
from meterd.sources.feed import Feed
from meterd.sources.roster import Roster

log = logging.getLogger(__name__)

# Longer than the 90 s for which Mosquitto keeps a socket that says nothing.
_LASTING_SURPLUS = 120
_LASTING_DEFICIT = 3


@dataclass(frozen=True)
class Counter:
    """Of a broker's own count: the seconds to wait for the first, and what to do if none comes."""

    patience: float
    mend: str


def read_grace(section: Section) -> timedelta | None:
    text = section.text("grace", "10s").strip().lower()
    if text == "never":
        return None
    try:
        return timedelta(0) if text in ("0", "0s") else parse_duration(text)
    except ValueError:
        section.unexpected("grace", "a length of time such as 10s, or 0s, or never")


def read_node(section: Section) -> str:
    """A topic level: the node's name, or `+` for whichever there is."""
    node = section.text("node")
    if node and ({"+", "#", "/"} & set(node) or not node.isprintable() or len(node) > 255):
        section.unexpected("node", "a node's name, without +, # or /")
    return node or "+"


class Census:
    """The base of a dialect, which adds `read`."""

    def __init__(self, feed: Feed, own: str, grace: timedelta | None, counter: Counter) -> None:
        self._feed = feed
        self._roster = Roster(feed, own)
        self._grace = grace
        self._counter = counter
        self._complaints = Complaints(log, feed.clock)
        self._forget()

    def _forget(self) -> None:
        self._graces: OrderedDict[str, float] = OrderedDict()
        self._surpluses: deque[tuple[float, int]] = deque()
        self._short_since: float | None = None
        self._patient_until: float | None = None
        self._node: str | None = None
        self._counted = self._heard = self._confused = False

    @property
    def accuracy(self) -> Accuracy:
        reason = "publishes are invisible, so a connection counts from its first subscribe"
        if self._grace is not None:
            reason += f" or after {format_duration(self._grace.total_seconds())}"
        if self._counted:
            return Accuracy(False, f"{reason}; those older than meterd all count")
        return Accuracy(False, f"{reason}; those older than meterd are unknown")

    @property
    def missing(self) -> str | None:
        if self._counted:
            return None
        return f"the broker's own count has not come; {self._counter.mend}"

    def begin(self) -> None:
        self._feed.blind("waiting for the broker's own count on $SYS")
        self._patient_until = self._feed.clock.monotonic() + self._counter.patience

    def lose(self, reason: str) -> None:
        self._feed.blind(reason)
        self._roster.clear()
        self._forget()

    def settle(self) -> float:
        now = self._feed.clock.monotonic()
        while self._graces and next(iter(self._graces.values())) <= now:
            self._roster.request(self._graces.popitem(last=False)[0])
        if self._patient_until is not None and now >= self._patient_until:
            if self._heard:
                self._patient_until = None
                self._complaints.warn(f"{self.missing}")
                self._feed.see()
            else:
                self._feed.blind(f"nothing comes on $SYS; {self._counter.mend}")
        return self._feed.clock.now()

    def _is_from(self, node: str) -> bool:
        """False from the moment that a second node speaks: each has a count of its own."""
        self._node = self._node or node
        if node != self._node and not self._confused:
            names = " and ".join(printable(name, 60) for name in (self._node, node))
            self.lose(f"both {names} report on $SYS; set node, and run a meterd for each")
            self._confused = True
        self._heard = not self._confused
        return self._heard

    def _connect(self, session: str, connection: str | None = None) -> None:
        self._roster.connect(session, connection)
        if self._grace is not None:
            self._graces.pop(session, None)
            self._graces[session] = self._feed.clock.monotonic() + self._grace.total_seconds()

    def _subscribe(self, session: str) -> None:
        if self._roster.is_stranger(session):
            self._roster.connect(session)
            self._set_unnamed(self._feed.sessions.unnamed - 1)
        self._roster.request(session)
        self._graces.pop(session, None)

    def _disconnect(self, session: str, connection: str | None = None) -> None:
        if self._roster.is_stranger(session):
            self._set_unnamed(self._feed.sessions.unnamed - 1)
        self._roster.disconnect(session, connection)
        if not self._roster.holds(session):
            self._graces.pop(session, None)

    def _count(self, total: int) -> None:
        """`total` includes our own connection."""
        now = self._feed.clock.monotonic()
        surplus = max(0, total - 1) - len(self._roster)
        if surplus >= 0:
            self._short_since = None
        elif self._short_since is None:
            self._short_since = now
        elif now - self._short_since >= _LASTING_DEFICIT:
            self._complaints.warn(
                f"{-surplus} disconnects were never reported; going by the broker's own count"
            )
            self._start_over()
            surplus = max(0, total - 1)
        unnamed = min(surplus, self._feed.sessions.unnamed) if self._counted else surplus
        self._set_unnamed(max(unnamed, self._lasting(now, surplus)))
        self._counted, self._patient_until = True, None
        self._feed.see()

    def _start_over(self) -> None:
        self._roster.clear()
        self._graces.clear()
        self._surpluses.clear()
        self._counted, self._short_since = False, None

    def _lasting(self, now: float, surplus: int) -> int:
        """The least surplus of the last two minutes."""
        self._surpluses.append((now, surplus))
        while len(self._surpluses) > 1 and self._surpluses[1][0] <= now - _LASTING_SURPLUS:
            self._surpluses.popleft()
        if self._surpluses[0][0] > now - _LASTING_SURPLUS:
            return 0
        return min(value for _, value in self._surpluses)

    def _set_unnamed(self, count: int) -> None:
        self._feed.put(Unnamed(self._feed.clock.now(), max(0, count)))
