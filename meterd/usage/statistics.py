"""The second stage of the figures: months of slot totals become the figures that are billed."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import Decimal
from itertools import groupby, pairwise
from operator import attrgetter

from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import MonthTerms
from meterd.formats.warning import Shares, UsageWarning
from meterd.usage.aggregate import rounded
from meterd.usage.calendar import plain_terms, zone_named
from meterd.usage.sums import MonthUsage, ServerMonth, between, holes, union
from meterd.usage.warnings import shares_of, warnings_of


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
    site: str = ""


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
    terms: MonthTerms | None = None
    warnings: tuple[UsageWarning, ...] = ()
    shares: Shares = field(default_factory=Shares)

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
    def warnings(self) -> list[UsageWarning]:
        return [warning for month in self.months for warning in month.warnings]

    @property
    def shares(self) -> dict[str, Shares]:
        """By month."""
        return {month.month: month.shares for month in self.months}

    @property
    def timezone(self) -> str:
        """The name of the zone in which to show its times: that of its last month."""
        terms = self.months[-1].terms
        return terms.timezone if terms else "UTC"

    @property
    def zone(self) -> tzinfo:
        return zone_named(self.timezone)

    @property
    def seconds(self) -> range:
        """From the start of the first slot to the end of the last."""
        last = self.months[-1].usage
        return range(self.months[0].usage.slots[0], last.slots[-1] + last.slot_seconds)

    def gaps(self) -> RangeSet:
        """The seconds for which no server has a line."""
        return holes(union(server.covered for month in self.months for server in month.servers))

    def servers(self) -> list[ServerFigures]:
        name = attrgetter("site")
        every = sorted((server for month in self.months for server in month.servers), key=name)
        return [_merged(list(months)) for _, months in groupby(every, name)]


def make_reports(
    months: Iterable[MonthUsage],
    *,
    limit: int | None = None,
    terms: Mapping[str, MonthTerms] | Callable[[str], MonthTerms] | None = None,
) -> list[UsageReport]:
    """Give every month of a contract, as a hole or a silence may end in a later one.

    `terms` gives each month's terms by its name. Without it, months are in UTC and have `limit`.
    A limit is on sessions, and does not apply to push devices. Months with no slots are left out.
    """

    def terms_of(month: str) -> MonthTerms:
        if terms is None:
            return plain_terms(month, limit=limit)
        return terms(month) if callable(terms) else terms[month]

    ordered = sorted(months, key=attrgetter("contract", "type", "month"))
    reports = []
    for (contract, kind), group in groupby(ordered, attrgetter("contract", "type")):
        if figures := _figures(list(group), terms_of):
            reports.append(UsageReport(contract, kind, figures[-1].limit, figures))
    return reports


def month_figures(usage: MonthUsage, terms: MonthTerms) -> MonthFigures | None:
    """The figures of one month by itself, or None if it has no slots."""
    return next(iter(_figures([usage], lambda month: terms)), None)


def _figures(
    months: list[MonthUsage], terms_of: Callable[[str], MonthTerms]
) -> tuple[MonthFigures, ...]:
    counters: defaultdict[str, list[RangeSet]] = defaultdict(list)
    covered: defaultdict[str, list[RangeSet]] = defaultdict(list)
    for usage in months:
        for server in usage.servers:
            covered[server.site].append(server.covered)
        for instance, numbers in usage.counters.items():
            counters[instance].append(numbers)
    missing_after = {
        instance: {low - 1: high - low + 1 for low, high in holes(union(numbers)).ranges}
        for instance, numbers in counters.items()
    }
    silences = {site: holes(union(seconds)) for site, seconds in covered.items()}
    gaps = holes(union(seconds for site in covered.values() for seconds in site))
    figures = []
    for usage in (usage for usage in months if usage.slots):
        terms = terms_of(usage.month)
        whole = between(terms.start, terms.end)
        servers = [_server(s, missing_after, silences[s.site] & whole) for s in usage.servers]
        figures.append(_month(usage, terms, gaps & whole, tuple(servers)))
    return tuple(figures)


def _month(
    usage: MonthUsage, terms: MonthTerms, silent: RangeSet, servers: tuple[ServerFigures, ...]
) -> MonthFigures:
    ranked = sorted(usage.totals)
    count, is_limited = len(ranked), usage.type == SESSIONS
    return MonthFigures(
        usage=usage,
        peak=rounded(ranked[-1]),
        peak_slot=usage.slots[usage.totals.index(ranked[-1])],
        mean=rounded(sum(ranked, Decimal()) / count),
        p95=rounded(ranked[(95 * count + 99) // 100 - 1]),
        limit=terms.limit if is_limited else None,
        seconds_over_limit=_slots_over_limit(usage, terms) * usage.slot_seconds * is_limited,
        silent=silent,
        servers=servers,
        terms=terms,
        warnings=warnings_of(usage, terms),
        shares=shares_of(usage),
    )


def _slots_over_limit(usage: MonthUsage, terms: MonthTerms) -> int:
    """Each slot is held to the limit that applies at its start."""
    cuts = [0, *(bisect_left(usage.slots, step.since) for step in terms.steps[1:]), None]
    return sum(
        sum(total > step.limit for total in usage.totals[first:after])
        for step, (first, after) in zip(terms.steps, pairwise(cuts), strict=True)
        if step.limit is not None
    )


def _server(
    server: ServerMonth, missing_after: Mapping[str, Mapping[int, int]], silent: RangeSet
) -> ServerFigures:
    return ServerFigures(
        server=server.server,
        instances=frozenset(server.counters),
        lines=sum(map(len, server.counters.values())),
        peak=rounded(server.peak),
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
        site=server.site,
    )


def _merged(months: Sequence[ServerFigures]) -> ServerFigures:
    covered = union(month.covered for month in months)
    return ServerFigures(
        server=months[-1].server,
        instances=frozenset(name for month in months for name in month.instances),
        lines=sum(month.lines for month in months),
        peak=max(month.peak for month in months),
        missing=sum(month.missing for month in months),
        conflicts=sum(month.conflicts for month in months),
        skewed=sum(month.skewed for month in months),
        skew=max((month.skew for month in months), key=abs),
        covered=covered,
        silent=holes(covered),
        site=months[0].site,
    )
