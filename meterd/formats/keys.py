"""RSA keys, their files, and the one signature scheme that each size of key stands for."""

import base64
import binascii
import hashlib
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from itertools import repeat

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa, utils

from meterd.errors import FormatError

_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z ]*)-----((?>(?:[^-]+|-(?!----))*))-----END \1-----")
_PADDING = padding.PKCS1v15()
_KEY_BITS = range(1024, 8192 + 1)


class Crypto(StrEnum):
    """A choice of algorithms.

    `classic` is RSA-1024 with SHA-1 and Triple DES. `modern` is RSA-3072 with SHA-256 and AES-GCM.
    """

    CLASSIC = "classic"
    MODERN = "modern"

    @property
    def key_bits(self) -> int:
        return 1024 if self is Crypto.CLASSIC else 3072


def _oaep(label: bytes | None) -> padding.OAEP:
    return padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label)


@dataclass(frozen=True)
class PublicKey:
    """An RSA public key.

    It holds only its X.509 SubjectPublicKeyInfo, so it compares by value and can be pickled.
    """

    der: bytes

    @cached_property
    def _key(self) -> rsa.RSAPublicKey:
        key = serialization.load_der_public_key(self.der)
        assert isinstance(key, rsa.RSAPublicKey)
        return key

    def __reduce__(self) -> tuple[type["PublicKey"], tuple[bytes]]:
        return PublicKey, (self.der,)

    @cached_property
    def fingerprint(self) -> str:
        """The first 128 bits of the SHA-256 of `der`, in hex."""
        return hashlib.sha256(self.der).hexdigest()[:32]

    @cached_property
    def bits(self) -> int:
        return self._key.key_size

    @property
    def crypto(self) -> Crypto:
        return Crypto.CLASSIC if self.bits < 2048 else Crypto.MODERN

    @cached_property
    def hash(self) -> hashes.HashAlgorithm:
        """The key's size decides, so that nobody can downgrade a modern key to SHA-1."""
        return hashes.SHA1() if self.crypto is Crypto.CLASSIC else hashes.SHA256()

    def verifies(self, signature: bytes, data: bytes) -> bool:
        try:
            self._key.verify(signature, data, _PADDING, self.hash)
        except InvalidSignature:
            return False
        return True

    def verifies_each(self, signed: Iterable[tuple[bytes, bytes] | None]) -> list[bool]:
        """As `verifies` for each pair of data and signature, but quicker. None gives False."""
        verify, algorithm, verdicts = self._key.verify, self.hash, []
        for pair in signed:
            try:
                if pair:
                    verify(pair[1], pair[0], _PADDING, algorithm)
                verdicts.append(pair is not None)
            except InvalidSignature:
                verdicts.append(False)
        return verdicts

    def verifies_all(self, data: Iterable[bytes], signatures: Iterable[bytes]) -> bool:
        """Whether each signature is of the data in the same place. The quickest way to check."""
        # hashlib hashes a short text in half the time that `verify` would take for that.
        hashed, algorithm = getattr(hashlib, self.hash.name), utils.Prehashed(self.hash)
        digests = [hashed(one).digest() for one in data]
        try:
            list(map(self._key.verify, signatures, digests, repeat(_PADDING), repeat(algorithm)))
        except InvalidSignature:
            return False
        return True

    def wrap(self, secret: bytes, label: bytes | None = None) -> bytes:
        return self._key.encrypt(secret, _oaep(label))

    def pem(self) -> str:
        body = "\n".join(textwrap.wrap(base64.b64encode(self.der).decode(), 64))
        return f"-----BEGIN PUBLIC KEY-----\n{body}\n-----END PUBLIC KEY-----\n"


def _public(key: rsa.RSAPublicKey) -> PublicKey:
    return PublicKey(
        key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
    )


def parse_public_keys(text: str) -> list[PublicKey]:
    """Every key in a file: PEM at any line width, or one key as bare Base64."""
    blocks = _PEM_BLOCK.findall(text) or [("PUBLIC KEY", text)]
    keys = []
    for label, body in blocks:
        if "PRIVATE" in label:
            raise FormatError("holds a private key; give the public key, and keep this one secret")
        try:
            der = base64.b64decode("".join(body.split()), validate=True)
            key = serialization.load_der_public_key(der)
        except (binascii.Error, ValueError, UnsupportedAlgorithm):
            raise FormatError("is not a public key; expected PEM or Base64") from None
        if not isinstance(key, rsa.RSAPublicKey) or key.key_size not in _KEY_BITS:
            raise FormatError("is not an RSA key of 1024 to 8192 bits")
        keys.append(_public(key))
    return keys


class PrivateKey:
    """An RSA private key, which signs data and decrypts what was wrapped for it."""

    def __init__(self, key: rsa.RSAPrivateKey) -> None:
        self._key = key
        self.public = _public(key.public_key())

    @classmethod
    def generate(cls, crypto: Crypto) -> "PrivateKey":
        return cls(rsa.generate_private_key(65537, crypto.key_bits))

    @classmethod
    def parse(cls, pem: str) -> "PrivateKey":
        try:
            key = serialization.load_pem_private_key(pem.encode(), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise FormatError("is not a private key; expected PEM without a passphrase") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size not in _KEY_BITS:
            raise FormatError("is not an RSA key of 1024 to 8192 bits")
        return cls(key)

    def pem(self) -> str:
        return self._key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ).decode()

    def sign(self, data: bytes) -> bytes:
        return self._key.sign(data, _PADDING, self.public.hash)

    def unwrap(self, wrapped: bytes, label: bytes | None = None) -> bytes:
        try:
            return self._key.decrypt(wrapped, _oaep(label))
        except ValueError:
            raise FormatError("encrypted for another receiver's key") from None


@dataclass(frozen=True)
class ReceiverKeys:
    """The receiver's two public keys: one checks its receipts, and one wraps envelopes' keys.

    `receiver_public_key.txt` holds them in that order.
    """

    signing: PublicKey
    wrapping: PublicKey

    @classmethod
    def parse(cls, text: str) -> "ReceiverKeys":
        keys = parse_public_keys(text)
        if any(key.crypto is not Crypto.MODERN for key in keys):
            raise FormatError(
                "is too short to be a receiver's key; ask the vendor for receiver_public_key.txt"
            )
        return cls(signing=keys[0], wrapping=keys[-1])

    def pem(self) -> str:
        return self.signing.pem() + self.wrapping.pem()
