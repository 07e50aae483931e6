"""The cluster's total over time, as inline SVG that needs no script and no style attribute.

Only the shapes are stretched to the width of the page. Text is placed by percentages, so it keeps
its size on a phone. `markup.stylesheet` has the colours, and the margins in which the labels stand.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, time, tzinfo
from itertools import groupby
from math import ceil, floor, log10
from operator import itemgetter
from typing import NamedTuple

from meterd.base.clock import format_duration
from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.formats.warning import Kind
from meterd.usage.calendar import midnight, moment, month_of, seconds_of
from meterd.usage.render.markup import Html, element
from meterd.usage.render.tables import WARNING_TITLES, measure, when
from meterd.usage.statistics import UsageReport
from meterd.usage.sums import between, union
from meterd.usage.warnings import time_warned

COLUMNS = 400

_DAY = 86400
_MARKED = (Kind.BLIND, Kind.APPROXIMATE, Kind.OVERLAP, Kind.POSSIBLE_OVERLAP)
_MAX_TICKS = 8
_TICK_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
# With longer steps than these, the daily rhythm would be a blur. Whole days are drawn instead.
_STEP_SECONDS = tuple(seconds for seconds in _TICK_SECONDS if seconds <= 7200)
_TICK_DAYS = (1, 2, 4, 7, 14)
_TICK_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000, 12000, 24000)


class _Step(NamedTuple):
    """A horizontal piece of the curve or the limit: its highest value in that time."""

    start: int
    stop: int
    value: float


@dataclass(frozen=True)
class _Frame:
    """The scales of the plot, which turn times and values into percentages."""

    seconds: range
    top: float
    zone: tzinfo

    def when(self, stamp: int) -> str:
        return when(stamp, self.zone)

    def x(self, stamp: float) -> float:
        return round(100 * (stamp - self.seconds.start) / len(self.seconds), 3)

    def y(self, value: float) -> float:
        return round(100 - 100 * value / self.top, 2)


def chart(report: UsageReport) -> Html:
    """A `<figure>` with its legend. Where slots are too many to draw, the highest one shows."""
    peak, gaps = report.peak_month, report.gaps()
    partial = RangeSet.spanning(p for s in report.servers() for p in s.silent.ranges) - gaps
    limits = _limits(report)
    levels = _levels(max([float(peak.peak), *(limit.value for limit in limits)]))
    frame = _Frame(report.seconds, levels[-1], report.zone)
    doubts = _doubts(report)
    description = (
        f"{measure(report)} from {frame.when(frame.seconds.start)} to "
        f"{frame.when(frame.seconds.stop)} {report.timezone}. "
        f"The peak is {peak.peak:,}, at {frame.when(peak.peak_slot)}."
    )
    drawing = element(
        "svg",
        *_gap_bands(gaps, frame),
        *_marks(partial, frame, "silent-mark"),
        *_marks(gaps, frame, "gap-mark"),
        *(mark for kind in doubts for mark in _doubt_marks(kind, doubts[kind], frame)),
        *(_rule(frame.y(level), "grid") for level in levels),
        *(_text(_short(level), 0, frame.y(level), "level", dx=-8, dy=4) for level in levels),
        *_time_axis(frame),
        _curve(list(_steps(report)), frame),
        *(_rule(frame.y(v), "limit", frame.x(start), frame.x(stop)) for start, stop, v in limits),
        *_peak(report, frame),
        role="img",
        aria_label=description,
        width="100%",
        height=280,
    )
    legend = _legend(report, gaps, partial, doubts)
    return element("figure", drawing, legend, class_="chart with-doubts" if doubts else "chart")


def _doubts(report: UsageReport) -> dict[Kind, RangeSet]:
    """The seconds to mark for each kind of warning that there is."""
    found = [time_warned(month.usage, month.terms) for month in report.months if month.terms]
    times = {kind: union(month[kind] for month in found if kind in month) for kind in _MARKED}
    return {kind: seconds for kind, seconds in times.items() if seconds}


def _doubt_marks(kind: Kind, seconds: RangeSet, frame: _Frame) -> Iterator[Html]:
    """Above the plot and the peak's label, one row for each kind."""
    shown = seconds & between(frame.seconds.start, frame.seconds.stop)
    return _marks(shown, frame, f"doubt doubt-{kind}", str(-18 - 5 * _MARKED.index(kind)))


