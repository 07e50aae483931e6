"""A chain's first record, which ties it to the chain before, and the anchor that marks a record."""

import re
from dataclasses import asdict, dataclass
from typing import NamedTuple

from meterd.errors import FormatError
from meterd.trail.events import Kind
from meterd.trail.rfc5424 import read_record

VERSION = "1"

# Deriving a key takes as many steps as these numbers say, so they have a bound.
_CHAIN_NUMBER = "[1-9][0-9]{0,6}"
_RECORD_COUNT = "[0-9]{1,9}"
_ANCHOR = re.compile(
    rf"\b{VERSION}:([0-9a-f]{{16}}):({_CHAIN_NUMBER}):({_RECORD_COUNT}):([0-9a-f]{{64}})\b"
)


@dataclass(frozen=True)
class Interruption:
    """How far the chain before had got: records written, and those known to be on the disk.

    The proof is for `synced`. No key for an earlier place is left on the host, so a crash cannot
    be faked to hide a cut that reaches further back.
    """

    written: int
    synced: int
    proof: str


@dataclass(frozen=True)
class Link:
    """`number` counts from 1 under each key. `previous` is the last tag of the chain before."""

    key_id: str
    number: int
    previous: str | None
    interruption: Interruption | None

    def parameters(self) -> dict[str, object]:
        return {
            "version": VERSION,
            "key": self.key_id,
            "number": self.number,
            "previous": self.previous,
            **(asdict(self.interruption) if self.interruption else {}),
        }


def read_link(line: bytes) -> Link:
    """Raises FormatError with the rest of a sentence about the line."""
    record = read_record(line)
    if not record or record.msgid != Kind.CHAIN_START.name:
        raise FormatError("is not how meterd begins a chain; for Acra's logs, use --acra")
    given = record.parameters
    if given.get("version") != VERSION:
        raise FormatError("was changed, or comes from a newer meterd: its version is unknown")

    def field(name: str, pattern: str) -> str:
        if not re.fullmatch(pattern, given.get(name, "")):
            raise FormatError(f'was changed: its "{name}" cannot be read')
        return given[name]

    interruption = None
    if "proof" in given:
        written, synced = (int(field(name, _RECORD_COUNT)) for name in ("written", "synced"))
        interruption = Interruption(written, synced, field("proof", "[0-9a-f]{32}"))
    number = int(field("number", _CHAIN_NUMBER))
    return Link(field("key", "[0-9a-f]{16}"), number, given.get("previous"), interruption)


class Anchor(NamedTuple):
    """One record's place and tag, for somebody else to keep."""

    key_id: str
    chain: int
    record: int
    tag: str

    def __str__(self) -> str:
        return ":".join(map(str, (VERSION, *self)))


def find_anchors(text: str) -> list[Anchor]:
    return [
        Anchor(key, int(chain), int(record), tag)
        for key, chain, record, tag in _ANCHOR.findall(text.lower())
    ]
