"""Chains of sealed records: their tags, the links between them, and anchors. No I/O, no clock.

Within a chain whose key is K, this is Acra's scheme:

    k(1) = SHA256(K)    s(0) = ""    s(n) = HMAC(k(n), entry + s(n-1))    k(n+1) = SHA256(k(n))
    line = entry + " integrity=" + hex(SHA256(s(n))), and " chain=new" after the first

We call k(1) the chain's seed. It is all that a writer needs, so no K is ever stored on the host.
The next chain's K is an HMAC of a label under the seed. Every entry begins with "<" and no label
does, so a label's HMAC is never some record's s(n).

Two things go beyond Acra's scheme. A chain's first record holds a `ChainLink`, which names the
chain before it, so a missing chain is noticed. An `Anchor` names one record and its tag. The
receiver keeps the anchors that come with uploads, so a loss at the trail's very end is noticed too.
"""

import hmac
import re
from binascii import hexlify
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from typing import NamedTuple

from meterd.errors import FormatError
from meterd.trail.events import Kind
from meterd.trail.rfc5424 import (
    BEFORE_TAG,
    CHAIN_END,
    CHAIN_NEW,
    MAX_SEAL_BYTES,
    TAG_FIELD_BYTES,
    read_record,
)

KEY_BYTES = 32

_SEAL = re.compile(rb" integrity=([0-9a-f]{64})(?: chain=new)?")


_VERSION = "1"

# Deriving a key takes as many steps as these numbers say, so they have a bound.
_CHAIN_NUMBER = "[1-9][0-9]{0,6}"
_RECORD_COUNT = "[0-9]{1,9}"
_ANCHOR = re.compile(
    rf"\b{_VERSION}:([0-9a-f]{{16}}):({_CHAIN_NUMBER}):({_RECORD_COUNT}):([0-9a-f]{{64}})\b"
)


def seed_of(key: bytes) -> bytes:
    return sha256(key).digest()


def next_seed(seed: bytes) -> bytes:
    return seed_of(hmac.digest(seed, b"meterd trail 1: next chain", "sha256"))


def key_id(first_key: bytes) -> str:
    """Names a first key in public."""
    return hmac.digest(seed_of(first_key), b"meterd trail 1: key id", "sha256").hex()[:16]


def proof_of_interruption(record_key: bytes) -> str:
    """Shows that the host still held this key, which a further record or the end destroys."""
    return hmac.digest(record_key, b"meterd trail 1: interrupted", "sha256").hex()[:32]


def record_key(seed: bytes, records: int) -> bytes:
    """The key for the record that follows the first `records` of a chain."""
    for _ in range(records):
        seed = sha256(seed).digest()
    return seed


def tag_of(line: bytes) -> str | None:
    """The tag that a line ends with, whether or not it is the right one."""
    found = _SEAL.fullmatch(
        line[-MAX_SEAL_BYTES if line.endswith(CHAIN_NEW) else -TAG_FIELD_BYTES :]
    )
    return found[1].decode() if found else None


def entry_of(line: bytes) -> bytes:
    """A sealed line without its seal."""
    return line.removesuffix(CHAIN_NEW)[:-TAG_FIELD_BYTES]


def is_end(line: bytes) -> bool:
    """Whether one of our sealed lines ends its chain. Any other entry ends in no outside text."""
    return entry_of(line).endswith(CHAIN_END)


@dataclass
class Chain:
    """The position in a chain, which seals or checks the next record. `Chain(seed)` is empty."""

    key: bytes = field(repr=False)
    mac: bytes = field(default=b"", repr=False)
    records: int = 0

    @property
    def tag(self) -> str:
        return sha256(self.mac).hexdigest()

    def seal(self, entry: bytes) -> bytes:
        self.mac = hmac.digest(self.key, entry + self.mac, "sha256")
        self.key = sha256(self.key).digest()
        self.records += 1
        return entry + BEFORE_TAG + self.tag.encode() + (CHAIN_NEW if self.records == 1 else b"")

    def begin(self, line: bytes) -> bool:
        """Takes the chain's first line, if that is what it is."""
        return line.endswith(CHAIN_NEW) and self.follow([line.removesuffix(CHAIN_NEW)]) == 1

    def follow(self, lines: Sequence[bytes], start: int = 0) -> int:
        """Takes lines for as long as each is the next. Returns the index of the first not taken."""
        # Verifying spends its time in this loop.
        key, mac, digest, cut = self.key, self.mac, hmac.digest, -TAG_FIELD_BYTES
        stop = len(lines)
        for index in range(start, stop):
            line = lines[index]
            following = digest(key, line[:cut] + mac, "sha256")
            if line[cut:] != BEFORE_TAG + hexlify(sha256(following).digest()):
                stop = index
                break
            key, mac = sha256(key).digest(), following
        self.key, self.mac = key, mac
        self.records += stop - start
        return stop


@dataclass(frozen=True)
class Interruption:
    """The report that the previous chain was interrupted, and how far it had got.

    `written` counts its records, and `synced` those known to be on the disk. The proof is for
    `synced`. No key for an earlier record is left on the host, so nobody can fake a crash to hide
    the removal of earlier records.
    """

    written: int
    synced: int
    proof: str


@dataclass(frozen=True)
class ChainLink:
    """The content of a chain's first record, which ties it to the previous chain.

    `number` counts from 1 under each key. `previous` is the last tag of the previous chain.
    """

    key_id: str
    number: int
    previous: str | None
    interruption: Interruption | None

    def parameters(self) -> dict[str, object]:
        return {
            "version": _VERSION,
            "key": self.key_id,
            "number": self.number,
            "previous": self.previous,
            **(asdict(self.interruption) if self.interruption else {}),
        }


def read_link(line: bytes) -> ChainLink:
    """Raises FormatError with the rest of a sentence about the line."""
    record = read_record(line)
    if not record or record.msgid != Kind.CHAIN_START.name:
        raise FormatError("is not how meterd begins a chain; for Acra's logs, use --acra")
    given = record.parameters
    if given.get("version") != _VERSION:
        raise FormatError("was changed, or comes from a newer meterd: its version is unknown")

    def checked(name: str, pattern: str) -> str:
        if not re.fullmatch(pattern, given.get(name, "")):
            raise FormatError(f'was changed: its "{name}" cannot be read')
        return given[name]

    interruption = None
    if "proof" in given:
        written, synced = (int(checked(name, _RECORD_COUNT)) for name in ("written", "synced"))
        interruption = Interruption(written, synced, checked("proof", "[0-9a-f]{32}"))
    number = int(checked("number", _CHAIN_NUMBER))
    return ChainLink(checked("key", "[0-9a-f]{16}"), number, given.get("previous"), interruption)


class Anchor(NamedTuple):
    """One record's place and tag, for somebody else to keep."""

    key_id: str
    chain: int
    record: int
    tag: str

    def __str__(self) -> str:
        return ":".join(map(str, (_VERSION, *self)))


def find_anchors(text: str) -> list[Anchor]:
    return [
        Anchor(key, int(chain), int(record), tag)
        for key, chain, record, tag in _ANCHOR.findall(text.lower())
    ]
