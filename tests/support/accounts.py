"""Lines and records that say exactly what a test needs. They are not signed, and cost nothing.

Times are in seconds after the start of 5 March 2026, with up to three decimals.
"""

from decimal import Decimal
from itertools import cycle

from meterd.formats.coverage import Coverage, Period, Quality, Record
from meterd.formats.line import Line
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import MonthTerms, Step
from meterd.usage.aggregate import add_up_month
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT

HOUR, DAY = 3600, 86400


def bare(instance, *stamps, average=6, first=1, mac="", kind="S"):
    """Lines without records. None stands for one that is lost."""
    return [
        Line(CONTRACT, mac, kind, instance, T + at, Decimal(average), counter, "")
        for counter, at in enumerate(stamps, first)
        if at is not None
    ]


def watched(instance, *spans, sessions=(6,), prints=(), blind=(), first=1, mac="", **stated):
    """The lines of a meter that saw `spans`, and then their record.

    The slots have `sessions` in turn. `prints` has a letter for each fingerprint, by slot.
    """
    periods = [Period(_ms(a), _ms(b), Quality.EXACT) for a, b in spans]
    periods += [Period(_ms(a), _ms(b), Quality.BLIND, "log_gap") for a, b in blind]
    periods.sort(key=lambda period: period.start_ms)
    slot = stated.pop("slot", 600)
    length = slot * 1000
    start, end = periods[0].start_ms // length * slot, -(-periods[-1].end_ms // length) * slot
    lines, remainders, counts = [], {}, cycle(sessions)
    for at in range(start, end, slot):
        seen = sum(
            max(min(_ms(b), (at + slot) * 1000) - max(_ms(a), at * 1000), 0) for a, b in spans
        )
        if seen:
            counter = first + len(lines)
            cents, remainders[counter] = divmod(next(counts) * seen, slot * 10)
            lines += bare(instance, at - T, average=Decimal(cents) / 100, first=counter, mac=mac)
    coverage = Coverage(
        **{"site": instance, "source": "mosquitto-log", **stated},
        slot_seconds=slot,
        start=start,
        end=end,
        lines=RangeSet.of(remainders),
        periods=tuple(periods),
        remainders=remainders,
        fingerprints={T + at: tuple(letters) for at, letters in dict(prints).items()},
    )
    return [*lines, Record(CONTRACT, mac, instance, first + len(lines), coverage, f"{coverage}|")]


def short_month(start=0, end=6 * HOUR):
    return MonthTerms("2026-03", "UTC", T + start, T + end, (Step(T + start),))


def sums(items, start=0, end=6 * HOUR, voids=()):
    (usage,) = add_up_month(items, short_month(start, end), voids)
    return usage


def totals(usage):
    return {slot - T: total for slot, total in zip(usage.slots, usage.totals, strict=True)}


def found(usage, state, detail=None):
    """When each site was in a state, as pairs of a start and an end."""
    return {
        finding.site: [((a - T * 1000) / 1000, (b + 1 - T * 1000) / 1000) for a, b in times.ranges]
        for finding, times in usage.findings.items()
        if finding.state == state and detail in (None, finding.detail)
    }


def _ms(seconds):
    return T * 1000 + round(seconds * 1000)
