"""The first stage of the figures: lines become the cluster's total for each slot of a month.

`add_up` keeps one line for each counter of each instance, infers the length of the instance's
slots, puts each line in its slot, and sums the instances.

A month depends only on the lines stamped in `stamps_needed(month)` and on lines that conflict with
those. So a store can work out one month at a time, and keep it (`dump_months`) until such a line
arrives.
"""

import json
import re
from array import array
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import groupby, pairwise
from math import gcd
from operator import attrgetter
from statistics import median_high
from sys import intern
from typing import Any, NamedTuple

from meterd.formats.line import Line
from meterd.formats.rangeset import RangeSet
from meterd.usage.calendar import ALL_TIME, month_of, seconds_of

USUAL_SECONDS = 600
TOLERANCE_SECONDS = 60
LENGTHS = tuple(length for length in range(1, 3601) if 3600 % length == 0)
_MARGIN_SECONDS = 3600
_MAC = re.compile(r"[0-9A-F]{12}")

# Of a stored month. Raise it also when the rules for adding up change, so that every stored month
# is worked out again.
VERSION = 1


class SlotValue(NamedTuple):
    """The fields of a line that the figures need."""

    counter: int
    stamp: int
    average: Decimal
    mac: str


@dataclass(frozen=True)
class ServerMonth:
    """One server's part of a month.

    `server` is the MAC address in one spelling, or the instance id where there is none.
    """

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
    """One month's totals for a contract and type.

    `slots` are the starts of the slots reported, in order, and `totals` their values.
    """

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
    """The one or two months that a new line may change.

    A line that conflicts with others may change their months too.
    """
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
            instance.deduplicate()
            for month in instance.months():
                by_month[month][name] = instance
        for month, present in sorted(by_month.items()):
            if only in (None, month) and (placed := list(_place(month, present, slot_seconds))):
                found.append(_month_usage(contract, kind, month, placed))
    return found


@lru_cache(maxsize=1 << 16)
def _interned(average: Decimal) -> Decimal:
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
        self._averages.append(_interned(line.average))
        self._macs.append(intern(line.mac))

    def deduplicate(self) -> None:
        """Keeps the highest line for each counter, and sorts by stamp."""
        kept = []
        for counter, group in groupby(sorted(self._slice(0, None)), attrgetter("counter")):
            same_counter = list(group)
            if same_counter[0] != same_counter[-1]:
                self.conflicts.add(counter)
            kept.append(max(same_counter, key=attrgetter("average")))
        kept.sort(key=attrgetter("stamp"))
        self._counters = array("q", [value.counter for value in kept])
        self._stamps = array("q", [value.stamp for value in kept])
        self._averages = [value.average for value in kept]
        self._macs = [value.mac for value in kept]

    def months(self) -> set[str]:
        hours = {stamp - stamp % _MARGIN_SECONDS for stamp in self._stamps}
        return {month for hour in hours for month in months_touched(hour)}

    def between(self, start: int, stop: int) -> list[SlotValue]:
        return self._slice(bisect_left(self._stamps, start), bisect_left(self._stamps, stop))

    def _slice(self, start: int, stop: int | None) -> list[SlotValue]:
        columns = self._counters, self._stamps, self._averages, self._macs
        return list(map(SlotValue, *(column[start:stop] for column in columns)))


@dataclass(frozen=True)
class _InstanceMonth:
    """An instance's lines in one month, and the start of the slot of each."""

    instance: str
    slot_seconds: int
    values: list[SlotValue]
    slots: list[int]
    conflicts: int

    @property
    def server(self) -> str:
        mac = self.values[0].mac.strip()
        digits = re.sub("[-:. ]", "", mac.upper())
        if _MAC.fullmatch(digits):
            return ":".join(re.findall("..", digits))
        return mac or self.instance


def _place(
    month: str, instances: dict[str, _Instance], forced: int | None
) -> Iterator[_InstanceMonth]:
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
        values = instance.between(starts.get(name, seconds.start), stops.get(name, seconds.stop))
        if values:
            first, last = seconds.start, seconds.stop - length
            slots = [min(max(slot_start(r.stamp, length), first), last) for r in values]
            conflicts = sum(value.counter in instance.conflicts for value in values)
            yield _InstanceMonth(name, length, values, slots, conflicts)


def _month_usage(contract: str, kind: str, month: str, placed: list[_InstanceMonth]) -> MonthUsage:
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


def _totals(placed: list[_InstanceMonth], length: int) -> dict[int, Decimal]:
    """Slots of another length count by the seconds that they share with each slot of `length`."""
    session_seconds: defaultdict[int, Decimal] = defaultdict(Decimal)
    for instance in placed:
        for value, start in zip(instance.values, instance.slots, strict=True):
            if instance.slot_seconds == length:
                session_seconds[start] += value.average * length
                continue
            stop = start + instance.slot_seconds
            for slot in range(start - start % length, stop, length):
                shared = min(stop, slot + length) - max(start, slot)
                session_seconds[slot] += value.average * shared
    return {slot: amount / length for slot, amount in session_seconds.items()}


