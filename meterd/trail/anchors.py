"""Holds the trail to the anchors that the receiver kept, which shows a loss at its very end."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from meterd.trail.findings import Findings, Place
from meterd.trail.links import Anchor, Link
from meterd.trail.seal import tag_of


class AnchorCheck:
    """A contract's other servers have other keys, so anchors under those are passed over."""

    def __init__(
        self, anchors: Collection[Anchor], key_ids: Collection[str], findings: Findings
    ) -> None:
        self._findings = findings
        self._waiting: defaultdict[tuple[str, int], set[Anchor]] = defaultdict(set)
        self._foreign = {anchor.key_id for anchor in anchors} - set(key_ids)
        for anchor in anchors:
            if anchor.key_id in key_ids:
                self._waiting[anchor[:2]].add(anchor)
        self._first: Link | None = None
        self._last: Place | None = None

    def see(self, lines: Sequence[bytes], place: Place, link: Link, record: int) -> None:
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
