"""Connects to PostgreSQL as vendors run it: behind a pooler, and with standbys.

libpq reads the address, so whatever `psql` takes works. Nothing here outlives a transaction, not
even a prepared statement, because a pooler may give the next one to another server connection.

Before each use, a connection is asked whether it can write. One that cannot, or that does not
answer, is dropped together with the rest of the pool. New connections go to whichever of the hosts
can write, and that is how the receiver follows a failover.
"""

import contextlib
import logging
import os
import re
import selectors
import shlex
import time
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import Connection, Engine, create_engine, event, make_url
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.exc import InvalidatePoolError, SQLAlchemyError
from sqlalchemy.pool import ConnectionPoolEntry

from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.errors import ConfigError

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 20
# While the first of several hosts is unreachable, every new connection waits this long for it.
_NEXT_HOST_SECONDS = 5
# A host that vanishes closes no connection. These notice it in half a minute, not in two hours.
_KEEPALIVE = {
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
_READ_ONLY = "read_only"


class Postgres:
    """A PostgreSQL database's pool of connections. `name` has no password, and may be shown."""

    def __init__(self, address: Secret) -> None:
        self._options = given = _read_address(address.value)
        self.name = _name(given)
        several = "," in given.get("host", "") + given.get("hostaddr", "")
        timeout = str(_NEXT_HOST_SECONDS if several else _TIMEOUT_SECONDS)
        self._defaults = {
            "connect_timeout": os.environ.get("PGCONNECT_TIMEOUT", timeout),
            "target_session_attrs": os.environ.get("PGTARGETSESSIONATTRS", "read-write"),
            "fallback_application_name": "meterd",
            **_KEEPALIVE,
        }
        self.engine: Engine = create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            # A writer takes a lock, and must then see what the last holder committed.
            isolation_level="READ COMMITTED",
            pool_size=10,
            max_overflow=15,
        )
        event.listen(self.engine, "checkout", _check)

    def _connect(self) -> psycopg.Connection[Any]:
        def attempt(**overrides: str) -> psycopg.Connection[Any]:
            options = self._defaults | self._options | {"client_encoding": "UTF8"} | overrides
            return psycopg.connect(make_conninfo("", **options), prepare_threshold=None)

        try:
            return attempt()
        except psycopg.OperationalError as error:
            if "session is read-only" not in str(error):
                raise
        # A standby can still be read. And PgBouncer may go on calling a promoted one read-only.
        return attempt(target_session_attrs="any")

    def is_read_only(self, connection: Connection) -> bool:
        """Whether the server refused writes when this connection was taken from the pool."""
        return bool(connection.info.get(_READ_ONLY))

    def check_encoding(self, connection: Connection) -> None:
        """Refuses a database that cannot hold every character, unless it is in use already."""
        encoding, user, name, in_use = connection.exec_driver_sql(
            "SELECT current_setting('server_encoding'), current_user, current_database(), "
            "to_regclass('contract_keys') IS NOT NULL"
        ).one()
        if encoding == "UTF8":
            return
        problem = (
            f'the database "{printable(name)}" has the encoding {encoding}, and meterd needs UTF8; '
            "make another with: createdb --template=template0 --encoding=UTF8 --locale=C.UTF-8 "
            + printable(shlex.join([f"--owner={user}", f"{name}_utf8"]))
        )
        if not in_use:
            raise ConfigError(problem)
        log.warning("%s; then move the data there with pg_dump and pg_restore", problem)


def _check(connection: psycopg.Connection[Any], entry: ConnectionPoolEntry, _proxy: object) -> None:
    is_new = _READ_ONLY not in entry.info
    try:
        entry.info[_READ_ONLY] = read_only = _ask_read_only(connection)
    except psycopg.Error:
        if is_new:
            raise
        raise InvalidatePoolError from None
    if read_only and not is_new:
        raise InvalidatePoolError


def _ask_read_only(connection: psycopg.Connection[Any]) -> bool:
    """Uses libpq directly, because psycopg would wait for a frozen server for ever."""
    raw, deadline, read_only = connection.pgconn, time.monotonic() + _TIMEOUT_SECONDS, True
    raw.send_query(b"SHOW transaction_read_only")
    with selectors.PollSelector() as selector:
        selector.register(raw.socket, selectors.EVENT_READ)
        while True:
            while raw.is_busy():
                if not selector.select(deadline - time.monotonic()):
                    raise psycopg.OperationalError(f"no answer in {_TIMEOUT_SECONDS} s")
                raw.consume_input()
            if (result := raw.get_result()) is None:
                return read_only
            if result.status != psycopg.pq.ExecStatus.TUPLES_OK:
                raise psycopg.OperationalError(result.error_message.decode(errors="replace"))
            read_only = result.get_value(0, 0) == b"on"


def _read_address(text: str) -> dict[str, str]:
    """libpq's errors are not passed on, because they may quote the password."""
    text = re.sub(r"^(postgres(?:ql)?)\+\w+://", r"\1://", text.strip())
    found = None
    with contextlib.suppress(psycopg.Error, ValueError):
        found = {name: str(value) for name, value in conninfo_to_dict(text).items()}
    # Version 0.1 also took URLs that libpq refuses or misreads, such as one with a bare "/" or "%"
    # in its password, or "?host=a:5432&host=b:5432".
    if found is None or not _is_sound(found) or "@" in found.get("dbname", ""):
        with contextlib.suppress(SQLAlchemyError, psycopg.Error, ValueError):
            options = PGDialect_psycopg().create_connect_args(make_url(text))[1]  # type: ignore[no-untyped-call]
            found = {name: str(value) for name, value in conninfo_to_dict(**options).items()}
    if found is None or not _is_sound(found):
        raise ConfigError(
            "the database URL is malformed; expected postgresql://USER:PASSWORD@HOST/NAME, or "
            'anything else that psql takes. In a password, write "@" as %40'
        )
    return found


def _is_sound(options: dict[str, str]) -> bool:
    hosts = options.get("host", "").split(",")
    return re.fullmatch("[0-9,]*", options.get("port", "")) is not None and not any(
        re.fullmatch("[^/@]+@.*|[^:/]*:[0-9]+", host) for host in hosts
    )


def _name(options: dict[str, str]) -> str:
    user = options.get("user", "") + (":***" if "password" in options else "")
    hosts = options.get("host", options.get("hostaddr", "")).split(",")
    ports = options.get("port", "").split(",") * len(hosts)
    places = ",".join(f"{h}:{p}" if p else h for h, p in zip(hosts, ports, strict=False))
    service = f"?service={options['service']}" if "service" in options else ""
    return f"postgresql://{user}{'@' if user else ''}{places}/{options.get('dbname', '')}{service}"
