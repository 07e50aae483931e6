"""The receiver's two private keys: one signs receipts and licences, the other opens envelopes."""

from dataclasses import dataclass
from pathlib import Path

from meterd.config.keyfiles import ensure_private_key, read_private_key
from meterd.formats.keys import Crypto, PrivateKey, ReceiverKeys

PUBLIC_KEY_FILE = "receiver_public_key.txt"
_FILES = ("receipt_key.pem", "envelope_key.pem")


@dataclass(frozen=True)
class Identity:
    signing: PrivateKey
    wrapping: PrivateKey

    @classmethod
    def read(cls, folder: Path) -> "Identity":
        return cls(*(read_private_key(folder / name) for name in _FILES))

    @classmethod
    def ensure(cls, folder: Path) -> "Identity":
        return cls(*(ensure_private_key(folder / name, Crypto.MODERN) for name in _FILES))

    @property
    def public(self) -> ReceiverKeys:
        return ReceiverKeys(self.signing.public, self.wrapping.public)
