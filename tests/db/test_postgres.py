"""The addresses, encodings and settings that vendors give PostgreSQL."""

import os
import shlex
import signal
import subprocess
from contextlib import closing

import pytest
from sqlalchemy import text

from meterd.base.secret import Secret
from meterd.db import postgres as module
from meterd.db.database import Database
from meterd.errors import ConfigError, StorageError
from meterd.receiver.settings import read_settings
from tests.support.postgres import tool
from tests.support.programs import free_port

NAME = "SELECT current_database()"


@pytest.fixture(scope="module")
def name(postgres):
    return postgres.new_database().value.rpartition("/")[2]


def value_of(address, query=NAME):
    with closing(Database(Secret(address))) as database, database.writing() as connection:
        return connection.scalar(text(query))


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://meterd@127.0.0.1:{closed},127.0.0.1:{port}/{name}",
        "postgres://meterd:p%40ss%2F@127.0.0.1:{port}/{name}?sslmode=prefer&connect_timeout=9",
        "postgresql:///{name}?host=127.0.0.1,127.0.0.1&port={closed},{port}&user=meterd",
        "postgresql://meterd@[::1]:{closed},127.0.0.1:{port}/{name}?target_session_attrs=primary",
        "postgresql://meterd@%2Fnowhere:{closed},127.0.0.1:{port}/{name}?options=-c%20jit%3Doff",
        "host=127.0.0.1 port={port} user=meterd password='a b://c' dbname={name}",
        "sslmode=disable service=usage",
        "postgresql://?service=usage",
    ],
)
def test_what_psql_takes_works(postgres, name, form, tmp_path, monkeypatch):
    services = tmp_path / "services"
    services.write_text(
        f"[usage]\nhost=127.0.0.1\nport={postgres.port}\nuser=meterd\ndbname={name}\n"
    )
    monkeypatch.setenv("PGSERVICEFILE", str(services))
    address = form.format(port=postgres.port, closed=free_port(), name=name)
    psql = subprocess.run([tool("psql"), address, "-XAtc", NAME], capture_output=True, text=True)
    assert psql.stdout.strip() == name, psql.stderr
    (tmp_path / "receiver.yaml").write_text(f'database: "{address}"\n')
    assert value_of(read_settings(tmp_path).database.value) == name


@pytest.mark.parametrize(
    ("form", "password"),
    [
        ("postgresql+psycopg://meterd:pw@127.0.0.1:{port}/{name}", "pw"),
        ("postgresql://meterd:a/b@127.0.0.1:{port}/{name}", "a/b"),
        ("postgresql://meterd:12/b@127.0.0.1:{port}/{name}", "12/b"),
        ("postgresql://meterd:50%x@127.0.0.1:{port}/{name}", "50%x"),
        ("postgresql://meterd:pw@/{name}?host=127.0.0.1:1&host=127.0.0.1:{port}", "pw"),
    ],
)
def test_urls_that_only_the_released_version_took_still_work(postgres, name, form, password):
    address = Secret(form.format(port=postgres.port, name=name))
    with closing(Database(address)) as database, database.reading() as connection:
        info = connection.connection.driver_connection.info
        assert (info.dbname, info.password) == (name, password)


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://meterd:hunter2@127.0.0.1:port/usage",
        "postgresql://meterd:hunter2@127.0.0.1/usage?sslmod=require",
        "postgresql://meterd:x@hunter2@127.0.0.1:{closed}/usage",
        "postgresql://127.0.0.1:{closed}/usage?password=hunter2",
        "host=127.0.0.1 port={closed} password=hunter2",
        "host=127.0.0.1 password=my hunter2",
    ],
)
def test_no_error_quotes_the_password(form):
    with pytest.raises((ConfigError, StorageError)) as failure:
        Database(Secret(form.format(closed=free_port())))
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_another_encoding_is_refused_with_a_command_that_works(postgres, encoding):
    address = postgres.new_database(f"TEMPLATE template0 ENCODING {encoding} LOCALE 'C'").value
    with pytest.raises(ConfigError, match=f"has the encoding {encoding}") as refusal:
        Database(Secret(address))
    program, *arguments = shlex.split(str(refusal.value).partition("with: ")[2])
    server = {"PGHOST": "127.0.0.1", "PGPORT": str(postgres.port), "PGUSER": "meterd"}
    subprocess.run([tool(program), *arguments], env=server, check=True)
    assert value_of(f"{address}_utf8", "SELECT '\u6771\u4eac'") == "\u6771\u4eac"


def test_a_latin1_database_that_is_in_use_opens_with_a_warning(postgres, monkeypatch, caplog):
    address = postgres.new_database("TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'")
    with monkeypatch.context() as released:
        released.setattr(module.Postgres, "check_encoding", lambda *_: None)
        Database(address).close()
    assert value_of(address.value, "SELECT 1") == 1
    assert "has the encoding LATIN1" in caplog.text


def test_defaults_of_the_server_and_the_environment_change_nothing(postgres, monkeypatch):
    address = postgres.new_database().value
    altered = f"ALTER DATABASE {address.rpartition('/')[2]}"
    postgres.sql(f"{altered} SET default_transaction_isolation = serializable")
    monkeypatch.setenv("PGCLIENTENCODING", "SQL_ASCII")
    assert value_of(address, "SHOW transaction_isolation") == "read committed"


def test_a_connection_that_froze_is_replaced(postgres, name, monkeypatch):
    def backend():
        with database.reading() as connection:
            return connection.scalar(text("SELECT pg_backend_pid()"))

    with closing(Database(Secret(postgres.url(name)))) as database:
        frozen = backend()
        os.kill(frozen, signal.SIGSTOP)
        try:
            monkeypatch.setattr(module, "_TIMEOUT_SECONDS", 2)
            assert backend() != frozen
        finally:
            os.kill(frozen, signal.SIGCONT)
