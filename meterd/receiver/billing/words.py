"""Figures, times, terms and voids as a billing clerk reads them."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

from meterd.base.clock import format_duration
from meterd.base.text import counted
from meterd.formats.terms import Void
from meterd.receiver.billing.schedule import Schedule
from meterd.receiver.billing.summary import Summary
from meterd.receiver.store.terms import Term
from meterd.usage.calendar import zone_named
from meterd.usage.render.tables import when
from meterd.usage.warnings import in_words


def figure(value: Decimal | int | None, absent: str = "-") -> str:
    return absent if value is None else f"{value:,}"


def duration(seconds: int) -> str:
    return in_words(seconds) or "none"


def local_time(stamp: int, timezone: str) -> str:
    return when(stamp, zone_named(timezone))


def describe_term(schedule: Schedule, term: Term) -> str:
    """`Limit: 25, then 40 from 2026-03-15.`"""

    def steps() -> Iterator[str]:
        for day, value in schedule.steps[term]:
            shown = (
                format_duration(value) if term is Term.SLOT else "none" if value is None else value
            )
            yield f"{shown}" if day == date.min else f"{shown} from {day}"

    names = {Term.TIMEZONE: "Time zone", Term.EXPIRES: "Last day"}
    return f"{names.get(term, term.capitalize())}: {', then '.join(steps())}."


def describe_void(void: Void, timezone: str, *, name_zone: bool = False) -> str:
    """`site test-1 from 2026-03-05 10:20`"""
    whose = (void.site and f"site {void.site}", void.key and f"key {void.key}")
    period = [
        f"{word} {local_time(stamp, timezone)}"
        for word, stamp in (("from", void.start), ("until", void.end))
        if stamp is not None
    ]
    zone = [timezone] if period and name_zone else []
    return " ".join([" with ".join(filter(None, whose)) or "all sites", *period, *zone])


def describe_shares(shares: Mapping[str, Any]) -> str:
    """`99.50% was exact and 0.50% blind`"""
    names = {"unknown": "of unknown quality"}
    parts = [f"{share:.2f}% {names.get(name, name)}" for name, share in shares.items() if share]
    return _listed(parts or ["none counted"]).replace(" ", " was ", 1)


def describe_excess(month: Summary) -> str:
    return f"Use was over the limit for {duration(month.seconds_over_limit)}."


def describe_conflicts(month: Summary) -> str:
    return (
        f"There is more than one version of {counted(month.conflicts, 'line')}, as when a running "
        "machine is cloned. Only the highest counts, so the figures may be too low."
    )


def describe_amendment(signed: Summary, present: Summary, late_lines: int) -> str:
    """Why an amendment would differ from the statement, and how."""
    names = {"peak": "the peak", "mean": "the mean", "p95": "P95", "limit": "the limit"}
    changes = [
        f"{name} from {figure(before, 'none')} to {figure(after, 'none')}"
        for field, name in names.items()
        if (before := getattr(signed, field)) != (after := getattr(present, field))
    ]
    if signed.seconds_over_limit != present.seconds_over_limit:
        before, after = (duration(m.seconds_over_limit) for m in (signed, present))
        changes.append(f"the time over the limit from {before} to {after}")
    if (signed.timezone, signed.start, signed.end) != (
        present.timezone,
        present.start,
        present.end,
    ):
        changes.append("the month's hours")
    if signed.warnings != present.warnings:
        changes.append("the warnings")
    cause = "Its terms, voids or coverage records have changed since it was closed."
    if late_lines:
        cause = f"{counted(late_lines, 'line')} arrived after it was closed."
    if present.incomplete and not signed.incomplete:
        lacks = f"It has turned out to be incomplete. {present.incomplete[0]}"
        cause = f"{cause} {lacks}" if late_lines or changes else lacks
    if not changes:
        return f"{cause} An amendment would have the same peak, mean and P95."
    return f"{cause} An amendment would change {_listed(changes)}."


def _listed(words: Sequence[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
