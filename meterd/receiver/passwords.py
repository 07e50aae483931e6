"""Passwords, stored as salted scrypt hashes."""

import hashlib
import hmac
import secrets
import unicodedata

_COST, _BLOCK, _LANES = 1 << 15, 8, 3


def password_bytes(typed: str) -> bytes:
    """The same, whichever way a keyboard composes its accents."""
    return unicodedata.normalize("NFKC", typed).encode(errors="replace")


def hash_password(password: bytes) -> str:
    salt = secrets.token_bytes(16)
    derived = _derive(password, salt, _COST, _BLOCK, _LANES)
    return f"scrypt${_COST}${_BLOCK}${_LANES}${salt.hex()}${derived}"


def password_matches(password: bytes, stored: str | None) -> bool:
    """Takes as long with nothing stored, so that the time does not tell who has a password."""
    if stored is None:
        hash_password(password)
        return False
    _, cost, block, lanes, salt, expected = stored.split("$")
    derived = _derive(password, bytes.fromhex(salt), int(cost), int(block), int(lanes))
    return hmac.compare_digest(derived, expected)


def _derive(password: bytes, salt: bytes, cost: int, block: int, lanes: int) -> str:
    return hashlib.scrypt(
        password, salt=salt, n=cost, r=block, p=lanes, maxmem=1 << 27, dklen=32
    ).hex()
