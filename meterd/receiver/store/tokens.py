"""The tokens with which a billing system reads the month-end. Only their hashes are stored."""

import secrets
from dataclasses import dataclass

from sqlalchemy import Connection, select, update

from meterd.base.text import printable
from meterd.db.billing_schema import api_tokens
from meterd.db.database import upsert
from meterd.errors import ConfigError
from meterd.receiver.store.users import digest_of, normal_name

# Lets a scanner for leaked secrets, and a person, tell what it is.
_MARK = "mtk"
_TOKENS = select(*(api_tokens.c[name] for name in ("name", "contract", "created", "revoked")))


@dataclass(frozen=True)
class Token:
    """A token, without its secret. With a `contract`, it reads only that one."""

    name: str
    contract: str | None
    created: int
    revoked: int | None


def add_token(connection: Connection, name: str, contract: str | None, *, now: float) -> str:
    """Returns the secret. A revoked token keeps its name, so the ledger's entries stay clear."""
    if (normal := normal_name(name)) is None:
        raise ConfigError(
            f'"{printable(name)}" cannot name a token; use up to 128 letters, digits and . _ @ + -'
        )
    secret = _MARK + secrets.token_hex(24)
    new = upsert(connection, api_tokens).values(
        name=normal, digest=digest_of(secret), contract=contract, created=int(now)
    )
    if connection.scalar(new.on_conflict_do_nothing().returning(api_tokens.c.name)) is None:
        raise ConfigError(f'the name "{normal}" has been used for a token; choose another')
    return secret


def revoke_token(connection: Connection, name: str, *, now: float) -> None:
    named = api_tokens.c.name == normal_name(name)
    if connection.execute(_TOKENS.where(named)).first() is None:
        raise ConfigError(f'there is no token "{printable(name)}"; see: meterd receiver tokens')
    valid = api_tokens.c.revoked.is_(None)
    connection.execute(update(api_tokens).where(named, valid).values(revoked=int(now)))


def find_token(connection: Connection, secret: str) -> Token | None:
    """None if it is unknown or revoked."""
    query = _TOKENS.where(api_tokens.c.digest == digest_of(secret), api_tokens.c.revoked.is_(None))
    row = connection.execute(query).first()
    return Token(*row) if row else None


def list_tokens(connection: Connection) -> list[Token]:
    return [Token(*row) for row in connection.execute(_TOKENS.order_by(api_tokens.c.name))]