def _server_month(server: str, placed: list[_InstanceMonth], length: int) -> ServerMonth:
    offsets = Counter(
        value.stamp - slot
        for instance in placed
        for value, slot in zip(instance.values, instance.slots, strict=True)
    )
    return ServerMonth(
        server=server,
        counters={p.instance: RangeSet.of(r.counter for r in p.values) for p in placed},
        covered=RangeSet.spanning(
            (slot, slot + p.slot_seconds - 1) for p in placed for slot in p.slots
        ),
        peak=max(_totals(placed, length).values()),
        conflicts=sum(instance.conflicts for instance in placed),
        skewed=sum(count for offset, count in offsets.items() if abs(offset) > TOLERANCE_SECONDS),
        skew=max(sorted(offsets), key=abs),
    )


def slot_start(stamp: int, length: int) -> int:
    """A stamp a little before a slot belongs to it. In short slots, the nearest start wins."""
    early = stamp + min(TOLERANCE_SECONDS, (length - 1) // 2)
    return early - early % length


def infer_lengths(instances: Mapping[str, Sequence[SlotValue]]) -> dict[str, int]:
    """The slot length of each instance, in seconds.

    A line does not state its slot's length. Other products always use 10 minutes, with stamps that
    may be skewed. meterd uses any length that divides an hour, and stamps the exact start. So 10
    minutes is assumed until the steps, the seconds from one counter to the next, show something
    else. An instance that wrote too little to tell follows the one that is nearest in time.
    """
    own = {name: _own_length(values) for name, values in instances.items()}
    stamps: defaultdict[int, list[int]] = defaultdict(list)
    if None in own.values():
        for name, length in own.items():
            if length:
                stamps[length] += (value.stamp for value in instances[name])
        for known in stamps.values():
            known.sort()
    return {name: own[name] or _nearest_length(instances[name], stamps) for name in instances}


def _grid(values: Sequence[SlotValue]) -> int:
    """The longest slot whose starts all these stamps could be."""
    return gcd(3600, *(value.stamp for value in values))


def _own_length(values: Sequence[SlotValue]) -> int | None:
    # A second line for one slot makes no step, and an unseen slot makes a long one.
    steps = [
        (after.stamp - before.stamp) / (after.counter - before.counter)
        for before, after in pairwise(sorted(values))
        if after.stamp > before.stamp
    ]
    if not steps:
        return None
    grid = _grid(values)
    exact = steps.count(grid)
    if grid >= TOLERANCE_SECONDS and exact >= 3 and 2 * exact > len(steps):
        return grid
    if 3 * sum(abs(step - USUAL_SECONDS) <= 2 * TOLERANCE_SECONDS for step in steps) >= len(steps):
        return USUAL_SECONDS
    # One skewed stamp can fake a step of some minutes.
    if grid < USUAL_SECONDS and exact >= (1 if grid < TOLERANCE_SECONDS else 2):
        return grid
    if len(steps) >= 3 and (typical := median_high(steps)) < USUAL_SECONDS:
        return min(LENGTHS, key=lambda length: abs(length - typical))
    return None


def _nearest_length(values: Sequence[SlotValue], stamps: Mapping[int, Sequence[int]]) -> int:
    grid, stamp = _grid(values), min(value.stamp for value in values)

    def distance(length: int) -> tuple[int, int]:
        at = bisect_left(stamps[length], stamp)
        nearby = stamps[length][max(at - 1, 0) : at + 1]
        # Every instance that runs at this time is as near as any other.
        seconds = min(abs(stamp - other) for other in nearby)
        return max(seconds, USUAL_SECONDS), abs(length - USUAL_SECONDS)

    possible = [length for length in stamps if length == USUAL_SECONDS or grid % length == 0]
    return min(possible, key=distance, default=USUAL_SECONDS)


def dump_months(months: list[MonthUsage]) -> str:
    """The months as text, which a store can keep instead of adding them up again."""
    return json.dumps(
        {"version": VERSION, "months": months}, default=_to_json, separators=(",", ":")
    )


def load_months(text: str) -> list[MonthUsage] | None:
    """None if another version wrote the text, or it is damaged. Add the lines up again then."""
    try:
        document = json.loads(text)
        return (
            list(map(_load_month, document["months"])) if document["version"] == VERSION else None
        )
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
        return None


def _to_json(value: MonthUsage | ServerMonth | RangeSet | Decimal) -> object:
    if isinstance(value, Decimal):
        return str(value)
    return value.ranges if isinstance(value, RangeSet) else vars(value)


def _load_month(fields: dict[str, Any]) -> MonthUsage:
    fields["slots"] = tuple(fields["slots"])
    fields["totals"] = tuple(map(Decimal, fields["totals"]))
    fields["servers"] = tuple(map(_load_server, fields["servers"]))
    return MonthUsage(**fields)


def _load_server(fields: dict[str, Any]) -> ServerMonth:
    fields["counters"] = {k: RangeSet.spanning(v) for k, v in fields["counters"].items()}
    fields["covered"] = RangeSet.spanning(fields["covered"])
    fields["peak"] = Decimal(fields["peak"])
    return ServerMonth(**fields)
