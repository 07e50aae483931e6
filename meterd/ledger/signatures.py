"""Checks what an application or its user signed. A bad signature is recorded, not refused."""

import base64
from enum import StrEnum

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from meterd.errors import FormatError
from meterd.formats.keys import parse_public_keys


class SignatureCheck(StrEnum):
    """The result of checking a signature, as an entry stores it."""

    VALID = "VALID"
    INVALID = "INVALID"
    MISSING = "MISSING"
    NO_KEY = "NO_KEY"


def check_signature(key: str, signature: str, data: bytes) -> str:
    """Empty if there is neither key nor signature. It is SHA256withRSA at any size of key."""
    if not (key and signature):
        return (
            SignatureCheck.MISSING.value
            if key
            else SignatureCheck.NO_KEY.value
            if signature
            else ""
        )
    try:
        public = serialization.load_der_public_key(parse_public_keys(key)[0].der)
        assert isinstance(public, rsa.RSAPublicKey)
        decoded = base64.urlsafe_b64decode("".join(signature.split()) + "==")
        public.verify(decoded, data, padding.PKCS1v15(), hashes.SHA256())
    except (FormatError, InvalidSignature, ValueError):
        return SignatureCheck.INVALID.value
    return SignatureCheck.VALID.value
