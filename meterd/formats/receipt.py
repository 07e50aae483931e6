"""The receiver's signed confirmation that it has stored one batch of lines."""

import hashlib
from dataclasses import asdict, dataclass

from meterd.formats.keys import PrivateKey, PublicKey
from meterd.formats.signed import read_statement, sign_statement


@dataclass(frozen=True)
class Rejection:
    """A line that the receiver refused, and why. `line` counts from 1 within the batch."""

    line: int
    reason: str


@dataclass(frozen=True)
class Receipt:
    """The receiver's account of one upload.

    `envelope` ties it to one POST, and `batch` to the lines in it. `new` includes conflicts.
    """

    contract: str
    envelope: str
    batch: str
    time: int
    new: int
    repeated: int
    conflicts: int
    rejected: tuple[Rejection, ...] = ()
    ledger_entry: str | None = None
    ledger_hash: str | None = None

    def sign(self, key: PrivateKey) -> str:
        return sign_statement("receipt", asdict(self), key)

    @classmethod
    def read(cls, text: str, key: PublicKey) -> "Receipt":
        fields = read_statement("receipt", text, key)
        return cls(
            contract=fields.get("contract", str),
            envelope=fields.get("envelope", str),
            batch=fields.get("batch", str),
            time=fields.get("time", int),
            new=fields.get("new", int),
            repeated=fields.get("repeated", int),
            conflicts=fields.get("conflicts", int),
            rejected=tuple(
                Rejection(item.get("line", int), item.get("reason", str))
                for item in fields.objects("rejected")
            ),
            ledger_entry=fields.optional("ledger_entry", str),
            ledger_hash=fields.optional("ledger_hash", str),
        )


def batch_digest(plaintext: bytes) -> str:
    return hashlib.sha256(plaintext).hexdigest()
