"""Keeps a month's sums day by day, so that an upload costs only the days that it touches.

The result is always what `add_up_month` gives for the whole month. Two things are decided for a
whole month and not for a day: the slot length of its totals, and the slot length and the name of
an instance that lacks records. So each day also keeps what it assumed. Where the days do not
plainly agree, as after a change of the slot length, the month is added up whole.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import gcd
from typing import Any

from meterd.formats.coverage import LineOrRecord
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import MonthTerms, Void
from meterd.usage.aggregate import Stretch, add_up_month, stamps_needed, voided_time
from meterd.usage.instances import collect
from meterd.usage.slots import TOLERANCE_SECONDS, USUAL_SECONDS, grid_of
from meterd.usage.sums import (
    VERSION,
    MonthUsage,
    between,
    dump_months,
    joined,
    load_months,
    union,
)

_DAY = 86400
# With no shorter step, no length but the usual one or a longer one can be inferred.
_MIN_STEP_SECONDS = USUAL_SECONDS - 2 * TOLERANCE_SECONDS
# Fewer lines than this cannot show a longer slot.
_MIN_LINES_FOR_LONGER = 4

Reader = Callable[[range], Iterable[LineOrRecord]]


@dataclass
class _Day:
    """One day's sums, and what they assumed. It is stored as JSON."""

    sums: str
    lengths: list[int]
    recorded: list[str]
    """The instances that have records."""
    bare: list[dict[str, Any]]
    """A summary of the lines without records, for each instance and type that has any."""


def update_month(
    kept: str | None, changed: RangeSet, read: Reader, terms: MonthTerms, voids: Sequence[Void] = ()
) -> tuple[list[MonthUsage], str]:
    """One contract's sums for a month, and the text to pass as `kept` the next time.

    `changed` has the stamps of the lines that have arrived since and of those that they conflict
    with, and all the seconds of the new records. `read` gives the lines that are stamped in some
    seconds with those that they conflict with, and the records that have time in them.
    """
    basis = [VERSION, terms.month, terms.start, terms.end, [void.to_json() for void in voids]]
    bounds = [terms.start, *range(terms.start // _DAY * _DAY + _DAY, terms.end, _DAY), terms.end]
    spans = [range(start, stop) for start, stop in pairwise(bounds)]
    days, sums = _load(kept, basis)
    stale = [
        span
        for span, needed in zip(spans, map(stamps_needed, spans), strict=True)
        if span.start not in days or changed & between(needed.start, needed.stop)
    ]
    for first, last in union(between(span.start, span.stop) for span in stale).ranges:
        series = collect(read(stamps_needed(range(first, last + 1))))
        for span in (span for span in stale if first <= span.start <= last):
            stretches = {key: Stretch(found, span, voids) for key, found in series.items()}
            pieces = (stretch.sums(*key, terms.month) for key, stretch in stretches.items())
            sums[span.start] = [piece for piece in pieces if piece]
            days[span.start] = _day(sums[span.start], stretches)
    stored = {"basis": basis, "days": [[span.start, vars(days[span.start])] for span in spans]}
    text = json.dumps(stored, separators=(",", ":"))
    if not _agree(list(days.values())):
        return add_up_month(read(stamps_needed(terms.seconds)), terms, voids), text
    by_series = defaultdict(list)
    for piece in (piece for span in spans for piece in sums[span.start]):
        by_series[piece.contract, piece.type].append(piece)
    months = (joined(by_series[key], terms.seconds) for key in sorted(by_series))
    voided = voided_time(voids, terms.seconds)  # Also of the days on which nothing was reported.
    return [replace(month, findings={**month.findings, **voided}) for month in months], text


def _load(kept: str | None, basis: object) -> tuple[dict[int, _Day], dict[int, list[MonthUsage]]]:
    """The days that can still be used, and their sums. Anything damaged is left out."""
    try:
        stored = json.loads(kept or "")
        if stored["basis"] != basis:
            return {}, {}
        days = {start: _Day(**fields) for start, fields in stored["days"]}
    except (KeyError, TypeError, ValueError):
        return {}, {}
    loaded = ((start, load_months(day.sums)) for start, day in days.items())
    sums = {start: pieces for start, pieces in loaded if pieces is not None}
    return {start: days[start] for start in sums}, sums


def _day(sums: list[MonthUsage], stretches: dict[tuple[str, str], Stretch]) -> _Day:
    every = stretches.values()
    return _Day(
        sums=dump_months(sums),
        lengths=sorted({run.slot_seconds for one in every for run in one.runs if run.parts}),
        recorded=sorted({s.instance for one in every for s in one.selections if s.has_records}),
        bare=[found for (_, kind), one in stretches.items() for found in _bare(kind, one)],
    )


def _bare(kind: str, stretch: Stretch) -> Iterator[dict[str, Any]]:
    for selection in stretch.selections:
        if selection.bare or (selection.voided and not selection.has_records):
            values = sorted(selection.bare)
            points = [(value.counter, value.stamp) for value in values]
            yield {
                "instance": selection.instance,
                "type": kind,
                "macs": sorted({value.mac for value in values}),
                "lines": len(values),
                "grid": grid_of(values),
                "steady": _is_steady(points),
                "ends": points[:1] + points[-1:],
            }


def _is_steady(points: Iterable[Sequence[int]]) -> bool:
    """Whether counters and stamps rise together, with no step too short for the usual slot."""
    return all(
        later - earlier >= _MIN_STEP_SECONDS * (after - before)
        for (before, earlier), (after, later) in pairwise(sorted(map(tuple, points)))
    )


def _agree(days: Sequence[_Day]) -> bool:
    """Whether adding up the whole month would assume just what each day did."""
    lengths = {length for day in days for length in day.lengths}
    recorded = {instance for day in days for instance in day.recorded}
    bare = defaultdict(list)
    for found in (found for day in days for found in day.bare):
        bare[found["instance"], found["type"]].append(found)
    return len(lengths) < 2 and all(
        lengths <= {USUAL_SECONDS}
        and instance not in recorded
        and len({mac for day in found for mac in day["macs"]}) < 2
        and all(day["steady"] for day in found)
        and _is_steady(point for day in found for point in day["ends"])
        and (
            gcd(*(day["grid"] for day in found)) <= USUAL_SECONDS
            or sum(day["lines"] for day in found) < _MIN_LINES_FOR_LONGER
        )
        for (instance, _), found in bare.items()
    )
