"""Draws up a month's statement, and checks one against the licensee's own lines and records.

The vendor first decides which lines and records the statement covers, and then works the figures
out from those alone. The licensee picks the same ones from its files, and runs the same function.
So neither late lines nor voided ones are needed, and neither can change the result.

A counter can have been signed more than once. If such a rival came late, the statement's digest
tells which of them the vendor had.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, product

from meterd.base.text import counted
from meterd.formats.coverage import COVERAGE, LineOrRecord
from meterd.formats.line import SESSIONS, Stream
from meterd.formats.messages import Holdings, holdings_of, holds, without, without_records
from meterd.formats.rangeset import RangeSet
from meterd.formats.statement import Cover, Figures, Statement, contents_digest
from meterd.formats.terms import MonthTerms, Void
from meterd.formats.warning import Shares, UsageWarning, write_time
from meterd.usage.aggregate import add_up_month, stamps_needed
from meterd.usage.instances import collect
from meterd.usage.statistics import month_figures
from meterd.usage.sums import MonthUsage, holes
from meterd.usage.warnings import shares_of, warnings_of

# Raise it when the same lines, records, terms and voids would give another figure or warning.
RULES = 1

_MAX_CHOICES_OF_RIVALS = 1024
_NOTHING = RangeSet()


def draw_up(
    contract: str,
    items: Iterable[LineOrRecord],
    terms: MonthTerms,
    voids: Sequence[Void] = (),
    *,
    issued: int,
    number: int = 1,
    replaces: str | None = None,
    stated: Sequence[UsageWarning] = (),
    incomplete: Sequence[str] = (),
    holdings: Holdings | None = None,
) -> tuple[Statement, list[MonthUsage]]:
    """The statement, ready to sign, and the sums of what it covers.

    `items` are those in `stamps_needed(terms.seconds)`, or more. `holdings` are all the contract's
    counters, which show a hole that ends in a later month.
    """
    ours = [item for item in items if item.contract == contract]
    voids = [void for void in voids if void.within(stamps_needed(terms.seconds))]
    used, voided = _sorted_out(ours, terms, voids)
    chosen = _by_stream(item for item in ours if holds(used, item))
    sums = add_up_month(chain(*chosen.values()), terms, voids)
    held = holdings_of(ours)
    statement = Statement(
        *(contract, terms.month, number, issued, replaces, RULES, terms),
        stated=tuple(stated),
        incomplete=tuple(incomplete),
        voids=tuple(voids),
        covers=tuple(Cover(s, used[s], _digest(chosen[s])) for s in sorted(chosen)),
        voided=voided,
        missing=_holes(sums, {s: held[s] | (holdings or {}).get(s, _NOTHING) for s in held}),
    )
    return _with_figures(statement, sums), sums


def late_lines(statement: Statement, sums: Iterable[MonthUsage]) -> int:
    """How many of the lines in the month's present sums the vendor lacked for the statement."""
    present = {
        Stream(usage.contract, instance, usage.type): counters
        for usage in sums
        for instance, counters in usage.counters.items()
    }
    return _count(without(without(present, statement.covered), statement.voided))


def covered(statement: Statement, items: Iterable[LineOrRecord]) -> list[LineOrRecord]:
    """Those of `items` that the statement was made from."""
    return _pick(statement, items)[0]


@dataclass(frozen=True)
class Verdict:
    """What recomputing a statement has shown."""

    lacking: Holdings
    """What it covers, but was not given."""
    altered: tuple[Stream, ...]
    """The streams whose counters were all given, but with other contents."""
    differences: tuple[str, ...]
    """A sentence for each figure or warning that came out differently."""
    late: Holdings
    """The month's lines and records that were given, and that the vendor did not have."""
    with_late: Figures | None
    """The figures for sessions with those, if there are any."""

    @property
    def is_confirmed(self) -> bool:
        return not (self.lacking or self.altered or self.differences)


