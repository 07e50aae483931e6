"""Finds the meters that saw one broker at one time, and counts that time once.

Two runs saw one broker if their records share a fingerprint. That is judged for each hour, by the
fingerprints of the hours around it, because it can stop being true: a cloned machine reads the
copy of a log, and then goes on beside a broker of its own. Two brokers never become one, so a
shared fingerprint also speaks for the time before it. After the last shared one, the runs still
count as one broker's until their fingerprints are seen to differ.

Among the parts of one broker, the figures use those that do not overlap in time and together have
the highest amount. So a restart's parts add up, and of two that overlap the higher one counts.
The result is never more than the broker really had. It is less if the lower part also saw a time
that the higher one did not, and that time is reported.

Without a shared fingerprint, lines add up, and the `_suspect` functions look for a reason to warn.
Nothing here depends on the order in which lines arrived: runs come sorted by instance id.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache, cached_property
from math import inf
from operator import attrgetter

from meterd.formats.coverage import Coverage, Quality
from meterd.formats.rangeset import RangeSet
from meterd.usage.instances import MARGIN_SECONDS
from meterd.usage.parts import Part, Run
from meterd.usage.slots import HOUR, USUAL_SECONDS
from meterd.usage.sums import Finding, State, between, union

Found = Iterator[tuple[Finding, RangeSet]]

NOT_COUNTED = "not_counted"

# No honest set of meters comes near this many ways to choose. Past it, the lowest are dropped.
_MAX_CHOICES = 256
# A part is compared with at most this many that began before it, which bounds the work.
_MAX_METERS = 64
# The longest handover that lines alone can show. With two more slots it is within their margin.
_MAX_HANDOVER_SECONDS = 4 * USUAL_SECONDS


@dataclass(eq=False)
class _View:
    """A run as it is judged in one hour: its parts there, and what it saw in the hours around."""

    run: Run
    reach: range
    parts: list[Part]

    @cached_property
    def billed(self) -> RangeSet:
        return union(part.seen for part in self.parts)

    @cached_property
    def seen(self) -> RangeSet:
        return _seen(self._coverages, self.reach)

    @cached_property
    def fingerprints(self) -> dict[int, frozenset[str]]:
        """By slot. If the first slots in reach have none, the latest earlier ones are added."""
        slots = range(self.reach.start, self.reach.stop, self.run.slot_seconds)
        found: dict[int, frozenset[str]] = {}
        for coverage in self._coverages:
            cells = coverage.fingerprints
            wanted = [at for at in cells if at in slots]
            if slots.start not in cells:
                wanted += sorted(at for at in cells if at < slots.start)[-1:]
            for at in wanted:
                found[at] = found.get(at, frozenset()).union(cells[at])
        return found

    @cached_property
    def values(self) -> frozenset[str]:
        return frozenset().union(*self.fingerprints.values())

    @cached_property
    def settled_slots(self) -> frozenset[int]:
        """Those with fingerprints, but for the first: a log that has just begun gives another."""
        return frozenset(sorted(self.fingerprints)[1:])

    @cached_property
    def whole_slots(self) -> frozenset[int]:
        """The settled slots that it saw from start to end."""
        length = self.run.slot_seconds
        return frozenset(at for at in self.settled_slots if _saw_whole(self.seen, at, length))

    @cached_property
    def _coverages(self) -> list[Coverage]:
        return _near(self.run.coverages, self.reach)

    def is_comparable(self, other: "_View") -> bool:
        """Whether the two would have chosen the same fingerprints from one broker."""
        ours, theirs = self.run, other.run
        return (ours.source, ours.slot_seconds) == (theirs.source, theirs.slot_seconds)


def resolve(runs: Sequence[Run], seconds: range) -> Found:
    """Clears `is_counted` on the parts that are doubles. Yields the overlaps and the suspicions."""
    if len({run.instance for run in runs}) < 2:
        return
    hours: defaultdict[int, defaultdict[Run, list[Part]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        for part in run.parts if run.coverages else ():
            hours[part.slot - part.slot % HOUR][run].append(part)
    shared, sites = _runs_that_share(runs), _whole_sites(runs)
    for hour in range(seconds.start - seconds.start % HOUR, seconds.stop, HOUR):
        if len(present := hours[hour]) > 1:
            reach = range(hour + HOUR - MARGIN_SECONDS, hour + MARGIN_SECONDS)
            views = [_View(run, reach, parts) for run, parts in present.items()]
            yield from _count_once([view for view in views if view.run in shared])
            yield from _suspect_by_name(views, sites, reach)
            yield from _suspect_handovers(views, runs, reach)
            yield from _clones(views)
    yield from _suspect_without_records(runs)
    yield from _suspect_handovers_without_records(runs)
    yield from _suspect_by_values(runs)


def _runs_that_share(runs: Sequence[Run]) -> set[Run]:
    """Most runs share no fingerprint with any other, and need no closer look."""
    owners: dict[str, Run] = {}
    found = set()
    for run in runs:
        cells = (cell for coverage in run.coverages for cell in coverage.fingerprints.values())
        for value in {value for cell in cells for value in cell}:
            if (owner := owners.setdefault(value, run)) is not run:
                found |= {owner, run}
    return found


# One broker, counted once.


def _count_once(views: Sequence[_View]) -> Found:
    holders: defaultdict[str, list[_View]] = defaultdict(list)
    for view in views:
        for value in view.values:
            holders[value].append(view)
    view_of = {view.run: view for view in views}
    one_broker_until: dict[tuple[Run, Run], float] = {}
    doubles: defaultdict[Part, set[Part]] = defaultdict(set)
    for group in {tuple(group) for group in holders.values() if len(group) > 1}:
        for one, other, common in _overlapping(part for view in group for part in view.parts):
            if (pair := (one.run, other.run)) not in one_broker_until:
                one_broker_until[pair] = _parting(view_of[one.run], view_of[other.run])
            if common.ranges[0][0] < one_broker_until[pair]:
                for part, double in ((one, other), (other, one)):
                    doubles[part].add(double)
                    if part.is_inside:
                        yield Finding(State.OVERLAP, part.run.site), common
    for parts in _connected(doubles):
        chosen = _highest_without_overlap(parts)
        counted = union(part.seen for part in chosen)
        for part in parts:
            part.is_counted = part in chosen
            if part.is_inside and not part.is_counted:
                yield Finding(State.OVERLAP, part.run.site, NOT_COUNTED), part.seen - counted


def _parting(one: _View, other: _View) -> float:
    """The millisecond from which two runs with a shared fingerprint saw different brokers."""
    if not one.is_comparable(other):
        return inf
    shared, length = one.values & other.values, one.run.slot_seconds
    last = max(at for v in (one, other) for at, cell in v.fingerprints.items() if cell & shared)
    common = one.seen & other.seen
    for at in sorted(at for at in {*one.fingerprints, *other.fingerprints} if at > last):
        # After a shared fingerprint both have the same lines, so a lack of one is a difference.
        if _saw_whole(common, at, length) or _can_compare(one, other, common, at):
            # While both see without a break, neither has changed its broker.
            unbroken = max(low for low, _ in common.ranges if low < (at + length) * 1000)
            return max(unbroken, (last + length) * 1000)
    return inf


def _can_compare(one: _View, other: _View, common: RangeSet, slot: int) -> bool:
    """Whether both saw one end of the slot, where one broker gives both the same fingerprint."""
    edges = slot * 1000, (slot + one.run.slot_seconds) * 1000 - 1
    in_both = slot in one.settled_slots and slot in other.settled_slots
    return in_both and any(edge in common for edge in edges)


def _in_order(parts: Iterable[Part]) -> list[Part]:
    return sorted(parts, key=lambda part: (part.seen.ranges, part.run.instance, part.value.counter))


def _overlapping(parts: Iterable[Part]) -> Iterator[tuple[Part, Part, RangeSet]]:
    """The pairs from different instances that bill the same milliseconds, and which those are."""
    earlier: list[Part] = []
    for part in _in_order(parts):
        start = part.seen.ranges[0][0]
        earlier = [other for other in earlier[-_MAX_METERS:] if other.seen.ranges[-1][1] >= start]
        for other in earlier:
            if other.run.instance != part.run.instance and (common := other.seen & part.seen):
                yield other, part, common
        earlier.append(part)


def _connected(neighbours: Mapping[Part, set[Part]]) -> Iterator[list[Part]]:
    left = set(neighbours)
    while left:
        group = [left.pop()]
        for part in group:
            found = neighbours[part] & left
            group += found
            left -= found
        yield _in_order(group)


def _highest_without_overlap(parts: Sequence[Part]) -> set[Part]:
    """Takes or leaves each part in turn. Of choices that rule out the same parts, the best stays.

    Sets of parts are bit masks, by position in `parts`. Of equal amounts, the most time wins.
    """
    position = {part: index for index, part in enumerate(parts)}
    rules_out = [0] * len(parts)
    for one, other, _ in _overlapping(parts):
        rules_out[position[one]] |= 1 << position[other]
    choices = {0: (Decimal(), 0, 0)}
    for index, part in enumerate(parts):
        bit = 1 << index
        following: dict[int, tuple[Decimal, int, int]] = {}
        for ruled_out, best in choices.items():
            options = [(ruled_out & ~bit, best)]
            if not ruled_out & bit:
                amount, milliseconds, taken = best
                better = amount + part.amount, milliseconds + len(part.seen), taken | bit
                options.append((ruled_out | rules_out[index], better))
            for key, option in options:
                following[key] = max(option, following.get(key, option))
        choices = dict(sorted(following.items(), key=lambda choice: choice[1])[-_MAX_CHOICES:])
    taken = max(choices.values())[2]
    return {part for part, index in position.items() if taken >> index & 1}


def _clones(views: Sequence[_View]) -> Found:
    """Where one name stands for two brokers, one's sight does not make up for the other's."""
    for group in _groups(views, "run.site"):
        counted = (part for view in group for part in view.parts if part.is_counted)
        for _, _, common in _overlapping(part for part in counted if part.is_inside):
            yield Finding(State.CLONED, group[0].run.site), common


# Perhaps one broker, and added up.


def _is_undecided(one: _View, other: _View) -> bool:
    """Whether the fingerprints show neither one broker nor two."""
    is_one = one.run.instance == other.run.instance or one.values & other.values
    return not (is_one or _saw_two_brokers(one, other))


def _saw_two_brokers(one: _View, other: _View) -> bool:
    if one.values & other.values or not one.is_comparable(other):
        return False
    if one.whole_slots & other.whole_slots:
        return True
    common = one.seen & other.seen
    return any(_can_compare(one, other, common, at) for at in one.fingerprints)


def _whole_sites(runs: Sequence[Run]) -> dict[Run, Run]:
    """For each run, one with the records of all its site's runs that can be compared with it."""
    sites: dict[tuple[str, str, int], Run] = {}
    found = {}
    for run in runs:
        key = run.site, run.source, run.slot_seconds
        found[run] = sites.setdefault(key, replace(run, coverages=[], parts=[]))
        found[run].coverages += run.coverages
    return found


