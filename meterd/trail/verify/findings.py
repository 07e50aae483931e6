"""What verifying a trail has found."""

from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_LISTED = 100


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


class Finding(NamedTuple):
    """`place` is None for what concerns no one line."""

    place: Place | None
    text: str

    def __str__(self) -> str:
        return f"{self.place}: {self.text}" if self.place else self.text


@dataclass
class Findings:
    """A fault fails the verification, and a note does not. Only the first of each are listed."""

    records: int = 0
    chains: int = 0
    interrupted: int = 0
    anchors: int = 0
    audit_lines: int = 0
    faults: list[Finding] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    unlisted_faults: int = 0
    unlisted_notes: int = 0

    def fault(self, place: Place | None, text: str) -> None:
        if len(self.faults) < _MOST_LISTED:
            self.faults.append(Finding(place, text))
        else:
            self.unlisted_faults += 1

    def note(self, place: Place | None, text: str) -> None:
        if len(self.notes) < _MOST_LISTED:
            self.notes.append(Finding(place, text))
        else:
            self.unlisted_notes += 1
