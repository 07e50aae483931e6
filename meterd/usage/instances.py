"""Sorts lines and records by instance, and matches each line with its record.

`collect` keeps one line for each counter. `Instance.select` then takes what a stretch of time
needs, and sets aside what is voided.

A record is believed only where it fits the line: the line's counter is among the record's, and its
stamp starts a slot that the record says was seen. If two records say different things about one
line, or its counter was signed twice, none is believed. That happens when a machine is cloned with
its memory, so that one instance runs twice. Such a line counts as it stands, like one that never
had a record, and the doubt is kept for a warning.
"""

import re
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from sys import intern
from typing import NamedTuple

from meterd.formats.coverage import LineOrRecord, Record
from meterd.formats.line import SESSIONS, Line
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Void
from meterd.usage.slots import HOUR, SlotValue

# How far outside a stretch of time its sums look: for lines, and for the fingerprints in records.
LINE_MARGIN_SECONDS = HOUR
MARGIN_SECONDS = 3 * HOUR

RECORD_MISSING = "record_missing"
RECORD_CONTRADICTED = "record_contradicted"

_MAC = re.compile(r"[0-9A-F]{12}")
_STAMP = attrgetter("stamp")


class Match(NamedTuple):
    """A line, its record, and the milliseconds that it bills."""

    value: SlotValue
    record: Record
    seen: RangeSet


@dataclass
class Selection:
    """One instance's lines and records in and around a stretch of time, in order of time."""

    instance: str
    conflicts: set[int]
    has_records: bool = False
    """Voided ones too."""
    records: list[Record] = field(default_factory=list)
    matched: list[Match] = field(default_factory=list)
    bare: list[SlotValue] = field(default_factory=list)
    """The lines with no record that can be believed."""
    contradicted: set[int] = field(default_factory=set)
    voided: list[tuple[SlotValue, str]] = field(default_factory=list)
    """Each with its site."""
    voided_records: list[Record] = field(default_factory=list)

    def values(self) -> list[SlotValue]:
        """All the lines that are not voided."""
        if not self.matched:
            return self.bare
        return sorted([*self.bare, *(match.value for match in self.matched)], key=_STAMP)


