"""Copies one database into an empty one, table by table, all or nothing."""

import sqlite3
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, Table, func, literal, select

from meterd.db import billing_schema  # noqa: F401 (it adds its tables to `metadata`)
from meterd.db.database import Database, insert_many
from meterd.db.schema import metadata
from meterd.errors import ConfigError, StorageError

_ROWS_AT_ONCE = 2000


def check_source(path: Path) -> None:
    """Opening any other SQLite file as a `Database` would add our tables to it."""
    try:
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("SELECT 1 FROM alembic_version, contract_keys LIMIT 1")
    except sqlite3.Error as error:
        raise ConfigError(f"{path} is not a receiver's database: {error}") from None


def copy_database(source: Database, target: Database) -> dict[str, int]:
    """Returns each table's number of rows. Nobody can write to a SQLite source meanwhile."""
    with source.writing() as reader, target.writing() as writer:
        for table in metadata.sorted_tables:
            if writer.scalar(select(literal(1)).select_from(table).limit(1)):
                raise ConfigError(
                    f"the database to copy into is in use: its table {table.name} has rows; "
                    "create a new one, and run no other command on it before the copy"
                )
        counts = {table.name: _copy(table, reader, writer) for table in metadata.sorted_tables}
        if writer.dialect.name == "postgresql":
            writer.exec_driver_sql(f"ANALYZE {', '.join(counts)}")
    return counts


def _copy(table: Table, reader: Connection, writer: Connection) -> int:
    rows = reader.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE))
    for portion in rows.partitions():
        insert_many(writer, table.name, table.c.keys(), portion)
    if (serial := table.autoincrement_column) is not None and writer.dialect.name == "postgresql":
        sequence = func.pg_get_serial_sequence(table.name, serial.name)
        writer.execute(select(func.setval(sequence, func.max(serial))))
    count = select(func.count()).select_from(table)
    had, has = reader.execute(count).scalar_one(), writer.execute(count).scalar_one()
    if had != has:
        raise StorageError(f"the copy of {table.name} has {has} rows, not {had}; nothing was kept")
    return had
