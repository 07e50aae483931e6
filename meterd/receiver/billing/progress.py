"""What a contract's sites have reported, and from that, what a month is still waiting for.

Whether a month is complete shows only in the months around it: a site that has fallen silent is
known from earlier ones, and a hole in its counters from later ones. So a contract's `Progress` is
over all time. It is made again, from the months' summaries, whenever one of them is.

A site is expected from its first report until it is retired. If it reports on a time after that,
it is back in service, and is expected again. A site that has joined is expected from then on, as
its first upload may take a week.

A clock that jumps ahead leaves lines, and a blind period, in months that have not happened yet. So
what a site has reported is cut off at the time when it arrived.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from meterd.base.clock import format_duration
from meterd.base.text import counted
from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Void
from meterd.formats.warning import Kind, UsageWarning
from meterd.receiver.billing.summary import SiteSummary, Summary
from meterd.receiver.billing.words import local_time
from meterd.receiver.store.sites import StreamWithHoles
from meterd.usage.aggregate import LINES_MISSING, USUAL_SECONDS, slot_start
from meterd.usage.calendar import ALL_TIME
from meterd.usage.instances import server_name
from meterd.usage.sums import between, union
from meterd.usage.warnings import NOTHING_REPORTED

_VERSION = 1
# What is stamped further ahead than this comes from a wrong clock, and proves nothing.
_AHEAD_SECONDS = 86400


class Hole(NamedTuple):
    """Lines that a site has written, but that are not here. They belong from `start` to `end`."""

    site: str
    type: str
    lines: int
    start: int
    end: int
    after: int | None
    """The slot of the line before them, if there is one."""


@dataclass(frozen=True)
class Awaited:
    """What one month lacks. It is complete if there are no `reasons`."""

    reasons: tuple[str, ...]
    unreported: tuple[UsageWarning, ...]
    missing: int
    """As in every report: the lines of sessions that are missing after one of this month."""


_NOTHING = Awaited((), (), 0)


@dataclass(frozen=True)
class Progress:
    """The seconds that each site has reported, and the holes in their counters."""

    sites: Mapping[str, RangeSet] = field(default_factory=dict)
    holes: Sequence[Hole] = ()

    def dump(self) -> str:
        sites = {site: seconds.ranges for site, seconds in self.sites.items()}
        return json.dumps({"version": _VERSION, "sites": sites, "holes": self.holes})

    @classmethod
    def load(cls, text: str) -> "Progress":
        fields = json.loads(text)
        sites = {
            name: RangeSet(tuple(map(tuple, pairs))) for name, pairs in fields["sites"].items()
        }
        return cls(sites, list(map(Hole._make, fields["holes"])))

    def reported_until(self, site: str, now: float) -> int:
        ranges = self.sites[site].ranges
        ends = (high + 1 for low, high in reversed(ranges) if low < now + _AHEAD_SECONDS)
        return next(ends, ranges[0][0])

    def is_retired(self, site: str, retired: Mapping[str, int], now: float) -> bool:
        # Its last slot may end after the moment at which it was retired.
        return site in retired and self.reported_until(site, now) <= retired[site] + 3600

    def not_started(self, joined: Mapping[str, int]) -> dict[str, int]:
        """Without the sites that report under another key, as after joining twice."""
        return {site: since for site, since in joined.items() if site not in self.sites}

    def awaited(
        self,
        month: Summary,
        voids: Sequence[Void],
        retired: Mapping[str, int],
        joined: Mapping[str, int],
        now: float,
    ) -> Awaited:
        """While the month is open, a site is not yet late with what follows its last report.

        `joined` has the sites whose key has signed nothing yet.
        """
        if not joined and self._covers(month):
            return _NOTHING
        reasons, unreported = [], []
        is_open, is_heard = now < month.end, month.has_sites
        for site, reported in self.sites.items():
            first, until = reported.ranges[0][0], self.reported_until(site, now)
            was_there = first < month.end or month.end - 1 in _voided(voids, site, None)
            is_heard |= was_there and month.end <= until
            end = until if is_open or self.is_retired(site, retired, now) else month.end
            silent = between(max(first, month.start), min(end, month.end)) - reported
            if silent := silent and _worth_telling(silent, site, until, month, voids):
                unreported.append(_unreported(site, silent, month.timezone))
                if silent.ranges[-1][1] >= until:
                    last = local_time(until, month.timezone)
                    reasons.append(f"Site {site} has reported only up to {last}.")
        for site, since in self.not_started(joined).items():
            silent = between(max(since, month.start), month.end) - _voided(voids, site, None)
            if silent and not is_open and site not in retired:
                unreported.append(_unreported(site, silent, month.timezone))
                when = local_time(since - since % 60, month.timezone)
                reasons.append(f"Site {site} joined at {when}, but has sent nothing yet.")
        if not (is_heard or reasons or is_open):
            reasons.append("No site has reported for this month.")
            whole = month.start, month.end, month.end - month.start
            unreported = unreported or [UsageWarning(Kind.UNREPORTED, reasons[0], None, *whole)]
        reasons += _missing_lines(self.holes, month)
        missing = sum(
            hole.lines
            for hole in self.holes
            if hole.type == SESSIONS and hole.after is not None
            if month.start <= hole.after < month.end
        )
        return Awaited(() if is_open else tuple(reasons), tuple(unreported), missing)

    def _covers(self, month: Summary) -> bool:
        """The usual case, in which every site has reported the whole month without a break."""
        latest = (seconds.ranges[-1] for seconds in self.sites.values())
        is_plain = month.has_sites and not (self.holes or month.warnings)
        return is_plain and all(
            low <= month.start and month.end - 1 <= high for low, high in latest
        )


def make_progress(
    summaries: Sequence[SiteSummary],
    streams: Iterable[StreamWithHoles],
    voids: Sequence[Void],
    signers: Callable[[], Mapping[str, str]],
    horizons: Mapping[str, int],
) -> Progress:
    """`signers` gives each instance's key. It is called only for lines that state no MAC."""
    ranges: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)
    macs: defaultdict[str, set[str]] = defaultdict(set)
    for site in summaries:
        if site.reported and not site.voided:
            ranges[site.site] += ((low, high) for low, high in site.reported)
            macs[site.site].update(site.macs)
    for name in horizons.keys() & ranges.keys():
        last = horizons[name]
        known = [(low, min(high, last)) for low, high in ranges[name] if low <= last]
        ranges[name] = known or [(last, last)]
    _join_renamed(ranges, macs, signers)
    sites = {site: _without_restarts(ranges[site]) for site in sorted(ranges)}
    return Progress(sites, [hole for one in streams for hole in _holes(one, summaries, voids)])


