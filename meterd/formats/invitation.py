"""An invitation to join a contract, the request that uses it, and the receiver's confirmation.

    vendor → site       the invitation, by any channel
    site → receiver     POST /v1/keys; the keys must have the invitation's fingerprint
    site → receiver     POST /v1/join, an envelope that holds a `JoinRequest`
    receiver → site     a signed `Confirmation`

The request proves the secret as a validation proves a password: only its hash is sent, encrypted
for the receiver and tied to the site's key. So the secret cannot be read on the wire, nor with the
envelope's key from a DEBUG log.

An invitation is written as `meterd1` and lower-case Base32, because mail and chat programs treat
punctuation as markup or as a place to break the line. The bytes are the secret (16), the keys'
fingerprint (16), the contract, a pipe, the URL, and a checksum (4), which tells a typing mistake
from a refusal without asking the receiver. The checksum also shows where the word ends, so it is
found in a whole message, however its lines were broken.
"""

import base64
import hashlib
import json
import re
import secrets
from dataclasses import asdict, dataclass, field

from meterd.errors import FormatError
from meterd.formats.fields import Fields, dump
from meterd.formats.keys import PrivateKey, PublicKey, ReceiverKeys
from meterd.formats.line import is_contract_id
from meterd.formats.messages import Validation, password_digest
from meterd.formats.signed import read_statement, sign_statement

KEYS_PATH = "/v1/keys"
MAX_SITE_CHARACTERS = 128

_PREFIX = "meterd1"
_SECRET_BYTES, _FINGERPRINT_BYTES, _CHECKSUM_BYTES = 16, 16, 4
_ID_CHARACTERS = 12
_MAX_CHARACTERS = 2000
# What copying may add: line breaks, soft hyphens, quotes, brackets and the marks of a reply.
_NOT_OF_THE_WORD = re.compile(r"[\W_]")
_NOT_BASE32 = re.compile("[^a-z2-7]")
_URL = re.compile(r"https?://[!-~]+")


@dataclass(frozen=True)
class Invitation:
    """All that a new site needs to join a contract. `secret` and `fingerprint` are in hex."""

    url: str
    contract: str
    fingerprint: str
    secret: str = field(repr=False)

    @classmethod
    def create(cls, url: str, contract: str, keys: ReceiverKeys) -> "Invitation":
        return cls(url, contract, _fingerprint(keys), secrets.token_hex(_SECRET_BYTES))

    @classmethod
    def parse(cls, text: str) -> "Invitation":
        """Raises FormatError, with a whole sentence that never quotes `text`."""
        letters = _NOT_OF_THE_WORD.sub("", text).lower()
        _, *candidates = letters.split(_PREFIX)
        found = {invitation for rest in candidates if (invitation := cls._at_start_of(rest))}
        if len(found) == 1:
            return found.pop()
        if found:
            raise FormatError(f"there are {len(found)} different invitations; give only one")
        if re.search("meterd[2-9][a-z2-7]{60}", letters):
            raise FormatError("the invitation is from a later meterd; upgrade this one")
        if candidates:
            raise FormatError("the invitation is mistyped or cut short; copy the whole word again")
        raise FormatError(
            f'the invitation is mistyped, or is not one: it must start with "{_PREFIX}"'
        )

    @classmethod
    def _at_start_of(cls, letters: str) -> "Invitation | None":
        """`letters` follow the prefix, and may run on into other text."""
        encoded = _NOT_BASE32.split(letters[:_MAX_CHARACTERS])[0]
        data = base64.b32decode(encoded + "a" * (-len(encoded) % 8), casefold=True)
        names_at = _SECRET_BYTES + _FINGERPRINT_BYTES
        for end in range(names_at, len(data)):
            if data.startswith(_checksum(data[:end]), end):
                contract, _, url = data[names_at:end].decode("latin-1").partition("|")
                if is_contract_id(contract) and _URL.fullmatch(url):
                    secret, fingerprint = data[:_SECRET_BYTES], data[_SECRET_BYTES:names_at]
                    found = cls(url, contract, fingerprint.hex(), secret.hex())
                    return found if (_PREFIX + encoded).startswith(found.word()) else None
        return None

    def word(self) -> str:
        """The invitation as it is sent. It holds the secret, so it belongs in no log."""
        data = (
            bytes.fromhex(self.secret + self.fingerprint) + f"{self.contract}|{self.url}".encode()
        )
        return _PREFIX + base64.b32encode(data + _checksum(data)).decode().rstrip("=").lower()

    @property
    def digest(self) -> str:
        """What the receiver stores."""
        return stored_digest(password_digest(self.secret))

    @property
    def id(self) -> str:
        """A name for the invitation that both sides know, and that may be shown."""
        return invitation_id(self.digest)

    def receiver_keys(self, pem: str) -> ReceiverKeys:
        """Reads the reply from `KEYS_PATH`. Raises FormatError unless these are the right keys."""
        try:
            keys = ReceiverKeys.parse(pem)
        except FormatError:
            raise FormatError(f"{self.url} did not answer with a receiver's keys") from None
        if _fingerprint(keys) != self.fingerprint:
            raise FormatError(
                f"the keys at {self.url} are not those that the invitation names, so this is "
                "another receiver or something in between has changed them; tell the vendor"
            )
        return keys

    def request(self, key: PublicKey, receiver: ReceiverKeys, site: str) -> "JoinRequest":
        validation = Validation.prove(self.contract, self.secret, key, receiver.wrapping)
        return JoinRequest(validation, site)


@dataclass(frozen=True)
class JoinRequest:
    """A request to enrol a key. `site` is the site's name, in printable ASCII."""

    validation: Validation
    site: str

    def encode(self) -> bytes:
        return dump({**json.loads(self.validation.encode()), "site": self.site}).encode()

    @classmethod
    def decode(cls, plaintext: bytes) -> "JoinRequest":
        site = Fields.parse(plaintext, "a request to join").get("site", str)
        if len(site) > MAX_SITE_CHARACTERS:
            raise FormatError(f'not a request to join: "site" exceeds {MAX_SITE_CHARACTERS} bytes')
        return cls(Validation.decode(plaintext), site)


@dataclass(frozen=True)
class Confirmation:
    """The receiver's signed word that the key with the fingerprint `key` is enrolled.

    `time` is when it was enrolled. A repeated request gets the same confirmation.
    """

    contract: str
    key: str
    site: str
    invitation: str
    time: int
    ledger_entry: str
    ledger_hash: str

    def sign(self, key: PrivateKey) -> str:
        return sign_statement("confirmation", asdict(self), key)

    @classmethod
    def read(cls, text: str, key: PublicKey) -> "Confirmation":
        fields = read_statement("confirmation", text, key)
        return cls(
            contract=fields.get("contract", str),
            key=fields.get("key", str),
            site=fields.get("site", str),
            invitation=fields.get("invitation", str),
            time=fields.get("time", int),
            ledger_entry=fields.get("ledger_entry", str),
            ledger_hash=fields.get("ledger_hash", str),
        )


def stored_digest(proven: bytes) -> str:
    """A hash of what a request proves, so that a copy of the database cannot be used to join."""
    return hashlib.sha256(proven).hexdigest()


def invitation_id(digest: str) -> str:
    return digest[:_ID_CHARACTERS]


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_CHECKSUM_BYTES]


def _fingerprint(keys: ReceiverKeys) -> str:
    return hashlib.sha256(keys.signing.der + keys.wrapping.der).digest()[:_FINGERPRINT_BYTES].hex()