def _suspicion(one: _View, other: _View, reason: str) -> Found:
    common = one.billed & other.billed
    for view in (one, other):
        inside = union(part.seen for part in view.parts if part.is_inside)
        yield Finding(State.POSSIBLE_OVERLAP, view.run.site, reason), common & inside


def _groups(views: Sequence[_View], attribute: str) -> list[list[_View]]:
    groups = defaultdict(list)
    for view in views:
        groups[attrgetter(attribute)(view)].append(view)
    return [group for group in groups.values() if len(group) > 1]


def _suspect_by_name(views: Sequence[_View], sites: Mapping[Run, Run], reach: range) -> Found:
    """Two runs with one site name or one MAC address, at the same time."""
    view_of_site = cache(lambda site: _View(site, reach, []))

    def is_suspect(*pair: _View) -> bool:
        # A run may be too short to decide anything, while the others of its site do.
        of_sites = (view_of_site(sites[view.run]) for view in pair)
        return _is_undecided(*pair) and not _saw_two_brokers(*of_sites)

    for group in (*_groups(views, "run.site"), *_groups(views, "run.server")):
        # Containers often have one MAC address. Those that all have fingerprints for one slot are
        # decided among themselves, which saves comparing every pair of a large cluster.
        model = max(group, key=lambda view: len(view.whole_slots))
        slot = min(model.whole_slots, default=None)
        for view in group:
            if slot in view.whole_slots and view.is_comparable(model):
                continue
            (first, _), (_, last) = view.billed.ranges[0], view.billed.ranges[-1]
            for other in group:
                if other.billed.ranges[0][0] > last or other.billed.ranges[-1][1] < first:
                    continue
                if view.billed & other.billed and is_suspect(view, other):
                    yield from _suspicion(view, other, "same_machine")
                    if not view.billed - other.billed:
                        break


