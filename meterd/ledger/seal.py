"""The keyed chain, which nobody can recompute from the database alone.

    seal(n) = HMAC(key, ["entry", link(n-1), every stored column of entry n])
    link(n) = HMAC(key, ["link", seal(n)])        link(0) = ""

Only the newest link is stored, in the chain's head. Whoever cuts off the tail lacks the link of the
entry that is then the last, so the head no longer fits, and nor does any entry added to it.
"""

import hmac
import json
from collections.abc import Iterable
from functools import lru_cache

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from meterd.formats.keys import PrivateKey

# SQLite lets any column hold bytes. They are encoded as a list, which no true value is.
_encode = json.JSONEncoder(separators=(",", ":"), default=lambda value: [repr(value)]).encode


class Sealer:
    """Computes seals and links, with a key that is derived from the receiver's signing key."""

    def __init__(self, private: PrivateKey) -> None:
        self._key = HKDF(SHA256(), 32, None, b"meterd ledger 1").derive(private.pem().encode())

    def entry(self, link: str, columns: Iterable[object]) -> str:
        return self._mac("entry", link, *columns)

    def link(self, seal: str) -> str:
        return self._mac("link", seal) if seal else ""

    def application(self, columns: Iterable[object]) -> str:
        return self._mac("application", *columns)

    def _mac(self, *values: object) -> str:
        return hmac.digest(self._key, _encode(values).encode(), "sha256").hex()


@lru_cache(maxsize=4)
def sealer_of(private: PrivateKey) -> Sealer:
    return Sealer(private)
