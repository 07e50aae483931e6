"""What adding up makes of a month's lines and records, and its form as text for a store.

Sums depend on the month's bounds and on the voids, but not on the limit or any other term. The
sums of adjoining stretches of time can be joined into those of the whole.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from meterd.formats.rangeset import RangeSet

# Of a stored month. Raise it also when the rules for adding up change, so that every stored month
# is worked out again.
VERSION = 2


class State(StrEnum):
    """Something that can be true of a site at a moment."""

    SEEN = "seen"
    APPROXIMATE = "approximate"
    BLIND = "blind"
    UNRECORDED = "unrecorded"
    """It has a line, but no record that can be used."""
    OVERLAP = "overlap"
    POSSIBLE_OVERLAP = "possible_overlap"
    CLONED = "cloned"
    """Two instances with its name are both counted."""
    CLOCK = "clock"
    SLOT = "slot"
    VOIDED = "voided"


class Finding(NamedTuple):
    """A state of one site, or of all if `site` is empty. `detail` is a cause, or some seconds."""

    state: State
    site: str
    detail: str = ""


@dataclass(frozen=True)
class ServerMonth:
    """One site's lines in a month.

    `server` is the MAC address in one spelling, or the instance id where there is none. `site` is
    the name in its coverage records. Without records, it is the same as `server`.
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
    site: str = ""


@dataclass(frozen=True)
class SiteMonth:
    """A site that reported in a month, with lines or only to say that it was blind."""

    site: str
    macs: tuple[str, ...]
    reported: RangeSet
    """The seconds for which it has a line, voided or not, or says that it was blind."""
    voided: bool
    """Whether all that it reported is voided."""

    @property
    def first(self) -> int:
        return self.reported.ranges[0][0]

    @property
    def until(self) -> int:
        return self.reported.ranges[-1][1] + 1


@dataclass(frozen=True)
class MonthUsage:
    """One month's totals for a contract and type.

    `slots` are the starts of the slots reported, in order, and `totals` their values. There are
    none if the sites were blind throughout, or all is voided.
    """

    contract: str
    type: str
    month: str
    slot_seconds: int
    slots: tuple[int, ...]
    totals: tuple[Decimal, ...]
    servers: tuple[ServerMonth, ...]
    start: int = 0
    end: int = 0
    voided: Mapping[str, RangeSet] = field(default_factory=dict)
    """The counters of the voided lines, by instance id."""
    sites: tuple[SiteMonth, ...] = ()
    findings: Mapping[Finding, RangeSet] = field(default_factory=dict)
    """The milliseconds for which each one holds."""

    @property
    def is_blind(self) -> bool:
        """Whether any site was, at any time."""
        return any(finding.state is State.BLIND for finding in self.findings)

    @property
    def counters(self) -> dict[str, RangeSet]:
        """Of all the month's lines, voided or not, by instance id."""
        return _unions([self.voided, *(server.counters for server in self.servers)])


def union(sets: Iterable[RangeSet]) -> RangeSet:
    return RangeSet.spanning(pair for numbers in sets for pair in numbers.ranges)


def between(start: int, end: int) -> RangeSet:
    """From `start`, and without `end`."""
    return RangeSet(((start, end - 1),) if start < end else ())


def holes(numbers: RangeSet) -> RangeSet:
    """What a set lacks between its lowest member and its highest."""
    return between(numbers.ranges[0][0], numbers.ranges[-1][1]) - numbers if numbers else numbers


def _unions(mappings: Iterable[Mapping[Any, RangeSet]]) -> dict[Any, RangeSet]:
    found = defaultdict(list)
    for mapping in mappings:
        for key, numbers in mapping.items():
            found[key].append(numbers)
    return {key: union(found[key]) for key in sorted(found)}


def joined(pieces: Sequence[MonthUsage], seconds: range) -> MonthUsage:
    """The sums of `seconds`, from those of its pieces in order. They have one slot length."""
    first, site = next((piece for piece in pieces if piece.slots), pieces[0]), attrgetter("site")
    servers = sorted((server for piece in pieces for server in piece.servers), key=site)
    return MonthUsage(
        contract=first.contract,
        type=first.type,
        month=first.month,
        slot_seconds=first.slot_seconds,
        slots=tuple(slot for piece in pieces for slot in piece.slots),
        totals=tuple(total for piece in pieces for total in piece.totals),
        servers=tuple(_joined_server(list(group)) for _, group in groupby(servers, site)),
        start=seconds.start,
        end=seconds.stop,
        voided=_unions(piece.voided for piece in pieces),
        sites=joined_sites(one for piece in pieces for one in piece.sites),
        findings=_unions(piece.findings for piece in pieces),
    )


def _joined_server(pieces: Sequence[ServerMonth]) -> ServerMonth:
    return ServerMonth(
        server=min(piece.server for piece in pieces),
        counters=_unions(piece.counters for piece in pieces),
        covered=union(piece.covered for piece in pieces),
        peak=max(piece.peak for piece in pieces),
        conflicts=sum(piece.conflicts for piece in pieces),
        skewed=sum(piece.skewed for piece in pieces),
        skew=max(sorted(piece.skew for piece in pieces), key=abs),
        site=pieces[0].site,
    )


def joined_sites(sites: Iterable[SiteMonth]) -> tuple[SiteMonth, ...]:
    """One entry for each name."""
    name = attrgetter("site")
    groups = (list(group) for _, group in groupby(sorted(sites, key=name), name))
    return tuple(
        SiteMonth(
            site=group[0].site,
            macs=tuple(sorted({mac for site in group for mac in site.macs})),
            reported=union(site.reported for site in group),
            voided=all(site.voided for site in group),
        )
        for group in groups
    )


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


def _to_json(value: MonthUsage | ServerMonth | SiteMonth | RangeSet | Decimal) -> object:
    if isinstance(value, Decimal):
        return str(value)
    if isinstance(value, MonthUsage):
        return {**vars(value), "findings": list(value.findings.items())}
    return value.ranges if isinstance(value, RangeSet) else vars(value)


def _load_month(fields: dict[str, Any]) -> MonthUsage:
    fields["slots"] = tuple(fields["slots"])
    fields["totals"] = tuple(map(Decimal, fields["totals"]))
    fields["servers"] = tuple(map(_load_server, fields["servers"]))
    fields["voided"] = {k: _load_set(v) for k, v in fields["voided"].items()}
    fields["sites"] = tuple(
        SiteMonth(s["site"], tuple(s["macs"]), _load_set(s["reported"]), s["voided"])
        for s in fields["sites"]
    )
    fields["findings"] = {
        Finding(State(state), site, detail): _load_set(ranges)
        for (state, site, detail), ranges in fields["findings"]
    }
    return MonthUsage(**fields)


def _load_server(fields: dict[str, Any]) -> ServerMonth:
    fields["counters"] = {k: _load_set(v) for k, v in fields["counters"].items()}
    fields["covered"] = _load_set(fields["covered"])
    fields["peak"] = Decimal(fields["peak"])
    return ServerMonth(**fields)


def _load_set(ranges: list[tuple[int, int]]) -> RangeSet:
    return RangeSet(tuple((low, high) for low, high in ranges))