def _join_renamed(
    ranges: dict[str, list[tuple[int, int]]],
    macs: Mapping[str, set[str]],
    signers: Callable[[], Mapping[str, str]],
) -> None:
    """Lines without records are named by their MAC, or else by their instance.

    So a site gets a new name when it is upgraded, or one at every start. Nobody should have to
    retire the old name: it is joined to the site with that MAC, or that key, which reported last.
    """
    unnamed = [site for site in ranges if site in macs[site]]
    keys = signers() if any(site.count(":") != 5 for site in unnamed) else {}
    ordered = sorted(ranges, key=lambda site: (max(high for _, high in ranges[site]), site))
    latest = {keys.get(mac, mac): site for site in ordered for mac in macs[site]}
    for site in unnamed:
        if (successor := latest[keys.get(site, site)]) != site:
            ranges[successor] += ranges.pop(site)


def _without_restarts(ranges: Iterable[tuple[int, int]]) -> RangeSet:
    """Closes the short gaps, which are nothing to wait for, so that the ranges stay few."""
    joined = RangeSet.spanning((low, high + USUAL_SECONDS) for low, high in ranges)
    return RangeSet(tuple((low, high - USUAL_SECONDS) for low, high in joined.ranges))


def _holes(
    stream: StreamWithHoles, summaries: Sequence[SiteSummary], voids: Sequence[Void]
) -> Iterator[Hole]:
    site = stream.site or server_name(stream.mac, stream.instance)
    voided, own = _voided(voids, site, stream.signer), [m for m in summaries if m.site == site]
    for before, after, lines in stream.holes:
        known = after if before is None else before
        slot = next((m.slot_seconds for m in own if m.first <= known < m.until), USUAL_SECONDS)
        end, previous = (
            slot_start(after, slot),
            None if before is None else slot_start(before, slot),
        )
        start = end - lines * slot if previous is None else previous + slot
        # A clock that was set back leaves no time between the two lines.
        seconds = between(start, end) or between(end, start + 1)
        if left := (seconds - voided).ranges:
            yield Hole(site, stream.type, lines, left[0][0], left[-1][1] + 1, previous)


def _missing_lines(holes: Sequence[Hole], month: Summary) -> Iterator[str]:
    by_site = defaultdict(list)
    for hole in holes:
        if hole.start < month.end and hole.end > month.start:
            by_site[hole.site].append(hole)
    for site, own in sorted(by_site.items()):
        start, end = min(hole.start for hole in own), max(hole.end for hole in own)
        yield (
            f"Site {site} wrote {counted(sum(hole.lines for hole in own), 'line')} between "
            f"{local_time(start, month.timezone)} and {local_time(end, month.timezone)} "
            "that did not arrive."
        )
    # Lines at the end of an instance leave no hole in its counters, but its records name them.
    lacking = {w.site for w in month.warnings if w.reason == LINES_MISSING and w.site}
    for site in sorted(lacking - by_site.keys()):
        yield f"The coverage records of site {site} name lines that did not arrive."


def _worth_telling(
    silent: RangeSet, site: str, until: int, month: Summary, voids: Sequence[Void]
) -> RangeSet:
    """Without what is voided or has a warning already, and without gaps of one slot or less."""
    told = (w for w in month.warnings if w.site == site and w.reason == NOTHING_REPORTED)
    silent -= union(between(w.start or 0, w.end or 0) for w in told) | _voided(voids, site, None)
    slot = max(USUAL_SECONDS, month.slot_seconds or 0)
    return RangeSet(tuple((a, b) for a, b in silent.ranges if b - a >= slot or b >= until))


def _unreported(site: str, silent: RangeSet, zone: str) -> UsageWarning:
    start, end = silent.ranges[0][0], silent.ranges[-1][1] + 1
    first, last = local_time(start, zone), local_time(end, zone)
    period = f"the time from {first} to {last}"
    if len(silent.ranges) > 1:
        period = f"{format_duration(len(silent))} in all, between {first} and {last}"
    message = f"Site {site} has sent nothing for {period}. Any use in that time is not counted."
    return UsageWarning(Kind.UNREPORTED, message, site, start, end, len(silent))


def _voided(voids: Sequence[Void], site: str, key: str | None) -> RangeSet:
    periods = (v.within(ALL_TIME) for v in voids if v.site in (None, site) and v.key in (None, key))
    return union(between(period.start, period.stop) for period in periods)
