"""The rules of Acra's own logs, in which every chain has the same key and none names another."""

import re
from collections.abc import Sequence

from meterd.errors import FormatError
from meterd.trail import seal
from meterd.trail.findings import Findings, Place
from meterd.trail.seal import Chain
from meterd.trail.walk import Progress, Rules

_QUOTED = re.compile(rb'"(?>(?:[^"\\]+|\\.)*)"')


class AcraRules(Rules):
    def __init__(self, keys: Sequence[bytes], findings: Findings) -> None:
        self._seeds = [seal.seed_of(key) for key in keys]
        self._findings = findings
        self._ends: dict[str, Place] = {}

    def begin(self, line: bytes, place: Place, before: Progress | None) -> Chain:
        if before and not self.is_end(before.line):
            self._findings.interrupted += 1
            self._findings.fault(
                before.place,
                "the chain is interrupted here; in Acra's logs, a crash and a cut look the same",
            )
        for chain in map(Chain, self._seeds):
            if chain.begin(line):
                return chain
        raise FormatError("does not match its tag: it was changed, or the key is the wrong one")

    def is_end(self, line: bytes) -> bool:
        """A user's text is in quotes if it holds a space, so it cannot pass for the marker."""
        entry = seal.entry_of(line)
        return seal.END_TEXT.encode() in entry and b"chain=end" in re.split(
            rb"[ |]", _QUOTED.sub(b'""', entry)
        )

    def took(self, lines: Sequence[bytes], place: Place, chain: Chain) -> None:
        if self.is_end(lines[-1]):
            end = Place(place.file, place.line + len(lines) - 1)
            if chain.tag in self._ends:
                earlier = self._ends[chain.tag]
                self._findings.fault(end, f"this chain repeats the one that ends at {earlier}")
            self._ends[chain.tag] = end