def recompute(statement: Statement, items: Iterable[LineOrRecord]) -> Verdict:
    """`items` must be genuine, and `statement.rules` must be `RULES`."""
    terms, voids = statement.terms, statement.voids
    ours = [item for item in items if item.contract == statement.contract]
    chosen, altered = _pick(statement, ours)
    sums = add_up_month(chosen, terms, voids)
    lacking = without(statement.covered, holdings_of(chosen))
    differences = tuple(_differences(statement, _with_figures(statement, sums)))

    unvoided = [item for item in ours if not holds(statement.voided, item)]
    used = _sorted_out(unvoided, terms, voids)[0]
    of_month = (item for item in unvoided if item.stamp in terms.seconds and holds(used, item))
    late = without(holdings_of(of_month), statement.covered)
    with_late = None
    if late:
        with_late = _with_figures(statement, add_up_month(unvoided, terms, voids)).sessions
    return Verdict(lacking, altered, differences, late, with_late)


def disagreement(statement: Statement, items: Iterable[LineOrRecord]) -> str | None:
    """How a statement contradicts one site's own lines and records, if it does.

    The other sites' lines are not here. Without them, the peak can only be seen to be too low.
    """
    chosen, altered = _pick(statement, items)
    held = holdings_of(chosen)
    instances = {stream.instance for stream in held}
    lacking = without(statement.covered, held)
    ours = {
        stream: counters for stream, counters in lacking.items() if stream.instance in instances
    }
    if altered:
        return f"it was made from other lines of instance {altered[0].instance} than this site has"
    if count := _count(without_records(ours)):
        return f"it covers {counted(count, 'line')} of this site that its history lacks"
    if ours or statement.rules != RULES:
        return None
    here = _with_figures(statement, add_up_month(chosen, statement.terms, statement.voids))
    if not lacking:
        return next(_differences(statement, here), None)
    own, stated = here.sessions, statement.sessions
    if own and (not stated or (own.slot_seconds == stated.slot_seconds and own.peak > stated.peak)):
        return f"its peak is lower than the {own.peak} of this site alone"
    return None


def _sorted_out(
    items: Iterable[LineOrRecord], terms: MonthTerms, voids: Sequence[Void]
) -> tuple[Holdings, Holdings]:
    """What the month's sums look at, and what they would look at but for the voids."""
    used: dict[Stream, RangeSet] = {}
    voided: dict[Stream, RangeSet] = {}
    for (contract, kind), instances in collect(items).items():
        for found in filter(None, (one.select(terms.seconds, voids) for one in instances)):
            lines = Stream(contract, found.instance, kind)
            used[lines] = RangeSet.of(value.counter for value in found.values())
            voided[lines] = RangeSet.of(value.counter for value, _ in found.voided)
            used |= holdings_of(found.records)
            voided |= holdings_of(found.voided_records)
    return without(used, {}), without(voided, used)


def _holes(sums: Iterable[MonthUsage], held: Holdings) -> Holdings:
    """The holes that directly follow a line of the month."""
    found: defaultdict[Stream, RangeSet] = defaultdict(RangeSet)
    for usage in sums:
        for instance, counters in chain(*(server.counters.items() for server in usage.servers)):
            stream = Stream(usage.contract, instance, usage.type)
            every = holes(held[stream]).ranges
            found[stream] |= RangeSet(tuple(hole for hole in every if hole[0] - 1 in counters))
    return without(found, {})


def _with_figures(statement: Statement, sums: Sequence[MonthUsage]) -> Statement:
    terms, figures = statement.terms, []
    # Sessions come before push devices.
    ordered = sorted(sums, key=lambda usage: usage.type != SESSIONS)
    for usage in ordered:
        if month := month_figures(usage, terms):
            missing = _count({s: c for s, c in statement.missing.items() if s.type == usage.type})
            figures.append(
                Figures(
                    *(usage.type, month.peak, month.peak_slot, month.mean, month.p95, month.slots),
                    *(missing, usage.slot_seconds, month.seconds_over_limit),
                )
            )
    return replace(
        statement,
        figures=tuple(figures),
        shares=shares_of(ordered[0]) if ordered else Shares(),
        warnings=tuple(dict.fromkeys(w for usage in ordered for w in warnings_of(usage, terms))),
    )


