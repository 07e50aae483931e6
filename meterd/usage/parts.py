"""Puts each line in its slot, as one instance's part of that slot.

A line with a record is in the slot that it states, and its amount is exact. A line without one is
in the slot that `slots` infers. A part belongs to the stretch of time in which its slot starts, so
a midnight inside a slot cuts no line in two. The parts just outside the stretch are placed too,
because they may overlap those inside it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from meterd.formats.coverage import Coverage
from meterd.formats.rangeset import RangeSet
from meterd.usage.calendar import ALL_TIME
from meterd.usage.instances import LINE_MARGIN_SECONDS, Selection, server_name
from meterd.usage.slots import (
    SlotValue,
    first_stamp,
    infer_lengths,
    next_start,
    own_length,
    slot_start,
)


@dataclass(eq=False)
class Run:
    """An instance's parts under one site name, slot length and source, in order of time.

    An instance has one, unless it was reconfigured or some of its lines lack their record. Those
    lines make a run with no `coverages`.
    """

    selection: Selection
    site: str
    server: str
    slot_seconds: int
    source: str = ""
    coverages: list[Coverage] = field(default_factory=list)
    parts: list["Part"] = field(default_factory=list)

    @property
    def instance(self) -> str:
        return self.selection.instance

    def inside(self) -> list["Part"]:
        return [part for part in self.parts if part.is_inside]


@dataclass(eq=False, slots=True)
class Part:
    """One line in its slot."""

    run: Run
    value: SlotValue
    slot: int
    amount: Decimal
    """Sessions x seconds."""
    seen: RangeSet
    """The milliseconds that it bills. Empty if it has no record."""
    is_inside: bool
    """Whether it belongs to the stretch of time that is being added up."""
    fingerprints: Collection[int] = ()
    """The slots for which its record has fingerprints."""
    is_counted: bool = True

    @property
    def slot_ms(self) -> tuple[int, int]:
        """The first and the last millisecond of its slot."""
        return self.slot * 1000, (self.slot + self.run.slot_seconds) * 1000 - 1


def place(selections: Sequence[Selection], seconds: range, forced: int | None) -> list[Run]:
    """`forced` is a slot length to use for lines without records, instead of an inferred one."""
    runs = [run for selection in selections for run in _recorded_runs(selection, seconds)]
    if not any(selection.bare for selection in selections):
        return runs
    values = {selection.instance: selection.values() for selection in selections}
    known = {
        selection.instance: forced or _stated_length(selection, values[selection.instance])
        for selection in selections
    }

    def lengths(start: int, stop: int) -> dict[str, int]:
        low, high = start - LINE_MARGIN_SECONDS, stop + LINE_MARGIN_SECONDS
        near = {name: [v for v in own if low <= v.stamp < high] for name, own in values.items()}
        return infer_lengths({name: own for name, own in near.items() if own}, known)

    def first_stamps(boundary: int) -> Mapping[str, int]:
        # Both months judge by the same lines here, so exactly one of them takes each early stamp.
        judged = lengths(boundary, boundary) if boundary in ALL_TIME else {}
        return {name: first_stamp(boundary, length) for name, length in judged.items()}

    starts, stops = first_stamps(seconds.start), first_stamps(seconds.stop)
    inferred = lengths(seconds.start, seconds.stop)
    for selection in selections:
        if selection.bare:
            name = selection.instance
            stamps = range(starts.get(name, seconds.start), stops.get(name, seconds.stop))
            runs.append(_bare_run(selection, inferred[name], seconds, stamps))
    return runs


def _stated_length(selection: Selection, values: Sequence[SlotValue]) -> int:
    """0 if no record states one. Lines that their records do not fit are judged by themselves."""
    if not selection.records:
        return 0
    shown = own_length(values) if selection.bare else None
    return shown or selection.records[-1].coverage.slot_seconds


def _recorded_runs(selection: Selection, seconds: range) -> Iterator[Run]:
    runs: dict[tuple[str, str, int, str], Run] = {}
    run_of: dict[int, Run] = {}
    for record in selection.records:
        said = record.coverage
        key = said.site, server_name(record.mac, record.instance), said.slot_seconds, said.source
        run = run_of[id(record)] = runs.setdefault(key, Run(selection, *key))
        run.coverages.append(said)
    for value, record, seen in selection.matched:
        run = run_of[id(record)]
        amount = value.average * run.slot_seconds
        if remainder := record.coverage.remainders.get(value.counter):
            amount = max(amount + Decimal(remainder) / 1000, Decimal())
        slot, cells = value.stamp, record.coverage.fingerprints
        run.parts.append(Part(run, value, slot, amount, seen, slot in seconds, cells))
    return (runs[key] for key in sorted(runs))


def _bare_run(selection: Selection, length: int, seconds: range, stamps: range) -> Run:
    values, nothing = selection.bare, RangeSet()
    mac = next((value for value in values if value.stamp in stamps), values[0]).mac
    server = server_name(mac, selection.instance)
    site = selection.records[-1].coverage.site if selection.records else server
    run = Run(selection, site, server, length)
    first, last = next_start(seconds.start, length), next_start(seconds.stop, length) - length
    for value in values:
        slot, is_inside = slot_start(value.stamp, length), value.stamp in stamps
        if is_inside and not first <= slot <= last:
            slot = min(max(slot, first), last)
        run.parts.append(Part(run, value, slot, value.average * length, nothing, is_inside))
    return run
