"""The systems that may use the API. Each has credentials and a chain of its own."""

import hashlib
import hmac
import re
import secrets
import uuid
from dataclasses import asdict, astuple, dataclass, replace

from sqlalchemy import Connection, select, update

from meterd.base.text import printable
from meterd.db.database import upsert
from meterd.db.schema import applications
from meterd.errors import ConfigError
from meterd.ledger.entry import SYSTEM_CHAIN, SYSTEM_CHAIN_NAME
from meterd.ledger.seal import Sealer

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MAX_NAME_CHARACTERS = 64


@dataclass(frozen=True)
class Application:
    """A system that writes to the ledger. `public_key` is PEM, or empty."""

    id: str
    name: str
    organization: str
    secret_digest: str
    public_key: str

    def with_new_secret(self) -> tuple["Application", str]:
        secret = secrets.token_hex(32)
        return replace(self, secret_digest=_digest(secret)), secret


def is_id(text: str) -> bool:
    return bool(_UUID.fullmatch(text))


def add_application(
    connection: Connection, sealer: Sealer, name: str, public_key: str = ""
) -> tuple[Application, str]:
    """Returns it with its secret, which is not stored."""
    if not (0 < len(name) <= _MAX_NAME_CHARACTERS and name.isprintable() and name == name.strip()):
        raise ConfigError(
            f'"{printable(name)}" cannot name an application; '
            f"expected 1 to {_MAX_NAME_CHARACTERS} printable characters, "
            "with no space at either end"
        )
    blank = Application(str(uuid.uuid4()), name, str(uuid.uuid4()), "", public_key)
    application, secret = blank.with_new_secret()
    statement = upsert(connection, applications).values(_row(sealer, application))
    statement = statement.on_conflict_do_nothing()
    if name == SYSTEM_CHAIN_NAME or not connection.scalar(statement.returning(applications.c.id)):
        raise ConfigError(
            f'the name "{name}" is taken; choose another, or see: meterd receiver set-app'
        )
    return application, secret


def change_application(connection: Connection, sealer: Sealer, application: Application) -> None:
    statement = update(applications).where(applications.c.id == application.id)
    connection.execute(statement.values(_row(sealer, application)))


def all_applications(connection: Connection, sealer: Sealer) -> list[tuple[Application, bool]]:
    """Each with whether its row is as the receiver wrote it."""
    rows = connection.execute(select(applications).order_by(applications.c.name))
    return [(Application(*row[:-1]), row.seal == sealer.application(row[:-1])) for row in rows]


def chain_names(connection: Connection) -> dict[str, str]:
    rows = connection.execute(select(applications).order_by(applications.c.name))
    return {SYSTEM_CHAIN: SYSTEM_CHAIN_NAME} | {
        row.id: row.name for row in rows if row.id != SYSTEM_CHAIN
    }


def authenticate(
    connection: Connection, sealer: Sealer, organization: str, secret: str
) -> Application | None:
    if not is_id(organization):
        return None
    query = select(applications).where(applications.c.organization == organization)
    if (row := connection.execute(query).first()) is None:
        return None
    claimed = replace(Application(*row[:-1]), secret_digest=_digest(secret))
    seal = sealer.application(astuple(claimed))
    return claimed if hmac.compare_digest(seal.encode(), str(row.seal).encode()) else None


def _row(sealer: Sealer, application: Application) -> dict[str, str]:
    return {**asdict(application), "seal": sealer.application(astuple(application))}


def _digest(secret: str) -> str:
    """A secret is 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
