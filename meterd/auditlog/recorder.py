"""Gathers an instance's observations into few coverage records.

A record is *open* while observations are added to it, and is then kept only in the checkpoint. It
is closed when it is full, when meterd stops, or when its lines are about to leave the site. The
last of these can happen in another process, which leaves a mark behind (see `pending`).

The recorder forgets an observation only when it knows that a closed record on the disk holds it.
Until then it can work the same records out again, which makes a failed write safe to repeat.

A record's counter is the number of observations up to its end. So each version of an open record
has a counter of its own, and one that comes back from a backup does not conflict with the last.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from meterd.auditlog.pending import Mark, Records
from meterd.formats.coverage import (
    MAX_RECORD_BYTES,
    MAX_RECORD_SECONDS,
    Coverage,
    Period,
    Quality,
    short_fingerprint,
    sign_record,
)
from meterd.formats.keys import PrivateKey
from meterd.formats.rangeset import RangeSet
from meterd.metering.observation import Observation, Stretch

_MAX_OBSERVATIONS = 144  # A day of the usual slots.
_MAX_MS = (MAX_RECORD_SECONDS - 7200) * 1000  # Rounding to whole slots may add an hour at each end.

# Upper bounds on the text of each part. The first allows for the longest names.
_FIXED_BYTES = 650
_PERIOD_BYTES = 64
_LINE_BYTES = 8
_FINGERPRINT_BYTES = 12


@dataclass(frozen=True)
class Author:
    """Who signs a line and its record. A reload can change any of it."""

    key: PrivateKey
    contract: str
    mac: str
    source: str
    site: str | None = None
    """None stands for the name that the audit folder keeps."""


@dataclass(frozen=True)
class _Item:
    """An observation, with the counter of its line if it has one."""

    observation: Observation
    line: int | None
    author: Author


class Recorder:
    """The coverage records of one instance that are not yet closed on the disk."""

    def __init__(self, instance: str) -> None:
        self._instance = instance
        self._items: list[_Item] = []
        self._forgotten = 0
        self._closed = 0
        self._last_plan: tuple[object, Records] = (None, Records())

    def add(self, observation: Observation, line: int | None, author: Author) -> None:
        self._items += (_Item(part, line, author) for part in _short_enough(observation))

    def plan(self, closed_elsewhere: Mark | None, *, site: str, final: bool = False) -> Records:
        """The records to write now. With `final`, none is left open."""
        if closed_elsewhere and closed_elsewhere.instance == self._instance:
            self._forget(closed_elsewhere.counter)
        inputs = (self._forgotten, len(self._items), final)
        if self._last_plan[0] != inputs:
            texts, counters = [], [self._forgotten]
            for draft in _drafts(self._items):
                counters.append(counters[-1] + draft.count)
                texts.append(draft.sign(self._instance, counters[-1], site))
            still_open = None if final or not texts else texts.pop()
            self._closed, self._last_plan = (
                counters[len(texts)],
                (inputs, Records(texts, still_open)),
            )
        return self._last_plan[1]

    def written(self) -> None:
        """The last plan is on the disk."""
        self._forget(self._closed)

    def _forget(self, counter: int) -> None:
        if counter > self._forgotten:
            del self._items[: counter - self._forgotten]
            self._forgotten = counter


def _short_enough(observation: Observation) -> Iterator[Observation]:
    """Only a blind time between slots can be too long for a record, and it is one stretch."""
    first = observation.stretches[0]
    if first.end - first.start <= _MAX_MS:
        yield observation
        return
    for start in range(first.start, first.end, _MAX_MS):
        part = first._replace(start=start, end=min(start + _MAX_MS, first.end))
        yield Observation(observation.slot_length, (part,))


def _drafts(items: Sequence[_Item]) -> list["_Draft"]:
    drafts: list[_Draft] = []
    for item in items:
        if not (drafts and drafts[-1].has_room_for(item)):
            drafts.append(_Draft(item.author, item.observation.slot_length))
        drafts[-1].add(item)
    return drafts


class _Draft:
    """One record in the making."""

    def __init__(self, author: Author, slot_length: int) -> None:
        self.count = 0
        self._author = author
        self._slot_length = slot_length
        self._stretches: list[Stretch] = []
        self._remainders: dict[int, int] = {}
        self._fingerprints: dict[int, tuple[str, ...]] = {}
        self._room = MAX_RECORD_BYTES - _FIXED_BYTES - author.key.public.bits // 6 - 4

    def has_room_for(self, item: _Item) -> bool:
        new, own = item.observation.stretches, self._stretches
        return (
            (item.author, item.observation.slot_length) == (self._author, self._slot_length)
            and self.count < _MAX_OBSERVATIONS
            and own[-1].end <= new[0].start  # Not after the clock went back.
            and new[-1].end - own[0].start <= _MAX_MS
            and not self._is_far(item)
            and self._bytes_for(item) <= self._room
        )

    def add(self, item: _Item) -> None:
        observation = item.observation
        self.count += 1
        self._room -= self._bytes_for(item)
        for stretch in observation.stretches:
            if self._continues(stretch):
                self._stretches[-1] = self._stretches[-1]._replace(end=stretch.end)
            else:
                self._stretches.append(stretch)
        if item.line is not None:
            self._remainders[item.line] = observation.remainder
        self._fingerprints = observation.fingerprints | self._fingerprints

    def sign(self, instance: str, counter: int, site: str) -> str:
        author, length = self._author, self._slot_length
        start, end = self._stretches[0].start, self._stretches[-1].end
        coverage = Coverage(
            site=author.site or site,
            slot_seconds=length // 1000,
            start=(start - start % length) // 1000,
            end=(end + -end % length) // 1000,
            lines=RangeSet.of(self._remainders),
            periods=tuple(map(_period, self._stretches)),
            remainders={line: amount for line, amount in self._remainders.items() if amount},
            fingerprints={
                at // 1000: tuple(map(short_fingerprint, values))
                for at, values in self._fingerprints.items()
            },
            source=author.source,
        )
        return sign_record(
            author.key,
            contract=author.contract,
            mac=author.mac,
            instance=instance,
            counter=counter,
            coverage=coverage,
        ).text

    def _continues(self, stretch: Stretch) -> bool:
        last = self._stretches[-1] if self._stretches else None
        return last is not None and (last.end, *last[2:]) == (stretch.start, *stretch[2:])

    def _is_far(self, item: _Item) -> bool:
        """Fingerprints are listed slot by slot, so a long blind time must not lie between them."""
        slots = (
            item.observation.stretches[0].start - self._stretches[0].start
        ) // self._slot_length
        return item.line is not None and slots > 4 * _MAX_OBSERVATIONS

    def _bytes_for(self, item: _Item) -> int:
        observation = item.observation
        periods = len(observation.stretches) - self._continues(observation.stretches[0])
        fingerprints = sum(
            len(cell)
            for at, cell in observation.fingerprints.items()
            if at not in self._fingerprints
        )
        gap = 6 if periods else 0  # Slots without fingerprints.
        return periods * _PERIOD_BYTES + fingerprints * _FINGERPRINT_BYTES + _LINE_BYTES + gap


def _period(stretch: Stretch) -> Period:
    if stretch.cause is None:
        return Period(stretch.start, stretch.end, Quality.EXACT)
    quality = Quality.APPROXIMATE if stretch.seen else Quality.BLIND
    return Period(stretch.start, stretch.end, quality, stretch.cause.value)
