"""Limits the records that an unauthenticated caller can cause, before they reach any sink.

Without a limit, anybody could fill the disk with refused requests. Each such kind of event has a
token bucket, which refills over a day. Events that find it empty are counted and reported in one
summary record, at intervals that grow for as long as the flood lasts.
"""

from collections import Counter
from dataclasses import dataclass, field

from meterd.base.clock import Clock, iso
from meterd.trail.events import Event, Kind, Point, internal_event

DEFAULT_LIMIT = 200

_REFUSALS = (Kind.NOT_AUTHENTICATED, Kind.NOT_AUTHORISED, Kind.NOT_FOUND, Kind.TECHNICAL_ERROR)
# Anybody may try these. Only their failures are limited.
_ATTEMPTS = (Kind.LOGIN, Kind.LICENCE_VALIDATE)
_REFILL_SECONDS = 86400
_FIRST_INTERVAL_SECONDS, _MAX_INTERVAL_SECONDS = 60, 3600
_MAX_OPEN_ATTEMPTS = _MAX_ADDRESSES = 1000


def is_rate_limited(event: Event) -> bool:
    """Whether an unauthenticated caller can cause an event of this sort."""
    if event.kind in _ATTEMPTS:
        return event.point is not Point.OUTPUT
    return event.kind in _REFUSALS or event.kind is Kind.SUPPRESSED


@dataclass
class _Tally:
    """The suppressed events of one kind since the last summary."""

    first: float
    last: float
    count: int = 0
    addresses: Counter[str] = field(default_factory=Counter)


class RateLimiter:
    """Decides which events are written, and summarises the rest. It is not thread-safe."""

    def __init__(self, limit: int, clock: Clock) -> None:
        self._limit = limit
        self._clock = clock
        self._buckets: dict[Kind, tuple[float, float]] = {}
        self._open_attempts: dict[str, list[Event]] = {}
        """By request, each attempt that has not ended, with its input if that was held back."""
        self._tallies: dict[Kind, _Tally] = {}
        self._interval = _FIRST_INTERVAL_SECONDS
        self._due: float | None = None

    def admit(self, event: Event) -> list[Event]:
        """What to write now."""
        if event.kind in _ATTEMPTS:
            return self._admit_attempt(event)
        if event.kind in _REFUSALS and not self._take_tokens(event.kind):
            self._suppress(event)
            return []
        return [event]

    def summary_due_in(self) -> float | None:
        if not self._tallies or self._due is None:
            return None
        return self._due - self._clock.monotonic()

    def summaries(self) -> list[Event]:
        tallies, self._tallies = self._tallies, {}
        return [
            internal_event(
                self._clock.now(),
                Kind.SUPPRESSED,
                msgid=kind.name,
                count=tally.count,
                first=iso(tally.first),
                last=iso(tally.last),
                busiest=", ".join(f"{ip} ({n})" for ip, n in tally.addresses.most_common(5))
                or None,
            )
            for kind, tally in tallies.items()
        ]

    def _admit_attempt(self, event: Event) -> list[Event]:
        """In a flood, an input waits until it is known how the attempt ended."""
        request = event.context.request_id
        if event.point is Point.INPUT:
            admitted = self._take_tokens(event.kind)
            self._open_attempts[request] = [] if admitted else [event]
            if len(self._open_attempts) > _MAX_OPEN_ATTEMPTS:
                del self._open_attempts[next(iter(self._open_attempts))]
            return [event] if admitted else []
        held = self._open_attempts.pop(request, None)
        if event.point is Point.OUTPUT:
            if held == []:
                self._take_tokens(event.kind, -1)
            return [*(held or []), event]
        if held == [] or (held is None and self._take_tokens(event.kind)):
            return [event]
        self._suppress(event)
        return []

    def _take_tokens(self, kind: Kind, records: int = 1) -> bool:
        now = self._clock.monotonic()
        left, then = self._buckets.get(kind, (self._limit, now))
        left = min(self._limit, left + (now - then) * self._limit / _REFILL_SECONDS)
        enough = left >= records
        self._buckets[kind] = (left - records if enough else left, now)
        return enough

    def _suppress(self, event: Event) -> None:
        if not self._tallies:
            now = self._clock.monotonic()
            goes_on = self._due is not None and now - self._due < _MAX_INTERVAL_SECONDS
            self._interval = (
                min(2 * self._interval, _MAX_INTERVAL_SECONDS)
                if goes_on
                else _FIRST_INTERVAL_SECONDS
            )
            self._due = now + self._interval
        tally = self._tallies.setdefault(event.kind, _Tally(event.time, event.time))
        tally.count += 1
        tally.last = event.time
        address = event.context.request_ip
        if address and (address in tally.addresses or len(tally.addresses) < _MAX_ADDRESSES):
            tally.addresses[address] += 1