class Instance:
    """One instance's records and lines. The lines are kept as columns, as there may be millions."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._counters, self._stamps = array("q"), array("q")
        self._averages: list[Decimal] = []
        self._macs: list[str] = []
        self._conflicts: set[int] = set()
        self._records: list[Record] = []

    def add(self, item: LineOrRecord) -> None:
        if isinstance(item, Line):
            self._counters.append(item.counter)
            self._stamps.append(item.stamp)
            self._averages.append(_interned(item.average))
            self._macs.append(intern(item.mac))
        else:
            self._records.append(item)

    def deduplicate(self) -> None:
        """Keeps the highest line for each counter, and sorts by stamp."""
        kept = []
        for counter, group in groupby(sorted(self._slice(0, None)), attrgetter("counter")):
            same_counter = list(group)
            if same_counter[0] != same_counter[-1]:
                self._conflicts.add(counter)
            kept.append(max(same_counter, key=attrgetter("average")))
        kept.sort(key=_STAMP)
        self._counters = array("q", [value.counter for value in kept])
        self._stamps = array("q", [value.stamp for value in kept])
        self._averages = [value.average for value in kept]
        self._macs = [value.mac for value in kept]
        distinct = {record.content: record for record in self._records}
        self._records = sorted(distinct.values(), key=attrgetter("stamp", "counter", "content"))

    def hours(self) -> set[int]:
        """The start of each hour in which it has a line, or that a record reaches."""
        found = {stamp - stamp % HOUR for stamp in self._stamps}
        for said in (record.coverage for record in self._records):
            found.update(range(said.start - said.start % HOUR, said.end, HOUR))
        return found

    def select(self, seconds: range, voids: Sequence[Void]) -> Selection | None:
        """None if it has nothing in or around `seconds`."""
        low, high = seconds.start - LINE_MARGIN_SECONDS, seconds.stop + LINE_MARGIN_SECONDS
        values = self._slice(bisect_left(self._stamps, low), bisect_left(self._stamps, high))
        low, high = seconds.start - MARGIN_SECONDS, seconds.stop + MARGIN_SECONDS
        records = [r for r in self._records if r.coverage.start < high and r.coverage.end > low]
        if not (values or records):
            return None
        found = Selection(self.name, self._conflicts, has_records=bool(records))
        if not (records or voids):
            found.bare = values
            return found
        for record in records:
            period = range(record.coverage.start, record.coverage.end)
            is_voided = self._is_voided(voids, record.coverage.site, period)
            (found.voided_records if is_voided else found.records).append(record)
        claims = _claims(values, records)
        for value in values:
            claimed = claims.get(value.counter, [])
            if voids:
                named = (claimed or records)[-1:]
                site = named[0].coverage.site if named else server_name(value.mac, self.name)
                if self._is_voided(voids, site, range(value.stamp, value.stamp + 1)):
                    found.voided.append((value, site))
                    continue
                claimed = [record for record in claimed if record not in found.voided_records]
            if value.counter not in self._conflicts and (match := _match(value, claimed)):
                found.matched.append(match)
            else:
                found.bare.append(value)
                if claimed:
                    found.contradicted.add(value.counter)
        return found

    def _is_voided(self, voids: Sequence[Void], site: str, seconds: range) -> bool:
        return any(v.applies_to(site, self.name) and v.within(seconds) == seconds for v in voids)

    def _slice(self, start: int, stop: int | None) -> list[SlotValue]:
        columns = self._counters, self._stamps, self._averages, self._macs
        return list(map(SlotValue, *(column[start:stop] for column in columns)))


def collect(items: Iterable[LineOrRecord]) -> dict[tuple[str, str], list[Instance]]:
    """The instances of each contract and type, in order. Records go with the type for sessions."""
    found: dict[tuple[str, str, str], Instance] = {}
    for item in items:
        key = item.contract, item.type if isinstance(item, Line) else SESSIONS, item.instance
        if key not in found:
            found[key] = Instance(item.instance)
        found[key].add(item)
    series = defaultdict(list)
    for (contract, kind, _), instance in sorted(found.items()):
        instance.deduplicate()
        series[contract, kind].append(instance)
    return series


@lru_cache(maxsize=4096)
def server_name(mac: str, instance: str) -> str:
    """A MAC address in one spelling, or the instance id where there is none."""
    digits = re.sub("[-:. ]", "", mac.upper())
    if _MAC.fullmatch(digits):
        return ":".join(re.findall("..", digits))
    return mac.strip() or instance


@lru_cache(maxsize=1 << 16)
def _interned(average: Decimal) -> Decimal:
    return average


def _claims(values: list[SlotValue], records: list[Record]) -> dict[int, list[Record]]:
    """For each line's counter, the records of the line's time that list it."""
    claims = defaultdict(list)
    for record in records:
        coverage = record.coverage
        low, high = (bisect_left(values, at, key=_STAMP) for at in (coverage.start, coverage.end))
        listed = set(coverage.lines) if low < high else ()
        for value in values[low:high]:
            if value.counter in listed:
                claims[value.counter].append(record)
    return claims


def _match(value: SlotValue, records: Sequence[Record]) -> Match | None:
    if not records or value.stamp % records[0].coverage.slot_seconds:
        return None
    if len(records) > 1 and not _agree(value, records):
        return None
    seen = records[0].coverage.seen_in(value.stamp)
    return Match(value, records[0], seen) if seen else None


def _agree(value: SlotValue, records: Sequence[Record]) -> bool:
    """Whether they say the same about a line. A later one may know more of its fingerprints."""
    every, slot = [record.coverage for record in records], value.stamp
    accounts = {
        (c.site, c.slot_seconds, c.source, c.seen_in(slot), c.remainders.get(value.counter))
        for c in every
    }
    cells = [set(c.fingerprints[slot]) for c in every if slot in c.fingerprints]
    return len(accounts) == 1 and (not cells or bool(set.intersection(*cells)))
