"""Limits the records that a stranger can cause, before they reach any sink.

Each such kind has an allowance, which fills up again over a day. What goes beyond it is counted
and summed up in one record, at intervals that grow for as long as the flood lasts.
"""

from collections import Counter
from dataclasses import dataclass, field

from meterd.base.clock import Clock, iso
from meterd.trail.events import Event, Kind, Point, own_event

DEFAULT_LIMIT = 200

_REFUSALS = (Kind.NOT_AUTHENTICATED, Kind.NOT_AUTHORISED, Kind.NOT_FOUND, Kind.TECHNICAL_ERROR)
# Anybody may try these. Only their failures are limited.
_ATTEMPTS = (Kind.LOGIN, Kind.LICENCE_VALIDATE)
_DAY = 86400
_FIRST_PAUSE, _LONGEST_PAUSE = 60, 3600
_MOST_BEGUN = _MOST_ADDRESSES = 1000


def is_noise(event: Event) -> bool:
    if event.kind in _ATTEMPTS:
        return event.point is not Point.OUTPUT
    return event.kind in _REFUSALS or event.kind is Kind.SUPPRESSED


@dataclass
class _Tally:
    first: float
    last: float
    count: int = 0
    addresses: Counter[str] = field(default_factory=Counter)


class RateLimiter:
    """One thread at a time."""

    def __init__(self, limit: int, clock: Clock) -> None:
        self._limit = limit
        self._clock = clock
        self._allowances: dict[Kind, tuple[float, float]] = {}
        self._begun: dict[str, list[Event]] = {}
        """By request, each attempt that has not ended, with its input if that was held back."""
        self._tallies: dict[Kind, _Tally] = {}
        self._pause = _FIRST_PAUSE
        self._due: float | None = None

    def admit(self, event: Event) -> list[Event]:
        """What to write now."""
        if event.kind in _ATTEMPTS:
            return self._admit_attempt(event)
        if event.kind in _REFUSALS and not self._spend(event.kind):
            self._count(event)
            return []
        return [event]

    def summary_due_in(self) -> float | None:
        if not self._tallies or self._due is None:
            return None
        return self._due - self._clock.monotonic()

    def summaries(self) -> list[Event]:
        tallies, self._tallies = self._tallies, {}
        return [
            own_event(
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
            admitted = self._spend(event.kind)
            self._begun[request] = [] if admitted else [event]
            if len(self._begun) > _MOST_BEGUN:
                del self._begun[next(iter(self._begun))]
            return [event] if admitted else []
        held = self._begun.pop(request, None)
        if event.point is Point.OUTPUT:
            if held == []:
                self._spend(event.kind, -1)
            return [*(held or []), event]
        if held == [] or (held is None and self._spend(event.kind)):
            return [event]
        self._count(event)
        return []

    def _spend(self, kind: Kind, records: int = 1) -> bool:
        now = self._clock.monotonic()
        left, then = self._allowances.get(kind, (self._limit, now))
        left = min(self._limit, left + (now - then) * self._limit / _DAY)
        enough = left >= records
        self._allowances[kind] = (left - records if enough else left, now)
        return enough

    def _count(self, event: Event) -> None:
        if not self._tallies:
            now = self._clock.monotonic()
            goes_on = self._due is not None and now - self._due < _LONGEST_PAUSE
            self._pause = min(2 * self._pause, _LONGEST_PAUSE) if goes_on else _FIRST_PAUSE
            self._due = now + self._pause
        tally = self._tallies.setdefault(event.kind, _Tally(event.time, event.time))
        tally.count += 1
        tally.last = event.time
        address = event.context.request_ip
        if address and (address in tally.addresses or len(tally.addresses) < _MOST_ADDRESSES):
            tally.addresses[address] += 1
