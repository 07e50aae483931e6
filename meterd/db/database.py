"""Opens the database, brings its schema up to date, and hands out transactions.

The migrations run whenever the database is opened. They run in one transaction and under a lock, so
several receivers can start at once, and an upgrade that fails changes nothing.
"""

import contextlib
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, func, inspect, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from meterd.base.atomic_io import GROUP_READABLE, open_owned, storage_errors
from meterd.base.resources import require_extra
from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.errors import ConfigError, StorageError

_MIGRATIONS = Path(__file__).parent / "migrations"
_MIGRATION_LOCK = 0x6D65746572
_TIMEOUT_SECONDS = 20
_ROWS_PER_STATEMENT = 250


class ReadOnlyError(StorageError):
    """The error for a write to a PostgreSQL server that takes none."""


class Database:
    """An open database. `location` is a SQLite file or a libpq address. Every method blocks."""

    def __init__(self, location: Path | Secret) -> None:
        self._postgres = None
        if isinstance(location, Path):
            self._engine, self._name = _sqlite(location), f"sqlite:///{location}"
        else:
            require_extra("postgres", "a PostgreSQL database")
            from meterd.db.postgres import Postgres

            self._postgres = Postgres(location)
            self._engine, self._name = self._postgres.engine, self._postgres.name
        self._writer = contextlib.nullcontext() if self._postgres else threading.RLock()
        try:
            self._migrate()
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._wrapped_errors(), self._engine.connect() as connection:
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[Connection]:
        """When the block ends without an error, its changes are on disk."""
        with self._transaction() as connection:
            if self._postgres and self._postgres.is_read_only(connection):
                raise ReadOnlyError(
                    f"the database {self._name} is read-only, as a standby is; "
                    "promote it, or list every host in the URL so that the primary is found"
                )
            yield connection

    def close(self) -> None:
        self._engine.dispose()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Connection]:
        # SQLite has one writer at a time, and its own way of waiting is to sleep and try again.
        with self._writer, self.reading() as connection:
            if not self._postgres:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    @contextlib.contextmanager
    def _wrapped_errors(self) -> Iterator[None]:
        try:
            yield
        except (SQLAlchemyError, self._engine.dialect.loaded_dbapi.Error) as error:
            cause = str(error.orig if isinstance(error, DBAPIError) else error).partition("\n")[0]
            raise StorageError(
                f"the database {self._name} failed: {printable(cause, 300)}"
            ) from error

    def _migrate(self) -> None:
        # A standby can be opened, as long as its schema is up to date.
        with self._transaction() as connection:
            if self._postgres:
                self._postgres.check_encoding(connection)
                connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            if not _is_up_to_date(connection):
                _upgrade(connection)


def _is_up_to_date(connection: Connection) -> bool:
    """Spares every command the time to load Alembic. A migration's file is named by its number."""
    if not inspect(connection).has_table("alembic_version"):
        return False
    latest = max(path.name.partition("_")[0] for path in _MIGRATIONS.glob("versions/[0-9]*.py"))
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() == latest


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config()
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    config.attributes["connection"] = connection
    try:
        command.upgrade(config, "head")
    except CommandError as error:
        raise ConfigError(f"the database is from a later meterd; upgrade ({error})") from None


def upsert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that has `on_conflict_do_update` and `on_conflict_do_nothing`."""
    return (sqlite.insert if connection.dialect.name == "sqlite" else postgresql.insert)(table)


def insert_many(
    connection: Connection, table: str, columns: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Goes straight to the driver, which is several times quicker. Values must be plain ones."""
    quote = connection.dialect.identifier_preparer.quote
    target = f"{quote(table)} ({', '.join(map(quote, columns))})"
    cursor: Any = connection.connection.cursor()
    with contextlib.closing(cursor):
        if connection.dialect.name == "sqlite":
            # `executemany` would give up the GIL, and wait to have it back, for every row.
            rest, marks = iter(rows), f"({','.join('?' * len(columns))})"
            while some := list(islice(rest, _ROWS_PER_STATEMENT)):
                statement = f"INSERT INTO {target} VALUES {','.join([marks] * len(some))}"
                cursor.execute(statement, list(chain.from_iterable(some)))
            return
        with cursor.copy(f"COPY {target} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


def _sqlite(path: Path) -> Engine:
    # Closing any descriptor of a file drops the process's locks on it, so only a new one is opened.
    if not path.exists():
        with storage_errors(f"create {path}"):
            os.close(open_owned(path, os.O_RDONLY, GROUP_READABLE))
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        connect_args={"timeout": _TIMEOUT_SECONDS, "isolation_level": None},
        max_overflow=-1,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")

    return engine
