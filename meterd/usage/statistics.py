"""The second stage of the figures: months of slot totals become the figures that are billed."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from itertools import groupby, pairwise
from operator import attrgetter

from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.usage.aggregate import MonthUsage, ServerMonth
from meterd.usage.calendar import seconds_of

_CENT = Decimal("0.01")


@dataclass(frozen=True)
class ServerFigures:
    """One server's figures for a month, or for a whole report. See ServerMonth for the fields."""

    server: str
    instances: frozenset[str]
    lines: int
    peak: Decimal
    missing: int
    conflicts: int
    skewed: int
    skew: int
    covered: RangeSet
    silent: RangeSet
    """The seconds between its first slot and its last for which it has no line."""


@dataclass(frozen=True)
class MonthFigures:
    """One month's figures. Values are rounded to two decimals, halves up."""

    usage: MonthUsage
    peak: Decimal
    peak_slot: int
    mean: Decimal
    p95: Decimal
    limit: int | None
    seconds_over_limit: int
    silent: RangeSet
    """The seconds of this month, between the report's first slot and its last, with no line."""
    servers: tuple[ServerFigures, ...]

    @property
    def month(self) -> str:
        return self.usage.month

    @property
    def slots(self) -> int:
        return len(self.usage.slots)

    @property
    def missing(self) -> int:
        return sum(server.missing for server in self.servers)

    @property
    def conflicts(self) -> int:
        return sum(server.conflicts for server in self.servers)

    @property
    def skewed(self) -> int:
        return sum(server.skewed for server in self.servers)


@dataclass(frozen=True)
class UsageReport:
    """The figures of one contract and type, for at least one month.

    Replace `months` to show only some of them.
    """

    contract: str
    type: str
    limit: int | None
    months: tuple[MonthFigures, ...]

    @property
    def peak_month(self) -> MonthFigures:
        return max(self.months, key=attrgetter("peak"))

    @property
    def seconds(self) -> range:
        """From the start of the first slot to the end of the last."""
        last = self.months[-1].usage
        return range(self.months[0].usage.slots[0], last.slots[-1] + last.slot_seconds)

    def gaps(self) -> RangeSet:
        """The seconds for which no server has a line."""
        return _holes(server.covered for month in self.months for server in month.servers)

    def servers(self) -> list[ServerFigures]:
        name = attrgetter("server")
        every = sorted((server for month in self.months for server in month.servers), key=name)
        return [_merged(list(months)) for _, months in groupby(every, name)]


def make_reports(months: Iterable[MonthUsage], *, limit: int | None = None) -> list[UsageReport]:
    """Give every month of a contract, as a hole or a silence may end in a later one.

    `limit` is on sessions, and does not apply to push devices.
    """
    series = attrgetter("contract", "type")
    ordered = sorted(months, key=attrgetter("contract", "type", "month"))
    return [
        _report(list(group), limit if kind == SESSIONS else None)
        for (_, kind), group in groupby(ordered, series)
    ]


def _report(months: list[MonthUsage], limit: int | None) -> UsageReport:
    counters: defaultdict[str, list[RangeSet]] = defaultdict(list)
    covered: defaultdict[str, list[RangeSet]] = defaultdict(list)
    for usage in months:
        for server in usage.servers:
            covered[server.server].append(server.covered)
            for instance, numbers in server.counters.items():
                counters[instance].append(numbers)
    missing_after = {
        instance: {low - 1: high - low + 1 for low, high in _holes(numbers).ranges}
        for instance, numbers in counters.items()
    }
    silences = {server: _holes(seconds) for server, seconds in covered.items()}
    gaps = _holes(seconds for server in covered.values() for seconds in server)
    figures = []
    for usage in months:
        seconds = seconds_of(usage.month)
        whole = RangeSet(((seconds[0], seconds[-1]),))
        servers = [_server(s, missing_after, silences[s.server] & whole) for s in usage.servers]
        figures.append(_month(usage, limit, gaps & whole, tuple(servers)))
    return UsageReport(months[0].contract, months[0].type, limit, tuple(figures))


def _month(
    usage: MonthUsage, limit: int | None, silent: RangeSet, servers: tuple[ServerFigures, ...]
) -> MonthFigures:
    ranked = sorted(usage.totals)
    count = len(ranked)
    slots_over = 0 if limit is None else count - bisect_right(ranked, limit)
    return MonthFigures(
        usage=usage,
        peak=_rounded(ranked[-1]),
        peak_slot=usage.slots[usage.totals.index(ranked[-1])],
        mean=_rounded(sum(ranked, Decimal()) / count),
        p95=_rounded(ranked[(95 * count + 99) // 100 - 1]),
        limit=limit,
        seconds_over_limit=slots_over * usage.slot_seconds,
        silent=silent,
        servers=servers,
    )


def _server(
    server: ServerMonth, missing_after: Mapping[str, Mapping[int, int]], silent: RangeSet
) -> ServerFigures:
    return ServerFigures(
        server=server.server,
        instances=frozenset(server.counters),
        lines=sum(map(len, server.counters.values())),
        peak=_rounded(server.peak),
        missing=sum(
            missing_after[instance].get(last, 0)
            for instance, numbers in server.counters.items()
            for _, last in numbers.ranges
        ),
        conflicts=server.conflicts,
        skewed=server.skewed,
        skew=server.skew,
        covered=server.covered,
        silent=silent,
    )


def _merged(months: Sequence[ServerFigures]) -> ServerFigures:
    covered = _union(month.covered for month in months)
    return ServerFigures(
        server=months[0].server,
        instances=frozenset(name for month in months for name in month.instances),
        lines=sum(month.lines for month in months),
        peak=max(month.peak for month in months),
        missing=sum(month.missing for month in months),
        conflicts=sum(month.conflicts for month in months),
        skewed=sum(month.skewed for month in months),
        skew=max((month.skew for month in months), key=abs),
        covered=covered,
        silent=_holes([covered]),
    )


def _union(sets: Iterable[RangeSet]) -> RangeSet:
    return RangeSet.spanning(pair for numbers in sets for pair in numbers.ranges)


def _holes(sets: Iterable[RangeSet]) -> RangeSet:
    """What none of the sets has, between their lowest member and their highest."""
    pairs = pairwise(_union(sets).ranges)
    return RangeSet(tuple((before[1] + 1, after[0] - 1) for before, after in pairs))


def _rounded(value: Decimal) -> Decimal:
    return value.quantize(_CENT, ROUND_HALF_UP)