def _step_seconds(report: UsageReport, slot_seconds: int) -> int:
    """A whole number of slots that, where it can, divides a day or is whole days."""
    least = ceil(len(report.seconds) / COLUMNS)
    fitting = (s for s in (slot_seconds, *_STEP_SECONDS) if s >= least and s % slot_seconds == 0)
    return next(fitting, ceil(least / _DAY) * _DAY)


def _steps(report: UsageReport) -> Iterator[_Step]:
    for month in report.months:
        slots, totals, length = month.usage.slots, month.usage.totals, month.usage.slot_seconds
        width, first = _step_seconds(report, length), 0
        while first < len(slots):
            after = bisect_left(slots, (slots[first] // width + 1) * width, first)
            yield _Step(slots[first], slots[after - 1] + length, float(max(totals[first:after])))
            first = after


def _curve(steps: list[_Step], frame: _Frame) -> Html:
    runs: list[list[_Step]] = []
    for step in steps:
        if not runs or step.start - runs[-1][-1].stop >= len(frame.seconds) / COLUMNS:
            runs.append([])
        runs[-1].append(step)
    line = area = ""
    for run in runs:
        left = frame.x(run[0].start)
        outline = "".join(f"V{frame.y(step.value):g}H{frame.x(step.stop):g}" for step in run)
        line += f"M{left:g} {frame.y(run[0].value):g}{outline}"
        area += f"M{left:g} 100{outline}V100Z"
    return element(
        "svg",
        element("path", class_="area", d=area),
        element("path", class_="line", d=line),
        viewBox="0 0 100 100",
        preserveAspectRatio="none",
    )


def _gap_bands(gaps: RangeSet, frame: _Frame) -> Iterator[Html]:
    for first, last in gaps.ranges:
        if last + 1 - first >= len(frame.seconds) / COLUMNS:
            left, width = frame.x(first), round(frame.x(last + 1) - frame.x(first), 3)
            title = element(
                "title", f"No lines from {frame.when(first)} until {frame.when(last + 1)}"
            )
            yield element(
                "rect", title, class_="gap", x=f"{left}%", width=f"{width}%", height="100%"
            )


def _marks(seconds: RangeSet, frame: _Frame, name: str, y: str = "100%") -> Iterator[Html]:
    """Each is at least a column wide, so that even the shortest period shows."""
    start, span = frame.seconds.start, len(frame.seconds)
    columns = RangeSet.spanning(
        ((first - start) * COLUMNS // span, (last - start) * COLUMNS // span)
        for first, last in seconds.ranges
    )
    for first, last in columns.ranges:
        left, right = 100 * first / COLUMNS, 100 * (last + 1) / COLUMNS
        yield element("line", class_=name, x1=f"{left}%", x2=f"{right}%", y1=y, y2=y)


def _limits(report: UsageReport) -> list[_Step]:
    """The limit, in one piece for each value that it had in the time shown."""
    shown, found = report.seconds, list[_Step]()
    changes: list[tuple[int, int | None]] = [
        (step.since, step.limit)
        for month in report.months
        if month.terms and report.type == SESSIONS
        for step in month.terms.steps
    ]
    values = [next(same) for _, same in groupby(changes, itemgetter(1))] or [(0, report.limit)]
    stops = [*(since for since, _ in values[1:]), shown.stop]
    for (since, limit), until in zip(values, stops, strict=True):
        start, stop = max(since, shown.start), min(until, shown.stop)
        if limit is not None and start < stop:
            found.append(_Step(start, stop, limit))
    return found


def _peak(report: UsageReport, frame: _Frame) -> Iterator[Html]:
    month = report.peak_month
    x, y = frame.x(month.peak_slot + month.usage.slot_seconds / 2), frame.y(float(month.peak))
    title = element(
        "title", f"Peak {month.peak:,} at {frame.when(month.peak_slot)} {report.timezone}"
    )
    yield element("circle", title, class_="peak", cx=f"{x}%", cy=f"{y}%", r=4.5)
    side = "start" if x < 20 else "end" if x > 80 else "middle"
    yield _text(f"Peak {month.peak:,}", x, y, "peak-label", dy=-11, text_anchor=side)


def _legend(
    report: UsageReport, gaps: RangeSet, partial: RangeSet, doubts: dict[Kind, RangeSet]
) -> Html:
    length = max(month.usage.slot_seconds for month in report.months)
    width = _step_seconds(report, length)
    total = f"Total of all servers, by {format_duration(length)} slot"
    if width > length:
        total = f"Total of all servers: the highest slot in each {format_duration(width)}"
    keys = [element("span", total, class_="key key-total")]
    if limits := _limits(report):
        text = "Limit " + ", then ".join(f"{limit.value:,}" for limit in limits)
        keys.append(element("span", text, class_="key key-limit"))
    if gaps:
        text = f"No lines: {format_duration(len(gaps))}"
        keys.append(element("span", text, class_="key key-gap"))
    if partial:
        text = f"A server was silent: {format_duration(len(partial))}"
        keys.append(element("span", text, class_="key key-silent"))
    for kind, seconds in doubts.items():
        text = f"{WARNING_TITLES[kind]}: {format_duration(len(seconds))}"
        keys.append(element("span", text, class_=f"key doubt doubt-{kind}"))
    return element("figcaption", *keys, element("span", f"Times are in {report.timezone}"))


def _levels(highest: float) -> list[float]:
    """Round values from 0 to a little above `highest`."""
    needed = max(highest, 1) * 1.04
    unit = 10.0 ** floor(log10(needed / 5))
    step = next(unit * times for times in (1, 2, 2.5, 5, 10) if 5 * unit * times >= needed)
    return [step * index for index in range(ceil(needed / step) + 1)]


def _short(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _time_axis(frame: _Frame) -> Iterator[Html]:
    for index, (stamp, label) in enumerate(_ticks(frame.seconds, frame.zone)):
        x = frame.x(stamp)
        yield element("line", class_="grid", x1=f"{x}%", x2=f"{x}%", y1="0%", y2="100%")
        # A narrow screen shows every other label.
        name = "tick minor" if index % 2 else "tick"
        yield _text(label, x, 100, name, dy=22, text_anchor="end" if x > 97 else "middle")


def _ticks(seconds: range, zone: tzinfo) -> list[tuple[int, str]]:
    first, last = (moment(stamp, zone) for stamp in (seconds[0], seconds[-1]))
    for step in (step for step in _TICK_SECONDS if len(seconds) < step * _MAX_TICKS):
        start = seconds.start + (midnight(first.date(), zone) - seconds.start) % step
        clock = "%H:%M:%S" if step < 60 else "%H:%M"
        moments = ((stamp, moment(stamp, zone)) for stamp in range(start, seconds.stop, step))
        return [(s, m.strftime("%-d %b" if m.time() == time.min else clock)) for s, m in moments]
    for step in (days for days in _TICK_DAYS if len(seconds) < days * _DAY * _MAX_TICKS):
        days = map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1, step))
        ticks = ((midnight(day, zone), day.strftime("%-d %b")) for day in days)
        return [tick for tick in ticks if tick[0] in seconds]
    step = next(n for n in _TICK_MONTHS if len(seconds) < n * 30.5 * _DAY * _MAX_TICKS)
    months = range(first.year * 12 + first.month - 1, last.year * 12 + last.month)
    starts = [seconds_of(f"{n // 12}-{n % 12 + 1}", zone).start for n in months if n % step == 0]
    return [
        (start, month_of(start, zone)[:4] if step >= 12 else moment(start, zone).strftime("%b %Y"))
        for start in starts
        if start in seconds
    ]


def _rule(y: float, name: str, left: float = 0, right: float = 100) -> Html:
    return element("line", class_=name, x1=f"{left:g}%", x2=f"{right:g}%", y1=f"{y}%", y2=f"{y}%")


def _text(text: str, x: float, y: float, name: str, **attributes: object) -> Html:
    return element("text", text, class_=name, x=f"{x}%", y=f"{y}%", **attributes)
