"""Compares the verified records with evidence from outside the trail.

The seal cannot show that whole chains are missing from the trail's end. The anchors that the
receiver kept can, and `AnchorCheck` looks for each of them. The trail also holds a hash of each
audit line from the moment it was signed. `SlotCheck` compares the audit log files with those
hashes, which catches even a line that was signed again with the real key.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from hashlib import sha256
from typing import NamedTuple

from meterd.base.text import printable
from meterd.formats.line import LineError, parse_line
from meterd.trail.events import Kind
from meterd.trail.rfc5424 import read_record
from meterd.trail.sealing.chain import Anchor, ChainLink, tag_of
from meterd.trail.verify.findings import Findings, Place

_SLOT_WRITE, _STOP = (f" {kind.name} [".encode() for kind in (Kind.SLOT_WRITE, Kind.STOP))
# A line is recorded before it is stored, so a crash may take the last ones that were signed.
_CRASH_WINDOW_SECONDS = 60


class AnchorCheck:
    """Checks that the trail holds each anchor that the receiver kept.

    A contract's other servers have other keys, so anchors under those keys are ignored.
    """

    def __init__(
        self, anchors: Collection[Anchor], key_ids: Collection[str], findings: Findings
    ) -> None:
        self._findings = findings
        self._waiting: defaultdict[tuple[str, int], set[Anchor]] = defaultdict(set)
        self._foreign = {anchor.key_id for anchor in anchors} - set(key_ids)
        for anchor in anchors:
            if anchor.key_id in key_ids:
                self._waiting[anchor[:2]].add(anchor)
        self._first: ChainLink | None = None
        self._last: Place | None = None

    def see(self, lines: Sequence[bytes], place: Place, link: ChainLink, record: int) -> None:
        self._first = self._first or link
        self._last = Place(place.file, place.line + len(lines) - 1)
        waiting = self._waiting.get((link.key_id, link.number), set())
        for anchor in sorted(a for a in waiting if 0 <= a.record - record < len(lines)):
            waiting.remove(anchor)
            index = anchor.record - record
            if tag_of(lines[index]) == anchor.tag:
                self._findings.anchors += 1
            else:
                self._findings.fault(
                    Place(place.file, place.line + index),
                    "the receiver was given another tag for this record: the trail was rewritten, "
                    "or the host was restored from a backup",
                )

    def finish(self) -> None:
        findings, first = self._findings, self._first
        if self._foreign:
            keys = ", ".join(sorted(self._foreign)[:10])
            findings.note(None, f"anchors under keys that were not given are passed over: {keys}")
        unmet = [
            anchor
            for anchors in self._waiting.values()
            for anchor in anchors
            # Whether chains may be missing at the start is the business of --pruned.
            if not (first and anchor.key_id == first.key_id and anchor.chain < first.number)
        ]
        if unmet:
            latest = max(unmet)
            findings.fault(
                self._last,
                f"the receiver saw record {latest.record} of chain {latest.chain} under key "
                f"{latest.key_id}, which is not in the trail that ends here",
            )
        elif not findings.anchors and not findings.faults:
            findings.fault(
                self._last, "no anchor belongs to these files; are they from another server?"
            )


class _SignedLine(NamedTuple):
    """The trail's record of one audit line being signed."""

    digest: str
    moment: float
    place: Place


class SlotCheck:
    """Checks that the audit log files hold exactly the lines that the trail recorded."""

    def __init__(self, findings: Findings, *, pruned: bool) -> None:
        self._findings = findings
        self._pruned = pruned
        self._signed: dict[tuple[str, int], _SignedLine] = {}
        self._stopped: set[str] = set()
        self._start: float | None = None

    def see(self, lines: Sequence[bytes], place: Place, link: ChainLink, record: int) -> None:
        if self._start is None and (first := read_record(lines[0])):
            self._start = first.moment
        for number, line in enumerate(lines, place.line):
            if not ((_SLOT_WRITE in line or _STOP in line) and (found := read_record(line))):
                continue
            given = found.parameters
            if found.msgid == Kind.STOP.name:
                self._stopped.add(given.get("instance", ""))
            elif found.msgid == Kind.SLOT_WRITE.name and given.get("counter", "").isdecimal():
                self._signed[given.get("instance", ""), int(given["counter"])] = _SignedLine(
                    given.get("sha256", ""), found.moment, Place(place.file, number)
                )

    def compare(self, audit_lines: Iterable[tuple[Place, str]]) -> None:
        """In both directions: no line may be changed or added, and none left out."""
        findings, older = self._findings, 0
        present: set[tuple[str, int]] = set()
        matched: set[tuple[str, int]] = set()
        for place, text in audit_lines:
            try:
                line = parse_line(text)
            except LineError as error:
                findings.fault(place, f"this line is damaged: {error}")
                continue
            name = (line.instance, line.counter)
            if signed := self._signed.get(name):
                present.add(name)
                if signed.digest == sha256(text.encode()).hexdigest():
                    matched.add(name)
                else:
                    findings.fault(place, f"this line is not the one recorded at {signed.place}")
            elif self._pruned and line.stamp < (self._start or 0):
                older += 1
            else:
                findings.fault(place, "the trail has no record of this line being signed")
        findings.audit_lines = len(matched)
        if older:
            findings.note(None, f"audit lines older than the trail, and so not proven: {older:,}")
        self._look_for_absent(present)

    def _look_for_absent(self, present: set[tuple[str, int]]) -> None:
        findings, pruned = self._findings, 0
        highest = dict(sorted(present))
        latest = {instance: signed.moment for (instance, _), signed in self._signed.items()}
        at_start = self._pruned and bool(present)
        for (instance, counter), signed in self._signed.items():
            what = f"line {counter} of instance {printable(instance)} was signed here"
            if (instance, counter) in present:
                at_start = False
            elif at_start:
                pruned += 1
            elif (
                instance not in self._stopped
                and counter > highest.get(instance, 0)
                and abs(latest[instance] - signed.moment) <= _CRASH_WINDOW_SECONDS
            ):
                findings.note(
                    signed.place, f"{what}, and not yet stored at a crash or when it was copied"
                )
            else:
                findings.fault(signed.place, f"{what}, but is in none of the audit log files")
        if pruned:
            findings.note(None, f"oldest audit lines that are taken as pruned: {pruned:,}")
