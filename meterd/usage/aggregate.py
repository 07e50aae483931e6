"""The first stage of the figures: lines and records become the cluster's total for each slot.

`instances` matches the lines with their records, `parts` puts them in slots, and `overlap` takes
out what was seen twice. This file sums the rest, and notes how well each site saw its broker.

Parts with records are summed exactly, and only the total is rounded. So a restart's two parts give
what one line would have said, and rounding does not pile up over the servers of a cluster.

A month depends only on the lines and records in `stamps_needed`, and on lines that conflict with
those. So a store can work out one month at a time, and keep it until such a line arrives.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, tzinfo
from decimal import ROUND_HALF_UP, Decimal
from itertools import chain, groupby
from operator import attrgetter

from meterd.formats.coverage import LineOrRecord, Quality
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import MonthTerms, Void
from meterd.usage.calendar import month_of, seconds_of
from meterd.usage.instances import (
    LINE_MARGIN_SECONDS,
    MARGIN_SECONDS,
    RECORD_CONTRADICTED,
    RECORD_MISSING,
    Instance,
    Selection,
    collect,
    server_name,
)
from meterd.usage.overlap import Found, resolve
from meterd.usage.parts import Part, Run, place
from meterd.usage.slots import (
    LENGTHS,
    TOLERANCE_SECONDS,
    USUAL_SECONDS,
    SlotValue,
    infer_lengths,
    next_start,
    slot_start,
)
from meterd.usage.sums import (
    VERSION,
    Finding,
    MonthUsage,
    ServerMonth,
    SiteMonth,
    State,
    between,
    dump_months,
    joined_sites,
    load_months,
    union,
)

__all__ = [
    "LENGTHS",
    "MARGIN_SECONDS",
    "TOLERANCE_SECONDS",
    "USUAL_SECONDS",
    "VERSION",
    "MonthUsage",
    "ServerMonth",
    "SiteMonth",
    "SlotValue",
    "add_up",
    "add_up_month",
    "dump_months",
    "infer_lengths",
    "load_months",
    "months_touched",
    "slot_start",
    "stamps_needed",
]

LINES_MISSING = "lines_missing"

_CENT = Decimal("0.01")


def stamps_needed(month: str | range) -> range:
    """For a UTC month, or any seconds. A record is needed if any of its time lies in these."""
    seconds = seconds_of(month) if isinstance(month, str) else month
    return range(seconds.start - MARGIN_SECONDS, seconds.stop + MARGIN_SECONDS)


def months_touched(stamp: int, zone: tzinfo = UTC) -> set[str]:
    """The one or two months that a new line may change.

    A line that conflicts with others may change their months too.
    """
    return {month_of(stamp + way * LINE_MARGIN_SECONDS, zone) for way in (-1, 1)}


def add_up(
    lines: Iterable[LineOrRecord],
    *,
    only: str | None = None,
    slot_seconds: int | None = None,
    zone: tzinfo = UTC,
    voids: Sequence[Void] = (),
) -> list[MonthUsage]:
    """One entry for each contract, type and month with lines or blind time, in that order.

    Lines and records may come in any order, and repeats do no harm. `only` names the one month
    wanted. `slot_seconds` overrides the length that would be inferred for lines without records.
    """
    found = []
    for series, instances in collect(lines).items():
        hours = set().union(*(instance.hours() for instance in instances))
        months = {month for hour in hours for month in months_touched(hour, zone)}
        for month in sorted(months if only is None else months & {only}):
            stretch = Stretch(instances, seconds_of(month, zone), voids, slot_seconds)
            if (usage := stretch.sums(*series, month)) and (usage.sites or usage.is_blind):
                found.append(usage)
    return found


def add_up_month(
    items: Iterable[LineOrRecord], terms: MonthTerms, voids: Sequence[Void] = ()
) -> list[MonthUsage]:
    """One entry for each contract and type of which the month has anything, if only blind time."""
    return [
        usage
        for series, instances in collect(items).items()
        if (usage := Stretch(instances, terms.seconds, voids).sums(*series, terms.month))
    ]


def voided_time(voids: Sequence[Void], seconds: range) -> dict[Finding, RangeSet]:
    """The time in which a site is not expected to have lines. A key says nothing about that."""
    found: defaultdict[Finding, RangeSet] = defaultdict(RangeSet)
    for void in voids:
        if void.key is None and (period := void.within(seconds)):
            milliseconds = between(period.start * 1000, period.stop * 1000)
            found[Finding(State.VOIDED, void.site or "")] |= milliseconds
    return found


def rounded(value: Decimal) -> Decimal:
    return value.quantize(_CENT, ROUND_HALF_UP)


class Stretch:
    """The lines and records of one contract and type in a stretch of time, such as a month."""

    def __init__(
        self,
        instances: Iterable[Instance],
        seconds: range,
        voids: Sequence[Void],
        forced_length: int | None = None,
    ) -> None:
        self.selections = [found for one in instances if (found := one.select(seconds, voids))]
        self.runs = place(self.selections, seconds, forced_length)
        self._seconds = seconds
        self._voids = voids

    def sums(self, contract: str, kind: str, month: str) -> MonthUsage | None:
        """None if nothing at all was reported."""
        findings = self._findings()
        voided = {
            selection.instance: counters
            for selection in self.selections
            if (counters := RangeSet.of(value.counter for value, _ in self._voided(selection)))
        }
        parts = [part for run in self.runs for part in run.inside()]
        sites = joined_sites(self._sites())
        if not (sites or findings):
            return None
        lengths = {part.run.slot_seconds for part in parts} or {USUAL_SECONDS}
        length = max(lengths) if len(lengths) == 1 else min(max(lengths), USUAL_SECONDS)
        totals = _totals([part for part in parts if part.is_counted], length)
        slots, site = sorted(totals), attrgetter("run.site")
        return MonthUsage(
            *(contract, kind, month, length, tuple(slots), tuple(totals[s] for s in slots)),
            servers=tuple(
                _server_month(list(group), length)
                for _, group in groupby(sorted(parts, key=site), site)
            ),
            start=self._seconds.start,
            end=self._seconds.stop,
            voided=voided,
            sites=sites,
            findings=findings | voided_time(self._voids, self._seconds),
        )

    def _findings(self) -> dict[Finding, RangeSet]:
        found = defaultdict(list)
        overlaps = resolve(self.runs, self._seconds)
        for finding, milliseconds in chain(overlaps, *map(self._sight, self.runs)):
            if milliseconds:
                found[finding].append(milliseconds)
        return {finding: union(found[finding]) for finding in sorted(found)}

    def _sight(self, run: Run) -> Found:
        """How well a run saw its broker."""
        parts, site = run.inside(), run.site
        yield Finding(State.SLOT, site, str(run.slot_seconds)), _slots_of(parts)
        if not run.coverages:
            usual = RECORD_MISSING if run.selection.records else ""
            contradicted = [p for p in parts if p.value.counter in run.selection.contradicted]
            others = [p for p in parts if p.value.counter not in run.selection.contradicted]
            yield Finding(State.UNRECORDED, site, RECORD_CONTRADICTED), _slots_of(contradicted)
            yield Finding(State.UNRECORDED, site, usual), _slots_of(others)
            return
        seen, ours = union(part.seen for part in parts), self._time_of(run)
        yield Finding(State.SEEN, site), seen
        for coverage in run.coverages:
            if coverage.skew is not None and abs(coverage.skew) > TOLERANCE_SECONDS:
                period = between(coverage.start * 1000, coverage.end * 1000)
                yield Finding(State.CLOCK, site, str(coverage.skew)), period & ours
        stated = _periods(run)
        for (quality, cause), milliseconds in stated.items():
            if quality is Quality.APPROXIMATE:
                yield Finding(State.APPROXIMATE, site, cause), milliseconds & seen
            elif quality is Quality.BLIND:
                yield Finding(State.BLIND, site, cause), milliseconds & ours
        claimed = union(ms for (quality, _), ms in stated.items() if quality is not Quality.BLIND)
        if lacking := (claimed & ours) - seen:
            length = run.slot_seconds * 1000
            starts = (value.stamp * 1000 // length * length for value in run.selection.bare)
            lacking -= RangeSet.spanning((start, start + length - 1) for start in starts)
            yield Finding(State.BLIND, site, LINES_MISSING), lacking

    def _time_of(self, run: Run) -> RangeSet:
        """The milliseconds of the run's slots that start in this stretch and are not voided."""
        voids = (void for void in self._voids if void.applies_to(run.site, run.instance))
        voided = (_slots_in(void.within(self._seconds), run.slot_seconds) for void in voids)
        return _slots_in(self._seconds, run.slot_seconds) - union(voided)

    def _voided(self, selection: Selection) -> list[tuple[SlotValue, str]]:
        return [(value, site) for value, site in selection.voided if value.stamp in self._seconds]

    def _sites(self) -> Iterator[SiteMonth]:
        for run in self.runs:
            blind = (ms for (quality, _), ms in _periods(run).items() if quality is Quality.BLIND)
            if reported := _slots_of(run.inside()) | (union(blind) & self._time_of(run)):
                seconds = RangeSet.spanning((a // 1000, b // 1000) for a, b in reported.ranges)
                yield SiteMonth(run.site, (run.server,), seconds, voided=False)
        for selection in self.selections:
            for value, site in self._voided(selection):
                macs = (server_name(value.mac, selection.instance),)
                seconds = between(value.stamp, value.stamp + USUAL_SECONDS)
                yield SiteMonth(site, macs, seconds, voided=True)


def _periods(run: Run) -> dict[tuple[Quality, str], RangeSet]:
    found = defaultdict(list)
    for coverage in run.coverages:
        for period in coverage.periods:
            found[period.quality, period.cause].append((period.start_ms, period.end_ms - 1))
    return {key: RangeSet.spanning(pairs) for key, pairs in found.items()}


def _slots_of(parts: Iterable[Part]) -> RangeSet:
    return RangeSet.spanning(part.slot_ms for part in parts)


def _slots_in(seconds: range, length: int) -> RangeSet:
    """The milliseconds of the slots that start in `seconds`."""
    start, stop = next_start(seconds.start, length), next_start(seconds.stop, length)
    return between(start * 1000, stop * 1000)


def _totals(parts: Iterable[Part], length: int) -> dict[int, Decimal]:
    """A part of another length is shared out over the slots of `length`, by the time it bills."""
    amounts: defaultdict[int, Decimal] = defaultdict(Decimal)
    recorded = set()
    for part in parts:
        start, own = part.slot, part.run.slot_seconds
        if own == length:
            amounts[start] += part.amount
            if part.seen.ranges:
                recorded.add(start)
            continue
        billed = part.seen or RangeSet((part.slot_ms,))
        for slot in range(start - start % length, start + own, length):
            if shared := billed & between(slot * 1000, (slot + length) * 1000):
                amounts[slot] += part.amount * len(shared) / len(billed)
                if part.seen.ranges:
                    recorded.add(slot)
    return {
        slot: rounded(amount / length) if slot in recorded else amount / length
        for slot, amount in amounts.items()
    }


def _server_month(parts: list[Part], length: int) -> ServerMonth:
    offsets = Counter(part.value.stamp - part.slot for part in parts)
    counters = defaultdict(list)
    for part in parts:
        counters[part.run.instance].append(part.value.counter)
    # A part that is not counted still shows what this site saw.
    sums = [[part for part in parts if part.is_counted], *([p] for p in parts if not p.is_counted)]
    return ServerMonth(
        server=min(part.run.server for part in parts),
        counters={instance: RangeSet.of(numbers) for instance, numbers in counters.items()},
        covered=RangeSet.spanning((p.slot, p.slot + p.run.slot_seconds - 1) for p in parts),
        peak=max(total for some in sums for total in _totals(some, length).values()),
        conflicts=sum(part.value.counter in part.run.selection.conflicts for part in parts),
        skewed=sum(count for offset, count in offsets.items() if abs(offset) > TOLERANCE_SECONDS),
        skew=max(sorted(offsets), key=abs),
        site=parts[0].run.site,
    )