def _suspect_handovers(views: Sequence[_View], runs: Sequence[Run], reach: range) -> Found:
    """One site ends soon after another begins, as in a rolling update that replaces everything."""
    first, last = reach.start * 1000, reach.stop * 1000 - 1
    beginning = [view for view in views if view.seen.ranges[0][0] > first]
    ending = [view for view in views if view.seen.ranges[-1][1] < last]
    if not (beginning and ending):
        return
    coverages: defaultdict[str, list[Coverage]] = defaultdict(list)
    for run in runs:
        coverages[run.site] += _near(run.coverages, reach)
    seen = {site: _seen(coverages[site], reach) for site in {view.run.site for view in views}}
    beginning = [v for v in beginning if v.seen.ranges[0][0] == seen[v.run.site].ranges[0][0]]
    for old in (v for v in ending if v.seen.ranges[-1][1] == seen[v.run.site].ranges[-1][1]):
        for new in beginning:
            begins, ends = new.seen.ranges[0][0], old.seen.ranges[-1][1]
            alone = min(begins - old.seen.ranges[0][0], new.seen.ranges[-1][1] - ends)
            if 0 <= ends - begins < alone and _is_undecided(old, new):
                yield from _suspicion(old, new, "handover")


def _suspect_without_records(runs: Sequence[Run]) -> Found:
    """Lines with one MAC address that share more than the one slot of a restart."""
    servers = defaultdict(list)
    for run in runs:
        servers[run.server].append(run)
    for group in servers.values():
        if len(group) < 2 or all(run.coverages for run in group):
            continue
        slots: defaultdict[int, list[tuple[Part, bool, bool]]] = defaultdict(list)
        for run in group:
            for part, before, after in _with_neighbours(run):
                slots[part.slot].append((part, before is not None, after is not None))
        for entries in slots.values():
            parts = [part for part, _, _ in entries]
            if all(part.seen for part in parts) or len({p.run.instance for p in parts}) < 2:
                continue
            # In a restart, one run ends in the slot and another begins in it.
            _, came, go_on = zip(*entries, strict=True)
            if sum(came) > 1 or sum(go_on) > 1 or any(map(all, zip(came, go_on, strict=True))):
                yield from _whole_slots(parts, "same_machine")


