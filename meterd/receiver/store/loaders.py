"""The secret in each contract's loader URL. Only its hash is stored."""

import re
import secrets

from sqlalchemy import Connection, delete, insert, select

from meterd.db.schema import loaders
from meterd.receiver.store.contracts import lock_contracts
from meterd.receiver.store.users import digest_of

PATH = "/load/"
# A secret has a mark of its own, so that it is known even in a mistyped address.
_MARK = "mld"
_SECRET = re.compile(rf"(?<={PATH}).+|{_MARK}[0-9a-f]{{8,}}", re.IGNORECASE | re.DOTALL)


def new_loader(connection: Connection, contract: str, *, now: float) -> str:
    """Returns the path, which replaces the contract's earlier one."""
    secret = _MARK + secrets.token_hex(20)
    lock_contracts(connection, [contract])
    revoke_loader(connection, contract)
    connection.execute(
        insert(loaders).values(contract=contract, digest=digest_of(secret), created=int(now))
    )
    return PATH + secret


def revoke_loader(connection: Connection, contract: str) -> bool:
    """False if it had none."""
    return bool(connection.execute(delete(loaders).where(loaders.c.contract == contract)).rowcount)


def contract_of_loader(connection: Connection, secret: str) -> str | None:
    query = select(loaders.c.contract).where(loaders.c.digest == digest_of(secret))
    contract: str | None = connection.scalar(query)
    return contract


def loader_created(connection: Connection, contract: str) -> int | None:
    query = select(loaders.c.created).where(loaders.c.contract == contract)
    created: int | None = connection.scalar(query)
    return created


def without_secret(text: str) -> str:
    return _SECRET.sub("***", text)