def _pick(
    statement: Statement, items: Iterable[LineOrRecord]
) -> tuple[list[LineOrRecord], tuple[Stream, ...]]:
    """The covered items, and the streams that are complete but do not match their digest."""
    counters = statement.covered
    given = _by_stream(item for item in items if holds(counters, item))
    chosen, altered = [], []
    for cover in statement.covers:
        own = given.get(cover.stream, [])
        if len({item.counter for item in own}) == len(cover.counters):
            choices = islice(_choices(own), _MAX_CHOICES_OF_RIVALS)
            if match := next((choice for choice in choices if _digest(choice) == cover.digest), []):
                own = match
            else:
                altered.append(cover.stream)
        chosen += own
    return chosen, tuple(altered)


def _choices(items: list[LineOrRecord]) -> Iterator[list[LineOrRecord]]:
    """The ways to keep at least one item for each counter, the likeliest first."""
    yield items
    by_counter = defaultdict(list)
    for item in items:
        by_counter[item.counter].append(item)
    alone = [group[0] for group in by_counter.values() if len(group) == 1]
    if rivals := [group for group in by_counter.values() if len(group) > 1]:
        # Where two copies of one instance ran, all the first lines are usually from one of them.
        for index in (0, -1):
            yield alone + [group[index] for group in rivals]
        for picked in product(*(islice(_subsets(g), _MAX_CHOICES_OF_RIVALS) for g in rivals)):
            yield [*alone, *chain(*picked)]


def _subsets(group: list[LineOrRecord]) -> Iterator[tuple[LineOrRecord, ...]]:
    return chain.from_iterable(combinations(group, size) for size in range(len(group), 0, -1))


def _differences(stated: Statement, found: Statement) -> Iterator[str]:
    theirs, ours = ({f.type: f.to_json() for f in one.figures} for one in (stated, found))
    for kind in sorted({*theirs, *ours}, reverse=True):
        prefix = "" if kind == SESSIONS else f"type {kind}, "
        yield from _unequal(prefix, theirs.get(kind, {}), ours.get(kind, {}))
    yield from _unequal("share of time that was ", vars(stated.shares), vars(found.shares))
    # A later version may word a warning differently.
    said, seen = ({replace(w, message=""): w for w in one.warnings} for one in (stated, found))
    for warning in (said[key] for key in said if key not in seen):
        yield f"{_named(warning)}: it is in the statement, but your files do not give it"
    for warning in (seen[key] for key in seen if key not in said):
        yield f"{_named(warning)}: your files give it, but it is not in the statement"


def _unequal(prefix: str, stated: dict[str, object], found: dict[str, object]) -> Iterator[str]:
    for name in {**stated, **found}:
        theirs, ours = stated.get(name, "none"), found.get(name, "none")
        if theirs != ours and name != "type":
            yield f"{prefix}{name}: the statement says {theirs}, but your files give {ours}"


def _named(warning: UsageWarning) -> str:
    site = f" for {warning.site}" if warning.site else ""
    start = "" if warning.start is None else f" from {write_time(warning.start)}"
    return f"warning {warning.kind}{site}{start}"


def _by_stream(items: Iterable[LineOrRecord]) -> dict[Stream, list[LineOrRecord]]:
    """Each different item once, in the order in which they came."""
    found: defaultdict[Stream, dict[str, LineOrRecord]] = defaultdict(dict)
    for item in items:
        found[item.stream].setdefault(item.content, item)
    return {stream: list(own.values()) for stream, own in found.items()}


def _digest(items: Iterable[LineOrRecord]) -> str:
    return contents_digest(item.content for item in items)


def _count(holdings: Holdings) -> int:
    return sum(map(len, holdings.values()))


def describe(holdings: Holdings) -> str:
    """`12 lines and 1 coverage record`"""
    records = sum(len(c) for stream, c in holdings.items() if stream.type == COVERAGE)
    lines = _count(holdings) - records
    words = [counted(lines, "line")] * (lines > 0 or not records)
    return " and ".join(words + [counted(records, "coverage record")] * (records > 0))
