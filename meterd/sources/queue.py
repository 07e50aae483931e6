"""The bounded queue between a source's own tasks and the meter.

A source works out what each message means as it arrives, and the queue keeps a copy of the sessions
as the meter will have them. If the consumer falls too far behind, the queue drops events and
reports a blind interval. No session is forgotten: once the consumer has caught up, the queue sends
it all the sessions again from that copy.

The queue also decides how far time is reported. The meter sees while the source says that it does,
and none of the source's proofs is late (see `proof`). Time then passes up to the oldest of these
proofs, and each slot that it reaches gets the broker's fingerprint.
"""

import math
from collections import deque

from meterd.base.clock import Clock
from meterd.metering.causes import Cause
from meterd.metering.events import (
    Blind,
    Cleared,
    Connected,
    Disconnected,
    Event,
    Fingerprint,
    Requested,
    Seeing,
    Unnamed,
)
from meterd.metering.sessions import Sessions
from meterd.sources.proof import Proof

_OVERFLOW = "events came faster than meterd could store them, and some were dropped"
_BATCH_EVENTS = 5000
# More slots than this between two events mean that the clock jumped.
_MAX_SLOTS_AT_ONCE = 1000


class EventQueue:
    """A bounded queue of events, which leaves out those that would change nothing."""

    def __init__(self, clock: Clock, *, limit: int = 50_000) -> None:
        self.clock = clock
        self.sessions = Sessions()
        self.slot_seconds = 600
        self._limit = limit
        self._peak_sessions = 0
        self._events: deque[Event] = deque()
        self._overflowed = self._has_seen = False
        # What the source says, and what the meter was told, which a late proof makes differ.
        self._claimed: Blind | Seeing | None = None
        self._visibility: Blind | Seeing | None = None
        # The time that each has proved, and when the next is due on the monotonic clock.
        self._proofs: dict[Proof, tuple[float, float]] = {}
        self._fingerprint: str | None = None
        self._fingerprinted_slot = 0

    def __bool__(self) -> bool:
        return bool(self._events) or self._overflowed

    @property
    def is_blind(self) -> bool:
        return not isinstance(self._visibility, Seeing)

    def blind(self, reason: str, cause: Cause = Cause.OTHER) -> None:
        """The blindness begins at the latest proof."""
        self._claimed = Blind(0, reason, cause)
        self._update_visibility()

    def wait(self, reason: str) -> None:
        """Blind for want of a first message, as is usual when meterd starts."""
        self.blind(reason, Cause.NO_PROOF if self._has_seen else Cause.METER_STARTING)

    def see(self, at: float | None = None) -> None:
        self._claimed, self._has_seen = Seeing(0), True
        self._update_visibility(at)

    def prove(self, proof: Proof, next_within_seconds: float, at: float | None = None) -> None:
        """The source was current at `at`, which is now unless it is given."""
        self._update_visibility()
        at = self.clock.now() if at is None else at
        self._proofs[proof] = at, self.clock.monotonic() + next_within_seconds
        self._update_visibility(at)

    def stop_expecting(self, proof: Proof) -> None:
        """Call it while blind, because the time since that proof would be billed otherwise."""
        self._proofs.pop(proof, None)

    def is_late(self, proof: Proof) -> bool:
        return proof in self._proofs and self.clock.monotonic() > self._proofs[proof][1]

    def identify(self, fingerprint: str | None) -> None:
        """The broker has this fingerprint from the latest proof on."""
        if fingerprint != self._fingerprint:
            self._fingerprint_slots(at := self._proved_until())
            self._fingerprint = fingerprint
            self._send_fingerprint(at)

    def settle(self) -> float:
        """Goes blind if a proof is late. Returns the time up to which everything is reported."""
        self._update_visibility()
        self._fingerprint_slots(until := self._proved_until())
        return until

    def put(self, event: Event) -> None:
        before = self.sessions.active, self.sessions.prestarted
        self.sessions.apply(event)
        after = self.sessions.active, self.sessions.prestarted
        if before != after or not isinstance(event, Requested | Disconnected | Unnamed):
            self._fingerprint_slots(event.at)
            self._append(event)

    def take(self) -> list[Event]:
        """The next batch, which may be empty."""
        if self._overflowed and not self._events:
            self._overflowed = False
            self._resend_sessions(self.clock.now())
        return [self._events.popleft() for _ in range(min(_BATCH_EVENTS, len(self._events)))]

    def _proved_until(self) -> float:
        if self.is_blind or not self._proofs:
            return self.clock.now()
        return min(at for at, _ in self._proofs.values())

    def _update_visibility(self, seen_at: float | None = None) -> None:
        wanted, told = self._claimed, self._visibility
        if isinstance(wanted, Seeing):
            late = (Blind(0, p.reason, p.cause) for p in self._proofs if self.is_late(p))
            wanted = next(late, wanted)
        if wanted == told:
            return
        if isinstance(wanted, Blind):
            self.put(Blind(self._proved_until(), wanted.reason, wanted.cause))
            self._visibility = wanted
        else:
            self.put(Seeing(at := self.clock.now() if seen_at is None else seen_at))
            self._visibility = wanted
            self._send_fingerprint(at)

    def _fingerprint_slots(self, until: float) -> None:
        """Sends the fingerprint at the start of each slot up to `until` that has not had it."""
        if self._fingerprint and not self.is_blind:
            last = math.floor(until / self.slot_seconds)
            if abs(last - self._fingerprinted_slot) > _MAX_SLOTS_AT_ONCE:
                self._fingerprinted_slot = last - 1
            for slot in range(self._fingerprinted_slot + 1, last + 1):
                self._send_fingerprint(slot * self.slot_seconds)

    def _send_fingerprint(self, at: float) -> None:
        if self._fingerprint and not self.is_blind:
            self._fingerprinted_slot = math.floor(at / self.slot_seconds)
            self._append(Fingerprint(at, self._fingerprint))

    def _append(self, event: Event) -> None:
        if self._overflowed:
            return
        # There is always room to replace every session, as a snapshot or a poll may.
        named = self.sessions.active + self.sessions.prestarted - self.sessions.unnamed
        self._peak_sessions = max(self._peak_sessions, named)
        if len(self._events) >= self._limit + 3 * self._peak_sessions:
            self._overflowed = True
            event = Blind(event.at, _OVERFLOW, Cause.EVENTS_LOST)
        self._events.append(event)

    def _resend_sessions(self, at: float) -> None:
        self._events += [Cleared(at), Unnamed(at, self.sessions.unnamed)]
        for active in (True, False):
            names = self.sessions.names(active=active)
            self._events += [Connected(at, name, active) for name in names]
        if isinstance(told := self._visibility, Blind):
            self._events.append(Blind(at, told.reason, told.cause))
        elif told:
            self._events.append(Seeing(at))
            self._send_fingerprint(at)