def _suspect_handovers_without_records(runs: Sequence[Run]) -> Found:
    """One run ends some slots after another begins, as in a rolling update from version 0.1."""
    if all(run.coverages for run in runs):
        return
    firsts, lasts = [], []
    for run in (run for run in runs if run.slot_seconds <= USUAL_SECONDS):
        for part, before, after in _with_neighbours(run):
            firsts += [part] * (before is None)
            lasts += [part] * (after is None)
    # In a restart, the next run begins in the last one's slot, or right after it.
    begins = {part.slot for part in firsts}
    ends = {at for part in lasts for at in (part.slot, part.slot + part.run.slot_seconds)}
    slot = attrgetter("slot")
    firsts = sorted((part for part in firsts if part.slot not in ends), key=slot)
    for old in lasts:
        end = old.slot + old.run.slot_seconds
        if begins & {old.slot, end}:
            continue
        low = bisect_left(firsts, end - _MAX_HANDOVER_SECONDS, key=slot)
        for new in firsts[low : bisect_right(firsts, old.slot, key=slot)][-_MAX_METERS:]:
            if new.run.server == old.run.server or (old.seen and new.seen):
                continue
            if _has_part(old.run, new.slot - 1) and _has_part(new.run, end):
                for run in (old.run, new.run):
                    low, high = (bisect_left(run.parts, at, key=slot) for at in (new.slot, end))
                    yield from _whole_slots(run.parts[low:high], "handover")


