"""The first stage of the figures: lines become the cluster's total for each slot of a month.

A month depends only on the lines stamped in `stamps_needed(month)` and on lines that conflict with
those. So a store can work out one month at a time, and keep it until such a line arrives.
"""

import re
from array import array
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from sys import intern

from meterd.formats.line import Line
from meterd.formats.rangeset import RangeSet
from meterd.usage.calendar import ALL_TIME, month_of, seconds_of
from meterd.usage.slots import TOLERANCE_SECONDS, USUAL_SECONDS, Reading, infer_lengths, slot_start

_MARGIN_SECONDS = 3600
_MAC = re.compile(r"[0-9A-F]{12}")


@dataclass(frozen=True)
class ServerMonth:
    """`server` is the MAC address in one spelling, or the instance id where there is none."""

    server: str
    counters: Mapping[str, RangeSet]
    """By instance id."""
    covered: RangeSet
    """Every second of the slots that it reported."""
    peak: Decimal
    conflicts: int
    skewed: int
    """Lines stamped more than 60 s from the start of their slot."""
    skew: int
    """The furthest that a stamp was from the start of its slot. Negative is early."""


@dataclass(frozen=True)
class MonthUsage:
    """`slots` are the starts of the slots reported, in order, and `totals` their values."""

    contract: str
    type: str
    month: str
    slot_seconds: int
    slots: tuple[int, ...]
    totals: tuple[Decimal, ...]
    servers: tuple[ServerMonth, ...]


def stamps_needed(month: str) -> range:
    seconds = seconds_of(month)
    return range(seconds.start - _MARGIN_SECONDS, seconds.stop + _MARGIN_SECONDS)


def months_touched(stamp: int) -> set[str]:
    """The one or two months that a new line may change. A conflict touches its rivals' too."""
    return {month_of(stamp - _MARGIN_SECONDS), month_of(stamp + _MARGIN_SECONDS)}


def add_up(
    lines: Iterable[Line], *, only: str | None = None, slot_seconds: int | None = None
) -> list[MonthUsage]:
    """One entry for each contract, type and month with lines, in that order.

    The lines may come in any order, and repeats do no harm. `only` names the one month wanted.
    `slot_seconds` overrides the length that would be inferred.
    """
    series: defaultdict[tuple[str, str], defaultdict[str, _Instance]]
    series = defaultdict(lambda: defaultdict(_Instance))
    for line in lines:
        series[line.contract, line.type][line.instance].add(line)
    found = []
    for (contract, kind), instances in sorted(series.items()):
        by_month: defaultdict[str, dict[str, _Instance]] = defaultdict(dict)
        for name, instance in instances.items():
            instance.settle()
            for month in instance.months():
                by_month[month][name] = instance
        for month, present in sorted(by_month.items()):
            if only in (None, month) and (placed := list(_place(month, present, slot_seconds))):
                found.append(_month_usage(contract, kind, month, placed))
    return found


@lru_cache(maxsize=1 << 16)
def _shared(average: Decimal) -> Decimal:
    return average


class _Instance:
    """One instance's lines, kept as columns because there may be millions."""

    def __init__(self) -> None:
        self._counters, self._stamps = array("q"), array("q")
        self._averages: list[Decimal] = []
        self._macs: list[str] = []
        self.conflicts: set[int] = set()

    def add(self, line: Line) -> None:
        self._counters.append(line.counter)
        self._stamps.append(line.stamp)
        self._averages.append(_shared(line.average))
        self._macs.append(intern(line.mac))

    def settle(self) -> None:
        """Keeps the highest line for each counter, and sorts by stamp."""
        winners = []
        for counter, group in groupby(sorted(self._slice(0, None)), attrgetter("counter")):
            rivals = list(group)
            if rivals[0] != rivals[-1]:
                self.conflicts.add(counter)
            winners.append(max(rivals, key=attrgetter("average")))
        winners.sort(key=attrgetter("stamp"))
        self._counters = array("q", [winner.counter for winner in winners])
        self._stamps = array("q", [winner.stamp for winner in winners])
        self._averages = [winner.average for winner in winners]
        self._macs = [winner.mac for winner in winners]

    def months(self) -> set[str]:
        hours = {stamp - stamp % _MARGIN_SECONDS for stamp in self._stamps}
        return {month for hour in hours for month in months_touched(hour)}

    def between(self, start: int, stop: int) -> list[Reading]:
        return self._slice(bisect_left(self._stamps, start), bisect_left(self._stamps, stop))

    def _slice(self, start: int, stop: int | None) -> list[Reading]:
        columns = self._counters, self._stamps, self._averages, self._macs
        return list(map(Reading, *(column[start:stop] for column in columns)))


