"""What the month-end shows of one month's sums: small, and quick to read back."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from meterd.formats.line import SESSIONS
from meterd.formats.terms import MonthTerms
from meterd.formats.warning import Kind, UsageWarning
from meterd.usage.aggregate import MonthUsage
from meterd.usage.statistics import month_figures
from meterd.usage.warnings import shares_of, warnings_of

_VERSION = 1
_DECIMALS = ("peak", "mean", "p95")


class SiteSummary(NamedTuple):
    """A site in one month. `reported` has the seconds that it accounts for, as inclusive ranges."""

    site: str
    macs: Sequence[str]
    first: int
    until: int
    reported: Sequence[Sequence[int]]
    voided: bool
    slot_seconds: int


@dataclass(frozen=True)
class Summary:
    """A month's terms, and its figures for sessions. `peak` is None if no line counts.

    Two summaries are equal if they would make the same bill.
    """

    timezone: str
    start: int
    end: int
    limits: Sequence[Sequence[Any]]
    """Each limit in force, after the second from which it is."""
    peak: Decimal | None = None
    peak_slot: int | None = None
    mean: Decimal | None = None
    p95: Decimal | None = None
    slots: int = 0
    slot_seconds: int | None = None
    seconds_over_limit: int = 0
    conflicts: int = 0
    shares: Mapping[str, Any] | None = None
    warnings: tuple[UsageWarning, ...] = ()
    has_sites: bool = field(default=False, compare=False)
    """Whether any site has reported something that is not voided."""

    # Of a month that is closed: the lines that the statement of this number does not cover.
    late_lines: int = field(default=0, compare=False)
    late_for: int = field(default=0, compare=False)

    # Of a statement: what it says beyond what the month's own lines show.
    missing: int = field(default=0, compare=False)
    stated: tuple[UsageWarning, ...] = field(default=(), compare=False)
    incomplete: Sequence[str] = field(default=(), compare=False)

    @property
    def limit(self) -> int | None:
        """That of the month's last day."""
        limit: int | None = self.limits[-1][1]
        return limit

    @property
    def all_warnings(self) -> tuple[UsageWarning, ...]:
        return self.stated + self.warnings

    def dump(self) -> str:
        """Without the fields that have their default, as they take time to read."""
        given = {n: v for n, v in vars(self).items() if v != getattr(Summary, n, ...)}
        return json.dumps({"version": _VERSION, **given}, default=_plain, separators=(",", ":"))

    @classmethod
    def load(cls, text: str) -> "Summary":
        fields = json.loads(text)
        del fields["version"]
        for name in _DECIMALS:
            if name in fields:
                fields[name] = Decimal(fields[name])
        for name in ("warnings", "stated"):
            if name in fields:
                fields[name] = tuple(
                    UsageWarning(**w | {"kind": Kind(w["kind"])}) for w in fields[name]
                )
        return cls(**fields)


def summarise(sums: Sequence[MonthUsage], terms: MonthTerms) -> Summary:
    fields: dict[str, Any] = {}
    if usage := next((usage for usage in sums if usage.type == SESSIONS), None):
        fields["shares"] = shares_of(usage).to_json()
        fields["warnings"] = warnings_of(usage, terms)
        if figures := month_figures(usage, terms):
            names = (*_DECIMALS, "peak_slot", "slots", "seconds_over_limit", "conflicts")
            fields |= {name: getattr(figures, name) for name in names}
            fields["slot_seconds"] = usage.slot_seconds
    limits = [[step.since, step.limit] for step in terms.steps]
    has_sites = any(not site.voided for usage in sums for site in usage.sites)
    return Summary(terms.timezone, terms.start, terms.end, limits, has_sites=has_sites, **fields)


def dump_sites(sums: Sequence[MonthUsage]) -> str:
    sites = [
        SiteSummary(
            s.site, s.macs, s.first, s.until, s.reported.ranges, s.voided, usage.slot_seconds
        )
        for usage in sums
        for s in usage.sites
    ]
    return json.dumps({"version": _VERSION, "sites": sites})


def load_sites(texts: Iterable[str]) -> list[SiteSummary]:
    """Those of several months together."""
    return [SiteSummary(*site) for text in texts for site in json.loads(text)["sites"]]


def _plain(value: Decimal | UsageWarning) -> object:
    return str(value) if isinstance(value, Decimal) else vars(value)
