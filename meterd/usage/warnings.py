"""Turns what adding up found into a month's warnings and shares, in a billing clerk's words.

A month in which all was well has no warnings. So a few seconds of blindness around a restart make
none, unless they keep happening. Nor does blindness for which another instance of the same site
has a line, as after a restore. The shares count every blind second, however short.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import pairwise

from meterd.base.text import counted
from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import MonthTerms
from meterd.formats.warning import Kind, Shares, UsageWarning
from meterd.metering.causes import Cause
from meterd.usage.aggregate import LINES_MISSING
from meterd.usage.instances import RECORD_CONTRADICTED, RECORD_MISSING
from meterd.usage.overlap import NOT_COUNTED
from meterd.usage.slots import USUAL_SECONDS, next_start
from meterd.usage.sums import Finding, MonthUsage, State, between, holes, union

NOTHING_REPORTED = "nothing_reported"

# A restart may leave a site blind for one slot, within these bounds, before it earns a warning.
_MIN_RESTART_SECONDS, _MAX_RESTART_SECONDS = 5, 60
# More restarts than this earn one if they also take more than this share of the site's time.
_MAX_RESTARTS, _MAX_RESTART_SHARE = 10, 0.01
_RESTART_CAUSES = {
    *(Cause.METER_STARTING, Cause.METER_STOPPED, Cause.BROKER_STOPPED, Cause.BROKER_UNREACHABLE),
    *(Cause.NO_PROOF, Cause.OTHER, NOTHING_REPORTED),
}
# A meter with one of these is running, and fails to see. Another meter with the same name may well
# be a clone that sees another broker, so it does not make up for this one.
_FAILURE_CAUSES = {
    *(Cause.BROKER_UNREACHABLE, Cause.LOG_UNREADABLE, Cause.LOG_INCOMPLETE, Cause.UNSUPPORTED)
}
# More periods than this, of one site and cause, become one warning.
_MAX_PERIODS = 5

_KINDS = {
    State.BLIND: Kind.BLIND,
    State.APPROXIMATE: Kind.APPROXIMATE,
    State.UNRECORDED: Kind.APPROXIMATE,
    State.OVERLAP: Kind.OVERLAP,
    State.POSSIBLE_OVERLAP: Kind.POSSIBLE_OVERLAP,
    State.CLOCK: Kind.CLOCK,
    State.SLOT: Kind.SLOT_LENGTH,
}
_BECAUSE: Mapping[str, str] = {
    Cause.METER_STARTING: "its meter was starting",
    Cause.METER_STOPPED: "its meter was not running",
    Cause.BROKER_STOPPED: "the broker was not running",
    Cause.BROKER_UNREACHABLE: "the broker did not answer",
    Cause.NO_PROOF: "nothing showed that the broker's information was up to date",
    Cause.LOG_UNREADABLE: "the broker's log could not be read",
    Cause.LOG_GAP: "a part of the broker's log was gone",
    Cause.LOG_INCOMPLETE: "the broker's log left out what is needed for counting",
    Cause.UNSUPPORTED: "the broker is set up in a way that the meter cannot follow",
    Cause.EVENTS_LOST: "messages from the broker were lost",
    Cause.CLOCK_JUMPED: "its clock jumped",
    Cause.INTERMITTENT: "its view of the broker was interrupted many times",
    Cause.NOT_PROBED: "it could not test that the broker's information was up to date",
    Cause.POLLED: "it asks the broker at intervals, and can miss short sessions",
    Cause.OLDER_SESSIONS: "some sessions began before it could see them",
    Cause.REQUESTS_UNSEEN: "it could not see every request, so some sessions may not be counted",
    Cause.PRESTARTED_COUNTED: "it also counts connections that have made no request",
    Cause.LOSS_UNDETECTABLE: "it would not notice if messages from the broker were lost",
}
_SUSPICIONS = {
    "same_machine": "another meter with the same name or network card ran at the same time",
    "same_values": "another meter reported the same counts",
    "handover": "one meter stopped soon after another one started",
}


def warnings_of(usage: MonthUsage, terms: MonthTerms) -> tuple[UsageWarning, ...]:
    """In the order of `Kind`, and then by site and time."""
    found = list(_expired(usage, terms))
    for site in _sites(usage):
        for state, detail, milliseconds in site.doubts(terms):
            found += _warnings(Finding(state, site.name, detail), milliseconds, terms)
    order = list(Kind)
    return tuple(sorted(found, key=lambda w: (order.index(w.kind), w.site or "", w.start or 0)))


def time_warned(usage: MonthUsage, terms: MonthTerms) -> dict[Kind, RangeSet]:
    """The very seconds that the sites' warnings of each kind are about."""
    found: defaultdict[Kind, list[tuple[int, int]]] = defaultdict(list)
    for site in _sites(usage):
        for state, _, milliseconds in site.doubts(terms):
            found[_KINDS[state]] += [(a // 1000, b // 1000) for a, b in milliseconds.ranges]
    return {kind: RangeSet.spanning(pairs) for kind, pairs in found.items()}


def shares_of(usage: MonthUsage) -> Shares:
    """They add up to 100, or are all 0. Any time at all gives a share of at least 0.01."""
    amounts = [0, 0, 0, 0]
    for site in _sites(usage):
        seen, approximate = site.all(State.SEEN), site.all(State.APPROXIMATE)
        blind, unknown = union(site.blind().values()), site.all(State.UNRECORDED) - seen
        for index, milliseconds in enumerate((seen - approximate, approximate, blind, unknown)):
            amounts[index] += len(milliseconds)
    if not (total := sum(amounts)):
        return Shares()
    hundredths = [amount and max((20_000 * amount + total) // (2 * total), 1) for amount in amounts]
    hundredths[amounts.index(max(amounts))] += 10_000 - sum(hundredths)
    return Shares(*(Decimal(share).scaleb(-2) for share in hundredths))


class _Site:
    """All the findings about one site in a month. Every set is of milliseconds."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.states: defaultdict[State, dict[str, RangeSet]] = defaultdict(dict)
        self.voided = RangeSet()
        self.unattended = RangeSet()
        """From its last report until the next one of any site."""

    def all(self, state: State) -> RangeSet:
        return union(self.states[state].values())

    def accounted_for(self) -> RangeSet:
        """With records, that is all the time from its first report to its last."""
        recorded, bare = self.all(State.SEEN) | self.all(State.BLIND), self.all(State.UNRECORDED)
        return recorded | bare | holes(recorded | bare) if recorded else bare

    def blind(self) -> dict[str, RangeSet]:
        """By cause."""
        stated, seen = self.states[State.BLIND], self.all(State.SEEN)
        if not (stated or seen):
            return {}  # Without records, a gap between lines says nothing.
        reported = seen | self.all(State.UNRECORDED)
        gaps = (holes(union([reported, *stated.values()])) | self.unattended) - self.voided
        is_cloned = bool(self.states[State.CLONED])
        own = union(ms for cause, ms in stated.items() if is_cloned or cause in _FAILURE_CAUSES)
        made_up_for = reported - _longer_than(own, _MAX_RESTART_SECONDS)
        found = {cause: ms - made_up_for for cause, ms in stated.items()}
        return {cause: ms for cause, ms in (found | {NOTHING_REPORTED: gaps}).items() if ms}

    def doubts(self, terms: MonthTerms) -> Iterator[tuple[State, str, RangeSet]]:
        blind = self.blind()
        restarts = self._restarts(blind)
        for cause, milliseconds in blind.items():
            yield State.BLIND, cause, milliseconds - restarts
        for state in (State.APPROXIMATE, State.OVERLAP, State.UNRECORDED):
            for detail, milliseconds in self.states[state].items():
                if detail or state is not State.UNRECORDED:
                    yield state, detail, milliseconds
        told = RangeSet()
        for reason, milliseconds in self.states[State.POSSIBLE_OVERLAP].items():
            yield State.POSSIBLE_OVERLAP, reason, milliseconds - told
            told |= milliseconds
        # A clock that drifts is off by another amount at every upload.
        for sign in (-1, 1):
            skews = {s: ms for s, ms in self.states[State.CLOCK].items() if int(s) * sign > 0}
            if skews:
                yield State.CLOCK, max(skews, key=lambda s: abs(int(s))), union(skews.values())
        for length, milliseconds in self.states[State.SLOT].items():
            yield State.SLOT, length, milliseconds & _time_with_slots_below(int(length), terms)

    def _restarts(self, blind: Mapping[str, RangeSet]) -> RangeSet:
        """The blind time that is ordinary."""
        if not blind:
            return RangeSet()
        slot = max(map(int, self.states[State.SLOT]), default=USUAL_SECONDS)
        allowed = min(max(slot, _MIN_RESTART_SECONDS), _MAX_RESTART_SECONDS)
        every = union(blind.values())
        starting = blind.get(Cause.METER_STARTING, RangeSet())
        # However short its slots are, a meter needs some seconds to start.
        serious = _longer_than(every - starting, allowed)
        serious |= _longer_than(every, _MAX_RESTART_SECONDS)
        serious |= union(ms for cause, ms in blind.items() if cause not in _RESTART_CAUSES)
        short = RangeSet(tuple(pair for pair in every.ranges if not _meets(pair, serious)))
        total = len(every) + len(self.all(State.SEEN))
        if len(short.ranges) > _MAX_RESTARTS and len(short) > _MAX_RESTART_SHARE * total:
            return RangeSet()
        return short | (starting - _longer_than(starting, _MAX_RESTART_SECONDS))


def _meets(pair: tuple[int, int], numbers: RangeSet) -> bool:
    return bool(numbers) and bool(RangeSet((pair,)) & numbers)


def _sites(usage: MonthUsage) -> list[_Site]:
    sites: dict[str, _Site] = {}
    for (state, name, detail), milliseconds in usage.findings.items():
        if state is not State.VOIDED:
            sites.setdefault(name, _Site(name)).states[state][detail] = milliseconds
    accounted = {site: site.accounted_for() for site in sites.values()}
    unattended = dict(holes(union(accounted.values())).ranges)
    for site, milliseconds in accounted.items():
        if milliseconds and (end := milliseconds.ranges[-1][1] + 1) in unattended:
            site.unattended = RangeSet(((end, unattended[end]),))
        voided = union(
            usage.findings.get(Finding(State.VOIDED, name), RangeSet()) for name in ("", site.name)
        )
        # A void takes out the slots that start in it, and the last of those ends after it.
        slot = max(map(int, site.states[State.SLOT]), default=USUAL_SECONDS) * 1000
        site.voided = RangeSet.spanning(
            (first, next_start(last + 1, slot) - 1) for first, last in voided.ranges
        )
    return list(sites.values())


def _longer_than(milliseconds: RangeSet, seconds: int) -> RangeSet:
    return RangeSet(tuple((a, b) for a, b in milliseconds.ranges if b + 1 - a > seconds * 1000))


def _time_with_slots_below(length: int, terms: MonthTerms) -> RangeSet:
    bounds = pairwise([*(step.since for step in terms.steps), terms.end])
    return union(
        between(next_start(start, length) * 1000, next_start(end, length) * 1000)
        for step, (start, end) in zip(terms.steps, bounds, strict=True)
        if step.slot_seconds < length
    )


def _warnings(
    finding: Finding, milliseconds: RangeSet, terms: MonthTerms
) -> Iterator[UsageWarning]:
    periods = [RangeSet((pair,)) for pair in milliseconds.ranges]
    is_lasting = finding.state not in (State.BLIND, State.OVERLAP, State.POSSIBLE_OVERLAP)
    if len(periods) > (1 if is_lasting else _MAX_PERIODS):
        periods = [milliseconds]
    for period in periods:
        start, end = period.ranges[0][0] // 1000, period.ranges[-1][1] // 1000 + 1
        seconds = max((len(period) + 500) // 1000, 1)
        duration = in_words(seconds)
        if len(period.ranges) > 1 and not is_lasting:
            duration += f", in {len(period.ranges):,} periods"
        kind = _KINDS[finding.state]
        message = _wording(finding, duration, terms.at(start).slot_seconds)
        reason = None if kind in (Kind.CLOCK, Kind.SLOT_LENGTH) else finding.detail or None
        yield UsageWarning(kind, message, finding.site, start, end, seconds, reason)


def _wording(finding: Finding, duration: str, agreed_slot: int) -> str:
    state, name, detail = finding
    site = f"Site {name}"
    because = f", because {_BECAUSE[detail]}" if detail in _BECAUSE else ""
    not_counted = "Use in that time is not counted, so the figures may be too low."
    if state is State.BLIND and detail == LINES_MISSING:
        text = f"{site} says that it saw its broker for {duration}, but those lines are not here."
        return f"{text} {not_counted}"
    if state is State.BLIND and detail == NOTHING_REPORTED:
        return f"{site} reported nothing about {duration}. {not_counted}"
    if state is State.BLIND:
        return f"{site} could not see its broker for {duration}{because}. {not_counted}"
    if state is State.APPROXIMATE:
        return f"The count of site {name} was not exact for {duration}{because}."
    if state is State.UNRECORDED:
        trouble = {
            RECORD_MISSING: "are missing",
            RECORD_CONTRADICTED: "contradict each other or its lines",
        }
        return (
            f"The coverage records of site {name} {trouble[detail]}, for {duration}. Its lines are "
            "counted as they stand, but nothing says how exact they are."
        )
    if state is State.OVERLAP and detail == NOT_COUNTED:
        return (
            f"{site} shared a slot with another meter of the same broker, and only the higher "
            f"count is used. That leaves out {duration}, so the figures may be too low."
        )
    if state is State.OVERLAP:
        return (
            f"Two or more meters, one of them at site {name}, watched the same broker for "
            f"{duration}. That time is counted once."
        )
    if state is State.POSSIBLE_OVERLAP:
        return (
            f"{site} may have watched the same broker as another meter for {duration}: "
            f"{_SUSPICIONS[detail]}. Both are counted, so the figures may be too high."
        )
    if state is State.CLOCK:
        way = "ahead of" if int(detail) > 0 else "behind"
        return (
            f"The clock of site {name} was {in_words(abs(int(detail)))} {way} the receiver's. "
            "Its use may be counted at the wrong time, or in the wrong month."
        )
    return (
        f"{site} averaged its sessions over {in_words(int(detail))}, and not over the agreed "
        f"{in_words(agreed_slot)}. That can hide a short peak."
    )


def _expired(usage: MonthUsage, terms: MonthTerms) -> Iterator[UsageWarning]:
    if terms.expired_from is None:
        return
    pairs = zip(usage.slots, usage.totals, strict=True)
    if slots := [slot for slot, total in pairs if total and slot >= terms.expired_from]:
        seconds = len(slots) * usage.slot_seconds
        what = "sessions" if usage.type == SESSIONS else "push devices"
        text = (
            f"There were {what} for {in_words(seconds)} after the contract's last day, "
            f"{terms.expires}. They are included in the figures."
        )
        yield UsageWarning(
            Kind.EXPIRED, text, None, slots[0], slots[-1] + usage.slot_seconds, seconds
        )


def in_words(seconds: int) -> str:
    """The two largest units: `1 hour 30 minutes`."""
    words = []
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)):
        count, seconds = divmod(seconds, size)
        if count:
            words.append(counted(count, unit))
    return " ".join(words[:2])
