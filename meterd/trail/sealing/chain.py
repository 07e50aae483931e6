"""The seal's arithmetic. No I/O, no clock.

Within a chain whose key is K, this is Acra's scheme:

    k(1) = SHA256(K)    s(0) = ""    s(n) = HMAC(k(n), entry + s(n-1))    k(n+1) = SHA256(k(n))
    line = entry + " integrity=" + hex(SHA256(s(n))), and " chain=new" after the first

We call k(1) the chain's seed. It is all that a writer needs, so no K is ever stored on the host.
The next chain's K is an HMAC of a label under the seed. Every entry begins with "<" and no label
does, so a label's HMAC is never some record's s(n).
"""

import hmac
import re
from binascii import hexlify
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256

KEY_BYTES = 32
NEW = b" chain=new"
END = b" chain=end"
END_TEXT = "End of current audit log chain"

_BEFORE_TAG = b" integrity="
_SEAL_BYTES = len(_BEFORE_TAG) + 64
_SEAL = re.compile(rb" integrity=([0-9a-f]{64})(?: chain=new)?")
MOST_ADDED = _SEAL_BYTES + len(NEW)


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
    found = _SEAL.fullmatch(line[-MOST_ADDED if line.endswith(NEW) else -_SEAL_BYTES :])
    return found[1].decode() if found else None


def entry_of(line: bytes) -> bytes:
    """A sealed line without its seal."""
    return line.removesuffix(NEW)[:-_SEAL_BYTES]


def is_end(line: bytes) -> bool:
    """Whether one of our sealed lines ends its chain. Any other entry ends in no outside text."""
    return entry_of(line).endswith(END)


@dataclass
class Chain:
    """Where a chain stands. `Chain(seed)` is one with no record yet."""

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
        return entry + _BEFORE_TAG + self.tag.encode() + (NEW if self.records == 1 else b"")

    def begin(self, line: bytes) -> bool:
        """Takes the chain's first line, if that is what it is."""
        return line.endswith(NEW) and self.follow([line.removesuffix(NEW)]) == 1

    def follow(self, lines: Sequence[bytes], start: int = 0) -> int:
        """Takes lines for as long as each is the next. Returns the index of the first not taken."""
        # Verifying spends its time in this loop.
        key, mac, digest, cut = self.key, self.mac, hmac.digest, -_SEAL_BYTES
        stop = len(lines)
        for index in range(start, stop):
            line = lines[index]
            following = digest(key, line[:cut] + mac, "sha256")
            if line[cut:] != _BEFORE_TAG + hexlify(sha256(following).digest()):
                stop = index
                break
            key, mac = sha256(key).digest(), following
        self.key, self.mac = key, mac
        self.records += stop - start
        return stop
