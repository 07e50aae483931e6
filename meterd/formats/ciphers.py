"""The two ciphers that a body may be in. The length of the key says which."""

import secrets
from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.padding import PKCS7

from meterd.errors import FormatError
from meterd.formats.keys import Crypto


@dataclass(frozen=True)
class Suite:
    """A cipher, with the sizes of its key and IV. `name` is the one that openssl uses."""

    name: str
    key_bytes: int
    iv_bytes: int


TRIPLE_DES = Suite("des-ede3-cbc", 24, 8)
AES_GCM = Suite("aes-256-gcm", 32, 12)
SUITES = {Crypto.CLASSIC: TRIPLE_DES, Crypto.MODERN: AES_GCM}


def new_key(suite: Suite) -> bytes:
    key = secrets.token_bytes(suite.key_bytes)
    if suite is TRIPLE_DES:
        # DES ignores each byte's last bit, but strict tools want it to give odd parity.
        return bytes(byte ^ (~byte.bit_count() & 1) for byte in key)
    return key


def encrypt(key: bytes, iv: bytes, plaintext: bytes) -> bytes:
    """GCM's 16-byte tag follows the ciphertext."""
    if _suite(key, iv) is AES_GCM:
        return AESGCM(key).encrypt(iv, plaintext, None)
    padder = PKCS7(64).padder()
    encryptor = Cipher(TripleDES(key), modes.CBC(iv)).encryptor()
    return encryptor.update(padder.update(plaintext) + padder.finalize()) + encryptor.finalize()


def decrypt(key: bytes, iv: bytes, body: bytes) -> bytes:
    try:
        if _suite(key, iv) is AES_GCM:
            return AESGCM(key).decrypt(iv, body, None)
        unpadder = PKCS7(64).unpadder()
        decryptor = Cipher(TripleDES(key), modes.CBC(iv)).decryptor()
        return unpadder.update(decryptor.update(body) + decryptor.finalize()) + unpadder.finalize()
    except (ValueError, InvalidTag):
        raise FormatError("the key or IV is not this body's, or the body is damaged") from None


def _suite(key: bytes, iv: bytes) -> Suite:
    for suite in SUITES.values():
        if (len(key), len(iv)) == (suite.key_bytes, suite.iv_bytes):
            return suite
    raise FormatError("the key or the IV has the wrong length")