@dataclass(frozen=True)
class _Placed:
    """An instance's lines in one month, and the start of the slot of each."""

    instance: str
    slot_seconds: int
    readings: list[Reading]
    slots: list[int]
    conflicts: int

    @property
    def server(self) -> str:
        mac = self.readings[0].mac.strip()
        digits = re.sub("[-:. ]", "", mac.upper())
        if _MAC.fullmatch(digits):
            return ":".join(re.findall("..", digits))
        return mac or self.instance


def _place(month: str, instances: dict[str, _Instance], forced: int | None) -> Iterator[_Placed]:
    def lengths(start: int, stop: int) -> dict[str, int]:
        if forced:
            return dict.fromkeys(instances, forced)
        around = start - _MARGIN_SECONDS, stop + _MARGIN_SECONDS
        return infer_lengths({n: r for n, i in instances.items() if (r := i.between(*around))})

    def first_stamps(midnight: int) -> dict[str, int]:
        # Both months judge by the same lines here, so exactly one of them takes each early stamp.
        return {
            name: next(
                stamp
                for stamp in range(midnight - TOLERANCE_SECONDS, midnight + 1)
                if slot_start(stamp, length) >= midnight
            )
            for name, length in lengths(midnight, midnight).items()
            if midnight in ALL_TIME
        }

    seconds = seconds_of(month)
    starts, stops = first_stamps(seconds.start), first_stamps(seconds.stop)
    for name, length in sorted(lengths(seconds.start, seconds.stop).items()):
        instance = instances[name]
        readings = instance.between(starts.get(name, seconds.start), stops.get(name, seconds.stop))
        if readings:
            first, last = seconds.start, seconds.stop - length
            slots = [min(max(slot_start(r.stamp, length), first), last) for r in readings]
            conflicts = sum(reading.counter in instance.conflicts for reading in readings)
            yield _Placed(name, length, readings, slots, conflicts)


def _month_usage(contract: str, kind: str, month: str, placed: list[_Placed]) -> MonthUsage:
    lengths = {instance.slot_seconds for instance in placed}
    length = max(lengths) if len(lengths) == 1 else min(max(lengths), USUAL_SECONDS)
    totals = _totals(placed, length)
    slots = sorted(totals)
    servers = tuple(
        _server_month(server, list(instances), length)
        for server, instances in groupby(
            sorted(placed, key=attrgetter("server")), attrgetter("server")
        )
    )
    return MonthUsage(
        contract, kind, month, length, tuple(slots), tuple(totals[s] for s in slots), servers
    )


def _totals(placed: list[_Placed], length: int) -> dict[int, Decimal]:
    """Slots of another length count by the seconds that they share with each slot of `length`."""
    session_seconds: defaultdict[int, Decimal] = defaultdict(Decimal)
    for instance in placed:
        for reading, start in zip(instance.readings, instance.slots, strict=True):
            if instance.slot_seconds == length:
                session_seconds[start] += reading.average * length
                continue
            stop = start + instance.slot_seconds
            for slot in range(start - start % length, stop, length):
                shared = min(stop, slot + length) - max(start, slot)
                session_seconds[slot] += reading.average * shared
    return {slot: amount / length for slot, amount in session_seconds.items()}


def _server_month(server: str, placed: list[_Placed], length: int) -> ServerMonth:
    offsets = Counter(
        reading.stamp - slot
        for instance in placed
        for reading, slot in zip(instance.readings, instance.slots, strict=True)
    )
    return ServerMonth(
        server=server,
        counters={p.instance: RangeSet.of(r.counter for r in p.readings) for p in placed},
        covered=RangeSet.spanning(
            (slot, slot + p.slot_seconds - 1) for p in placed for slot in p.slots
        ),
        peak=max(_totals(placed, length).values()),
        conflicts=sum(instance.conflicts for instance in placed),
        skewed=sum(count for offset, count in offsets.items() if abs(offset) > TOLERANCE_SECONDS),
        skew=max(sorted(offsets), key=abs),
    )
