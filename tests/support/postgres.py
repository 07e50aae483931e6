"""A real PostgreSQL on loopback, with a standby or a PgBouncer if a test wants one."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from meterd.base.secret import Secret
from tests.support.programs import Programs, free_port, which


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    assert found, "PostgreSQL is not installed; `make test` installs it"
    return found[-1]


class Postgres:
    """With `primary`, it is a standby that follows that server."""

    def __init__(self, folder, durable, primary=None):
        self._programs = Programs(folder)
        self._folder, self._data, self._durable = folder, folder / "data", durable
        self._numbers = itertools.count()
        self.port = free_port()
        # It refuses to run as root.
        self._options = {"cwd": folder} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        if primary:
            command = [tool("pg_basebackup"), "-d", primary.url("postgres"), "-R", "-c", "fast"]
        else:
            command = [tool("initdb"), "-U", "meterd", "-E", "UTF8", "--locale=C.UTF-8"]
        command += ["-D", self._data, "--no-sync"]
        subprocess.run(command, check=True, capture_output=True, **self._options)
        self.start()

    def start(self):
        self._program = self._programs.start(
            *(tool("postgres"), "-D", self._data, "-p", self.port, "-h", "127.0.0.1", "-k", ""),
            *(() if self._durable else ("-F",)),
            **self._options,
        )
        self._program.wait_for_output("database system is ready to accept")

    @property
    def pid(self):
        return self._program.process.pid

    def stop(self, *, crash=False):
        """Each backend has a process group of its own, so only the server can end them."""
        self._program.stop(signal.SIGQUIT if crash else signal.SIGINT)

    def close(self):
        self.stop()
        self._programs.close()

    def url(self, name):
        return f"postgresql://meterd@127.0.0.1:{self.port}/{name}"

    def sql(self, statement, name="postgres"):
        """The first value of the result, if there is one."""
        import psycopg

        with psycopg.connect(self.url(name), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchone()[0] if cursor.description else None

    def new_database(self, options=""):
        name = f"db{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} {options}")
        return Secret(self.url(name))

    def promote(self):
        assert self.sql("SELECT pg_promote()")

    def pgbouncer(self, mode="transaction"):
        """Starts one, and returns its port. It ends with the server."""
        port, pool_size = free_port(), 2 if mode == "transaction" else 60
        settings, users = self._folder / f"pgbouncer-{port}.ini", self._folder / "users.txt"
        users.write_text('"meterd" ""\n')
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = {users}\npool_mode = {mode}\n"
            f"default_pool_size = {pool_size}\nserver_round_robin = 1\n"
        )
        for file in (settings, users):
            file.chmod(0o644)
        self._programs.start(which("pgbouncer"), settings, **self._options).wait_for_port(port)
        return port


@contextlib.contextmanager
def running_postgres(*, durable=False, primary=None):
    """Unless `durable`, it does not wait for the disk."""
    folder = Path(tempfile.mkdtemp(prefix="meterd-postgres-"))
    folder.chmod(0o777)
    server = Postgres(folder, durable, primary)
    try:
        yield server
    finally:
        server.close()
        shutil.rmtree(folder, ignore_errors=True)
