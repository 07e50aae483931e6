"""What the meter saw of a slot, beside its average: which time, how well, and of which broker.

The meter takes `Notes` on the open slot. When the slot ends they become an `Observation`, from
which the coverage records are made. Notes have a bounded size, whatever the source does.
Times are in milliseconds since 1970.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from meterd.metering.causes import Cause

_MAX_STRETCHES = 32
_MAX_SLOTS_BACK = 144


@dataclass(frozen=True)
class Slot:
    """A slot's result. `average` is over the whole slot, however little of it was seen."""

    start: int
    average: Decimal


class Stretch(NamedTuple):
    """A time that was seen or blind throughout. Seen time with a `cause` was approximate."""

    start: int
    end: int
    seen: bool
    cause: Cause | None


@dataclass(frozen=True)
class Observation:
    """A slot or the part of one, or a blind time between slots. It has at least one stretch.

    `slot` is None if all of it was blind. `remainder` is what rounding took from the slot's
    average, in sessions x milliseconds. `fingerprints` are by the start of their slot.
    """

    slot_length: int
    stretches: tuple[Stretch, ...]
    slot: Slot | None = None
    remainder: int = 0
    fingerprints: dict[int, tuple[str, ...]] = field(default_factory=dict)


class Notes:
    """The stretches and fingerprints of the open slot.

    Of a slot's fingerprints, the first and the last are kept. That is enough: where two meters
    overlap for a slot's length, the overlap reaches a slot's start or end, and from there both see
    the same first or last fingerprint. If their slots differ, one length must divide the other.
    The latest fingerprint from before the slot is kept too, for meters that overlap for less.
    """

    def __init__(
        self, stretches: Iterable[Stretch] = (), fingerprints: Iterable[tuple[int, str]] = ()
    ) -> None:
        self.stretches = list(stretches)
        self.fingerprints = list(fingerprints)

    def add_stretch(self, start: int, end: int, seen: bool, cause: Cause | None) -> None:
        if end <= start:
            return
        stretches = self.stretches
        last = stretches[-1] if stretches else None
        if last and last.end == start and last.seen == seen and last.cause == cause:
            stretches[-1] = Stretch(last.start, end, seen, cause)
        elif last is None or len(stretches) < _MAX_STRETCHES:
            stretches.append(Stretch(start, end, seen, cause))
        elif seen or last.seen:
            stretches[-1] = Stretch(last.start, end, True, Cause.INTERMITTENT)
        else:
            stretches[-1] = last._replace(end=end)

    def add_fingerprint(self, at: int, value: str, slot_length: int) -> None:
        kept = self.fingerprints
        if kept and at < kept[-1][0]:
            return
        earlier = [old for old in kept if old[0] // slot_length != at // slot_length]
        self.fingerprints = [*earlier[-1:], *kept[len(earlier) :][:1], (at, value)]

    def take_stretches(self) -> tuple[Stretch, ...]:
        taken, self.stretches = tuple(self.stretches), []
        return taken

    def fingerprints_for(self, slot_start: int, slot_length: int) -> dict[int, tuple[str, ...]]:
        """Those of this slot, and the latest from before it, unless that is long ago."""
        found: dict[int, tuple[str, ...]] = {}
        for at, value in self.fingerprints:
            start = at - at % slot_length
            if 0 <= slot_start - start <= _MAX_SLOTS_BACK * slot_length:
                found[start] = tuple(dict.fromkeys((*found.get(start, ())[:1], value)))
        return found
