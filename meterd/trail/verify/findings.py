"""What verifying a trail has found."""

from dataclasses import dataclass, field
from typing import NamedTuple

_MAX_LISTED = 100


class Place(NamedTuple):
    """A line of a file."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


class Finding(NamedTuple):
    """One fault or note. `place` is None if it does not concern a single line."""

    place: Place | None
    text: str

    def __str__(self) -> str:
        return f"{self.place}: {self.text}" if self.place else self.text


@dataclass
class Findings:
    """The result of a verification. The field names are the keys of `verify-trail --json`.

    A fault fails the verification, and a note does not. Only the first 100 of each are listed.
    """

    records: int = 0
    chains: int = 0
    interrupted: int = 0
    unsealed: int = 0
    anchors: int = 0
    audit_lines: int = 0
    faults: list[Finding] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    unlisted_faults: int = 0
    unlisted_notes: int = 0

    def fault(self, place: Place | None, text: str) -> None:
        if len(self.faults) < _MAX_LISTED:
            self.faults.append(Finding(place, text))
        else:
            self.unlisted_faults += 1

    def note(self, place: Place | None, text: str) -> None:
        if len(self.notes) < _MAX_LISTED:
            self.notes.append(Finding(place, text))
        else:
            self.unlisted_notes += 1