def _has_part(run: Run, second: int) -> bool:
    slot = second - second % run.slot_seconds
    at = bisect_left(run.parts, slot, key=attrgetter("slot"))
    return at < len(run.parts) and run.parts[at].slot == slot


def _suspect_by_values(runs: Sequence[Run]) -> Found:
    """Runs whose averages are alike for three slots, where fingerprints cannot decide.

    As a rule the averages must be equal, and change. But where records show that no fingerprint
    will ever decide, it is enough that they round to the same whole numbers.
    """
    if _have_comparable_fingerprints([part for run in runs for part in run.parts]):
        return
    equal, close = defaultdict(list), defaultdict(list)
    for run in runs:
        for part, before, after in _with_neighbours(run):
            if part.is_inside and before and after:
                values = before.value.average, part.value.average, after.value.average
                if min(values) >= 1 and len(set(values)) == 3:
                    equal[part.slot, values].append(part)
                if min(values) >= 1 and part.seen:
                    close[part.slot, *map(round, values)].append(part)
    for groups, in_own_slot in ((equal.values(), True), (close.values(), False)):
        for parts in groups:
            counted = [part for part in parts if part.is_counted]
            instances = {part.run.instance for part in counted}
            if len(instances) > 1 and not _have_comparable_fingerprints(counted, in_own_slot):
                yield from _whole_slots(counted, "same_values")


def _have_comparable_fingerprints(parts: Sequence[Part], in_own_slot: bool = True) -> bool:
    sources = {part.run.source for part in parts}
    return len(sources) < 2 and all(
        part.slot in part.fingerprints if in_own_slot else part.fingerprints for part in parts
    )


def _with_neighbours(run: Run) -> Iterator[tuple[Part, Part | None, Part | None]]:
    """Each part, with those of the slots before and after it."""
    by_slot, length = {part.slot: part for part in run.parts}, run.slot_seconds
    for part in run.parts:
        yield part, by_slot.get(part.slot - length), by_slot.get(part.slot + length)


def _whole_slots(parts: Iterable[Part], reason: str) -> Found:
    for part in parts:
        if part.is_inside:
            yield Finding(State.POSSIBLE_OVERLAP, part.run.site, reason), RangeSet((part.slot_ms,))


def _near(coverages: Iterable[Coverage], reach: range) -> list[Coverage]:
    return [one for one in coverages if one.start < reach.stop and one.end > reach.start]


def _seen(coverages: Iterable[Coverage], reach: range) -> RangeSet:
    """In milliseconds."""
    periods = (p for one in coverages for p in one.periods if p.quality is not Quality.BLIND)
    seen = RangeSet.spanning((period.start_ms, period.end_ms - 1) for period in periods)
    return seen & between(reach.start * 1000, reach.stop * 1000)


def _saw_whole(seen: RangeSet, slot: int, length: int) -> bool:
    at = bisect_left(seen.ranges, (slot + length) * 1000 - 1, key=lambda pair: pair[1])
    return at < len(seen.ranges) and seen.ranges[at][0] <= slot * 1000
