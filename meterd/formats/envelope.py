"""One POST to the receiver: a bare ciphertext as the body, and all else in headers.

Each envelope has fresh keys, wrapped for the receiver. Its MAC and the sender's signature both
cover the transcript: the call, every header, and the body's hash. A reply that holds anything
private is encrypted under the same keys, so only the sender can read it, and it answers no other
request.
"""

import base64
import hashlib
import hmac
import re
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from meterd.errors import FormatError
from meterd.formats import ciphers
from meterd.formats.keys import Crypto, PrivateKey, PublicKey

VERSION = "1"
MAX_BODY_BYTES = 4 << 20
_MAC_KEY_BYTES = 32

_BASE64 = "(?:[A-Za-z0-9+/]{4}){1,400}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
_IV = "(?:[0-9a-f]{8}){2,3}"
_MAC = "[0-9a-f]{64}"
# In the transcript's order.
_SIGNED_HEADERS = {
    "Meterd-Version": VERSION,
    "Meterd-Contract": "[ -{}~]{1,128}",
    "Meterd-Sender": "[0-9a-f]{32}",
    "Meterd-Time": "[0-9]{1,11}",
    "Meterd-Trail": "[ -~]{1,256}",
    "Meterd-Cipher": "|".join(suite.name for suite in ciphers.SUITES.values()),
    "Meterd-IV": _IV,
    "Meterd-Keys": _BASE64,
}
_NO_TRAIL = "-"

Decrypt = Callable[[bytes, bytes, bytes], bytes]
"""Like `ciphers.decrypt`."""


class Call(StrEnum):
    """A kind of request to the receiver. Each has its own path."""

    UPLOAD = "upload"
    HOLDINGS = "holdings"
    FETCH = "fetch"
    VALIDATE = "validate"
    JOIN = "join"

    @property
    def path(self) -> str:
        return f"/v{VERSION}/{self}"


@dataclass(frozen=True)
class Keys:
    """The secret keys of one envelope and its reply: one to encrypt, and one for the MAC."""

    cipher: bytes = field(repr=False)
    mac: bytes = field(repr=False)


@dataclass(frozen=True)
class Envelope:
    """An encrypted and signed request. The sender calls `seal`, and the receiver `open`."""

    call: Call
    headers: Mapping[str, str]
    body: bytes = field(repr=False)

    @classmethod
    def seal(
        cls,
        call: Call,
        plaintext: bytes,
        *,
        contract: str,
        crypto: Crypto,
        sender: PrivateKey,
        receiver: PublicKey,
        now: float,
        trail: str | None = None,
    ) -> tuple["Envelope", Keys]:
        suite = ciphers.SUITES[crypto]
        keys = Keys(ciphers.new_key(suite), secrets.token_bytes(_MAC_KEY_BYTES))
        iv = secrets.token_bytes(suite.iv_bytes)
        headers = {
            "Meterd-Version": VERSION,
            "Meterd-Contract": contract,
            "Meterd-Sender": sender.public.fingerprint,
            "Meterd-Time": str(int(now)),
            "Meterd-Trail": trail or _NO_TRAIL,
            "Meterd-Cipher": suite.name,
            "Meterd-IV": iv.hex(),
            "Meterd-Keys": base64.b64encode(receiver.wrap(keys.cipher + keys.mac)).decode(),
        }
        body = ciphers.encrypt(keys.cipher, iv, plaintext)
        transcript = cls(call, headers, body).transcript
        proofs = {
            "Meterd-MAC": _mac(keys, transcript),
            "Meterd-Signature": base64.b64encode(sender.sign(transcript)).decode(),
        }
        return cls(call, headers | proofs, body), keys

    @classmethod
    def parse(cls, call: Call, headers: Mapping[str, str], body: bytes) -> "Envelope":
        """Checks only the form of the headers, not the signature or the MAC."""
        expected = {**_SIGNED_HEADERS, "Meterd-MAC": _MAC, "Meterd-Signature": _BASE64}
        return cls(call, _checked_headers(headers, expected), body)

    @cached_property
    def transcript(self) -> bytes:
        covered = [self.headers[name] for name in _SIGNED_HEADERS]
        parts = ["meterd envelope", self.call, *covered, hashlib.sha256(self.body).hexdigest()]
        return "\n".join(parts).encode()

    @property
    def id(self) -> str:
        return hashlib.sha256(self.transcript).hexdigest()

    @property
    def contract(self) -> str:
        return self.headers["Meterd-Contract"]

    @property
    def sender(self) -> str:
        """The fingerprint of the key that claims to have signed."""
        return self.headers["Meterd-Sender"]

    @property
    def time(self) -> int:
        return int(self.headers["Meterd-Time"])

    @property
    def trail(self) -> str | None:
        """The position that the sender's sealed trail had reached, if it has one."""
        return None if self.headers["Meterd-Trail"] == _NO_TRAIL else self.headers["Meterd-Trail"]

    def is_signed_by(self, key: PublicKey) -> bool:
        signature = base64.b64decode(self.headers["Meterd-Signature"])
        return key.fingerprint == self.sender and key.verifies(signature, self.transcript)

    def open(self, receiver: PrivateKey, decrypt: Decrypt = ciphers.decrypt) -> tuple[bytes, Keys]:
        unwrapped = receiver.unwrap(base64.b64decode(self.headers["Meterd-Keys"]))
        keys = Keys(unwrapped[:-_MAC_KEY_BYTES], unwrapped[-_MAC_KEY_BYTES:])
        return _authentic_plaintext(keys, self.transcript, self.headers, self.body, decrypt), keys

    def seal_reply(self, keys: Keys, plaintext: bytes) -> tuple[dict[str, str], bytes]:
        iv = secrets.token_bytes(len(self.headers["Meterd-IV"]) // 2)
        body = ciphers.encrypt(keys.cipher, iv, plaintext)
        mac = _mac(keys, self._reply_transcript(iv.hex(), body))
        return {"Meterd-IV": iv.hex(), "Meterd-MAC": mac}, body

    def open_reply(self, keys: Keys, headers: Mapping[str, str], body: bytes) -> bytes:
        taken = _checked_headers(headers, {"Meterd-IV": _IV, "Meterd-MAC": _MAC})
        transcript = self._reply_transcript(taken["Meterd-IV"], body)
        return _authentic_plaintext(keys, transcript, taken, body, ciphers.decrypt)

    def _reply_transcript(self, iv: str, body: bytes) -> bytes:
        return f"meterd reply\n{self.id}\n{iv}\n{hashlib.sha256(body).hexdigest()}".encode()


def _mac(keys: Keys, transcript: bytes) -> str:
    return hmac.digest(keys.mac, transcript, "sha256").hex()


def _authentic_plaintext(
    keys: Keys, transcript: bytes, headers: Mapping[str, str], body: bytes, decrypt: Decrypt
) -> bytes:
    # The MAC comes first, so that a padding error can tell nobody anything.
    if not hmac.compare_digest(_mac(keys, transcript), headers["Meterd-MAC"]):
        raise FormatError("altered on the way: its MAC does not match")
    return decrypt(keys.cipher, bytes.fromhex(headers["Meterd-IV"]), body)


def _checked_headers(headers: Mapping[str, str], expected: Mapping[str, str]) -> dict[str, str]:
    lower = {name.lower(): value for name, value in headers.items()}
    for name, pattern in expected.items():
        if not re.fullmatch(pattern, lower.get(name.lower(), "")):
            raise FormatError(f"not a version {VERSION} envelope: {name} is missing or malformed")
    return {name: lower[name.lower()] for name in expected}
