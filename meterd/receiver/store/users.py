"""The people who may log in, and their logins. Neither a password nor a cookie is stored."""

import hashlib
import re
import secrets
import unicodedata
import uuid
from dataclasses import dataclass

from sqlalchemy import Connection, delete, insert, select, update

from meterd.base.text import printable
from meterd.db.database import upsert
from meterd.db.schema import logins, users
from meterd.errors import ConfigError

_NAME = re.compile(r"\w[\w.@+-]{0,127}")


@dataclass(frozen=True)
class User:
    """A person who may log in. `password` is a hash. With a `contract`, they see only that one."""

    name: str
    password: str
    contract: str | None
    created: int

    @property
    def is_staff(self) -> bool:
        return self.contract is None


@dataclass(frozen=True)
class LoginSession:
    """A user's session. `id` reveals nothing about the cookie, so it may be logged."""

    id: str
    user: User


def normal_name(name: str) -> str | None:
    """Letter case and spaces around it do not count. None if nobody can have this name."""
    name = unicodedata.normalize("NFKC", name).strip().lower()
    return name if _NAME.fullmatch(name) else None


def add_user(connection: Connection, user: User) -> None:
    statement = upsert(connection, users).values(vars(user)).on_conflict_do_nothing()
    if connection.scalar(statement.returning(users.c.name)) is None:
        raise ConfigError(
            f'there is a user "{user.name}" already; change it with: meterd receiver set-user'
        )


def find_user(connection: Connection, name: str) -> User | None:
    row = connection.execute(select(users).where(users.c.name == normal_name(name))).first()
    return User(*row) if row else None


def require_user(connection: Connection, name: str) -> User:
    if found := find_user(connection, name):
        return found
    raise ConfigError(f'there is no user "{printable(name)}"; see: meterd receiver users')


def list_users(connection: Connection) -> list[User]:
    return [User(*row) for row in connection.execute(select(users).order_by(users.c.name))]


def change_user(connection: Connection, name: str, **columns: object) -> None:
    """Logs the user out everywhere."""
    connection.execute(update(users).where(users.c.name == name).values(**columns))
    connection.execute(delete(logins).where(logins.c.user_name == name))


def remove_user(connection: Connection, name: str) -> None:
    connection.execute(delete(logins).where(logins.c.user_name == name))
    connection.execute(delete(users).where(users.c.name == name))


def begin_login(
    connection: Connection, user: User, *, now: float, seconds: float
) -> tuple[str, LoginSession] | None:
    """The cookie and its login, or None if the user was changed while the password was checked."""
    current = select(users).where(users.c.name == user.name).with_for_update(read=True)
    if (row := connection.execute(current).first()) is None or User(*row) != user:
        return None
    cookie, login = secrets.token_urlsafe(32), LoginSession(str(uuid.uuid4()), user)
    connection.execute(delete(logins).where(logins.c.until <= int(now)))
    connection.execute(
        insert(logins).values(
            digest=digest_of(cookie), id=login.id, user_name=user.name, until=int(now + seconds)
        )
    )
    return cookie, login


def find_login(connection: Connection, cookie: str, *, now: float) -> LoginSession | None:
    query = select(logins.c.id, users).join_from(logins, users)
    query = query.where(logins.c.digest == digest_of(cookie), logins.c.until > int(now))
    row = connection.execute(query).first()
    return LoginSession(row.id, User(*row[1:])) if row else None


def end_login(connection: Connection, cookie: str) -> None:
    connection.execute(delete(logins).where(logins.c.digest == digest_of(cookie)))


def digest_of(token: str) -> str:
    """A random token needs no salt, and no slow hash."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
