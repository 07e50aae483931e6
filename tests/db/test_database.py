"""Opening and migrating the database, on SQLite and on PostgreSQL."""

from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from meterd.base.secret import Secret
from meterd.db import billing_schema  # noqa: F401
from meterd.db.database import Database
from meterd.db.schema import metadata
from meterd.errors import ConfigError, StorageError
from tests.support.programs import free_port


@pytest.fixture
def database(database_location):
    with closing(Database(database_location)) as opened:
        yield opened


def test_the_migrations_lead_to_the_schema_that_the_code_expects(database):
    def is_ours(name, kind, _parents):
        """Full-text search is each engine's own, and stands in the migration alone."""
        return name in metadata.tables if kind == "table" else name != "ledger_by_token"

    with database.reading() as connection:
        context = MigrationContext.configure(connection, opts={"include_name": is_ours})
        differences = [(what, it.table.name) for what, it in compare_metadata(context, metadata)]
        assert differences == ([] if connection.dialect.name == "sqlite" else [("add_fk", "lines")])


def test_a_database_from_a_later_release_is_refused(database, database_location):
    with database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(ConfigError, match="from a later meterd"):
        Database(database_location)


def test_a_database_that_is_away_is_named_without_its_password():
    with pytest.raises(StorageError, match=r"meterd:\*+@127") as failure:
        Database(Secret(f"postgresql://meterd:hunter2@127.0.0.1:{free_port()}/usage"))
    assert "hunter2" not in str(failure.value)
