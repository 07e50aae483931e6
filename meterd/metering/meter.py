"""Turns session events into time-weighted slot averages.

The meter has a position in time, which events move forward. Each stretch that it passes is either
seen, and adds `active sessions x duration` to the open slot, or blind, and adds nothing. An event
from before the position still changes who is connected, but bills nothing. That is how a source
tells the meter about sessions older than its first start, and why no second can be billed twice.

The clock may be wrong. Time that it jumped over is not billed. If it goes back a little, the meter
waits for it. If it goes back further, the meter follows it, but remembers which slots are closed
and does not bill them again. A step of any size takes the same time and memory.

A slot that a restart splits gets two lines. The second is rounded so that both add up to what one
line would have said.

Times are whole milliseconds inside, so that sums are exact.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Decimal

from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Event, Fingerprint, Seeing
from meterd.metering.observation import Notes, Observation, Stretch
from meterd.metering.observation import Slot as Slot
from meterd.metering.sessions import Sessions

# A clock that went back by less than this is waited for. One that went further was simply wrong
# before, perhaps by years, and the meter follows it.
_MAX_CLOCK_WAIT_MS = 3_600_000
# Nothing at all for this long is more likely a wrong clock than a quiet broker.
_MAX_SILENCE_MS = 92 * 86_400_000
_MAX_SILENT_SLOTS = 20_000
# A blind time that began longer ago than this was a wrong clock too, such as one that began at
# 1970.
_MAX_BLIND_MS = 366 * 86_400_000
# Past this, the two nearest spans are joined, so that the state stays small.
_MAX_CLOSED_SPANS = 64

_NOT_SEEN_YET = "the source has not seen the broker yet"
_CLOCK_WENT_FORWARD = "the clock jumped forward, or the machine was suspended"
_CLOCK_WENT_BACK = "the clock went back into time that is already billed"


@dataclass(frozen=True)
class BlindInterval:
    """A stretch of time that was not billed, and why. Times are in seconds since 1970."""

    start: float
    end: float
    reason: str


@dataclass(frozen=True)
class MeterState:
    """A snapshot of all that a meter needs after a restart. Times are in milliseconds."""

    slot_length: int
    position: int
    session_time: int
    seen: bool
    blind: tuple[int, str] | None
    jump: tuple[int, int] | None
    closed: list[tuple[int, int]]
    active: list[str]
    prestarted: list[str]
    unnamed: int
    blind_cause: Cause = Cause.OTHER
    flushed_time: int = 0
    stretches: list[Stretch] = field(default_factory=list)
    fingerprints: list[tuple[int, str]] = field(default_factory=list)


class Meter:
    """The state machine that turns events into slots. A new meter is blind.

    Give it events with `apply`, and collect the results from `take_observations` and
    `take_blind_intervals`. While the count is approximate, set `approximate` to the cause.
    """

    def __init__(self, *, slot_seconds: int, start: float) -> None:
        self.sessions = Sessions()
        self.approximate: Cause | None = None
        self._length = slot_seconds * 1000
        self._position = round(start * 1000)
        self._session_time = 0
        self._flushed_time = 0
        self._seen = False
        self._notes = Notes()
        self._blind_cause = Cause.METER_STARTING
        self._blind: tuple[int, str] | None = (self._position, _NOT_SEEN_YET)
        self._jump: tuple[int, int] | None = None
        self._reported_until: int | None = None
        self._closed: list[tuple[int, int]] = []
        self._observations: list[Observation] = []
        self._intervals: list[BlindInterval] = []

    @classmethod
    def restore(cls, state: MeterState, *, slot_seconds: int) -> "Meter":
        meter = cls(slot_seconds=state.slot_length // 1000, start=0)
        meter.sessions = Sessions(
            active=state.active, prestarted=state.prestarted, unnamed=state.unnamed
        )
        meter._position = state.position
        meter._session_time = state.session_time
        meter._seen = state.seen
        meter._flushed_time = state.flushed_time
        meter._notes = Notes(state.stretches, state.fingerprints)
        if state.seen and not state.stretches:  # Version 0.1 took no notes.
            start = state.position - state.position % state.slot_length
            meter._notes.add_stretch(start, state.position, True, None)
        meter._blind, meter._blind_cause = state.blind, state.blind_cause
        meter._jump = state.jump
        meter._closed = list(state.closed)
        if state.slot_length != slot_seconds * 1000:
            meter.flush()
            # No slot of the new length will close this time, so it is closed here.
            if passed := state.position % state.slot_length:
                meter._close(state.position - passed, state.position)
            meter._length, meter._flushed_time = slot_seconds * 1000, 0
        return meter

    def state(self) -> MeterState:
        return MeterState(
            slot_length=self._length,
            position=self._position,
            session_time=self._session_time,
            seen=self._seen,
            blind=self._blind,
            jump=self._jump,
            closed=list(self._closed),
            active=self.sessions.names(active=True),
            prestarted=self.sessions.names(active=False),
            unnamed=self.sessions.unnamed,
            blind_cause=self._blind_cause,
            flushed_time=self._flushed_time,
            stretches=list(self._notes.stretches),
            fingerprints=list(self._notes.fingerprints),
        )

    @property
    def position(self) -> float:
        return self._position / 1000

    @property
    def blind(self) -> BlindInterval | None:
        """The blind interval that is still going on."""
        if self._blind is None:
            return None
        return BlindInterval(self._blind[0] / 1000, self.position, self._blind[1])

    def apply(self, events: Iterable[Event], *, now: float) -> None:
        """Nothing is billed beyond `now`, whatever the events say."""
        self._follow_clock_back(round(now * 1000))
        last = None
        for event in events:
            if event.at != last:
                last = event.at
                self._advance(round(min(last, now) * 1000))
            if type(event) is Blind:
                self._set_blind(event.reason)
                self._blind_cause = event.cause
            elif type(event) is Seeing:
                self._set_blind(None)
            elif type(event) is Fingerprint:
                at = min(round(event.at * 1000), self._position)
                self._notes.add_fingerprint(at, event.value, self._length)
            else:
                self.sessions.apply(event)

    def skip(self, start: float, end: float) -> None:
        """The clock jumped from `start` to `end`: that time never happened."""
        earliest = self._jump[0] if self._jump else round(start * 1000)
        self._jump = (earliest, round(end * 1000))

    def flush(self) -> None:
        """Emits the part of the open slot that was seen so far, as at shutdown."""
        self._emit(self._position - self._position % self._length)

    def take_observations(self) -> list[Observation]:
        observations, self._observations = self._observations, []
        return observations

    def take_slots(self) -> list[Slot]:
        """Takes the observations, and returns only their slots."""
        return [observation.slot for observation in self.take_observations() if observation.slot]

    def take_blind_intervals(self) -> list[BlindInterval]:
        intervals, self._intervals = self._intervals, []
        return intervals

    def _set_blind(self, reason: str | None) -> None:
        if self._blind and self._blind[1] == reason:
            return
        if self._blind:
            self._note_blind(self._blind[0], self._position, self._blind[1])
        self._blind = None if reason is None else (self._position, reason)

    def _note_blind(self, start: int, end: int, reason: str) -> None:
        if end > start:
            self._intervals.append(BlindInterval(start / 1000, end / 1000, reason))

    def _follow_clock_back(self, now: int) -> None:
        if self._jump and now < self._jump[1] - 1000:
            # It came back before the meter had passed the jump.
            self._jump = (self._jump[0], now) if now > self._jump[0] else None
        behind = self._position - now
        if behind > _MAX_CLOCK_WAIT_MS:
            self._close_slot()
            self._position, self._jump, self._notes = now, None, Notes()
            self._blind = self._blind and (now, self._blind[1])
        elif behind > 1000 and self._reported_until != self._position:
            self._note_blind(now, self._position, _CLOCK_WENT_BACK)
            self._reported_until = self._position

    def _advance(self, to: int) -> None:
        if self._jump and to > self._jump[0]:
            start, end = self._jump
            self._bill_until(start)
            self._skip_jump(min(to, end))
            self._jump = None if to >= end else self._jump
        self._bill_until(to)

    def _bill_until(self, to: int) -> None:
        """Bills the time up to `to`, except for what is blind or was billed before."""
        if self._blind:
            self._skip_until(to, self._blind_cause)
        elif to - self._position > min(_MAX_SILENCE_MS, _MAX_SILENT_SLOTS * self._length):
            self._skip_jump(to)
        while self._position < to:
            closed_from, billed = self._next_closed(self._position) or (to, to)
            if closed_from <= self._position:
                if billed != self._reported_until:
                    self._note_blind(self._position, billed, _CLOCK_WENT_BACK)
                    self._reported_until = billed
                self._skip_until(min(to, billed), Cause.CLOCK_JUMPED)
                continue
            boundary = self._position - self._position % self._length + self._length
            # Closed time can begin inside a slot, if slots had another length then.
            end = min(to, boundary, closed_from)
            self._session_time += self.sessions.active * (end - self._position)
            self._seen = True
            self._notes.add_stretch(self._position, end, True, self.approximate)
            if end == boundary:
                self._close_slot()
            self._position = end

    def _skip_jump(self, to: int) -> None:
        self._note_blind(self._position, to, _CLOCK_WENT_FORWARD)
        self._skip_until(to, Cause.CLOCK_JUMPED)

    def _skip_until(self, to: int, cause: Cause) -> None:
        """Moves on to `to` without billing."""
        if to <= self._position:
            return
        length, start = self._length, self._position
        boundary, last_boundary = start - start % length + length, to - to % length
        if to < boundary:
            self._note_unseen(start, to, cause)
        else:
            self._note_unseen(start, boundary, cause)
            self._close_slot()
            start = self._credible_start(boundary, last_boundary, cause)
            for low, high in self._not_closed(start, last_boundary):
                stretch = Stretch(low, high, False, cause)
                self._observations.append(Observation(length, (stretch,)))
            self._note_unseen(last_boundary, to, cause)
        self._position = to

    def _note_unseen(self, start: int, end: int, cause: Cause) -> None:
        for low, high in self._not_closed(start, end):
            self._notes.add_stretch(low, high, False, cause)

    def _credible_start(self, start: int, end: int, cause: Cause) -> int:
        """After a clock that was far behind, the blind time began where metering had really got."""
        horizon = end - (_MAX_SILENCE_MS if cause is Cause.CLOCK_JUMPED else _MAX_BLIND_MS)
        if start >= horizon:
            return start
        return max((high for _, high in self._closed if horizon <= high <= end), default=end)

    def _emit(self, start: int) -> None:
        slot, remainder, fingerprints = None, 0, {}
        if self._seen:
            before, self._flushed_time = self._flushed_time, self._flushed_time + self._session_time
            average = self._rounded(self._flushed_time) - self._rounded(before)
            slot = Slot(start // 1000, average)
            remainder = self._session_time - int(average * self._length)
            fingerprints = self._notes.fingerprints_for(start, self._length)
        if stretches := self._notes.take_stretches():
            observation = Observation(self._length, stretches, slot, remainder, fingerprints)
            self._observations.append(observation)
        self._session_time, self._seen = 0, False

    def _rounded(self, session_time: int) -> Decimal:
        return (Decimal(session_time) / self._length).quantize(Decimal("0.01"), ROUND_HALF_UP)

    def _close_slot(self) -> None:
        """Closes the open slot for good: a clock that comes back to it bills nothing more."""
        start = self._position - self._position % self._length
        self._emit(start)
        self._flushed_time = 0
        self._close(start, start + self._length)

    def _close(self, start: int, end: int) -> None:
        spans: list[tuple[int, int]] = []
        for low, high in sorted([*self._closed, (start, end)]):
            if spans and low <= spans[-1][1]:
                spans[-1] = (spans[-1][0], max(high, spans[-1][1]))
            else:
                spans.append((low, high))
        if len(spans) > _MAX_CLOSED_SPANS:
            at = min(range(1, len(spans)), key=lambda i: spans[i][0] - spans[i - 1][1])
            spans[at - 1 : at + 1] = [(spans[at - 1][0], spans[at][1])]
        self._closed = spans

    def _next_closed(self, moment: int) -> tuple[int, int] | None:
        """The closed span that holds `moment`, or else the first one after it."""
        if self._closed and moment < self._closed[-1][1]:
            return next(span for span in self._closed if moment < span[1])
        return None

    def _not_closed(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        if self._closed and start < self._closed[-1][1]:
            for low, high in self._closed:
                if start < min(low, end):
                    yield start, min(low, end)
                start = max(start, high)
        if start < end:
            yield start, end
