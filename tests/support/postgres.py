"""A real PostgreSQL on loopback."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from meterd.base.secret import Secret
from tests.support.programs import Programs, free_port


def tool(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    assert found, "PostgreSQL is not installed; `make test` installs it"
    return found[-1]


class Postgres:
    def __init__(self, folder, durable):
        self._programs = Programs(folder)
        self._data, self._durable = folder / "data", durable
        self._numbers = itertools.count()
        self.port = free_port()
        # It refuses to run as root.
        self._options = {"cwd": folder} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        command = [tool("initdb"), "-D", self._data, "-U", "meterd", "-E", "UTF8", "--no-sync"]
        subprocess.run(
            [*command, "--locale=C.UTF-8"], check=True, capture_output=True, **self._options
        )
        self.start()

    def start(self):
        self._program = self._programs.start(
            *(tool("postgres"), "-D", self._data, "-p", self.port, "-h", "127.0.0.1", "-k", ""),
            *(() if self._durable else ("-F",)),
            **self._options,
        )
        self._program.wait_for_output("ready to accept connections")

    def stop(self):
        """Each backend has a process group of its own, so only the server can end them."""
        self._program.stop(signal.SIGINT)

    def new_database(self):
        import psycopg

        server, name = f"postgresql://meterd@127.0.0.1:{self.port}", f"db{next(self._numbers)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return Secret(f"{server}/{name}")


@contextlib.contextmanager
def running_postgres(*, durable=False):
    """Unless `durable`, it does not wait for the disk."""
    folder = Path(tempfile.mkdtemp(prefix="meterd-postgres-"))
    folder.chmod(0o777)
    server = Postgres(folder, durable)
    try:
        yield server
    finally:
        server.stop()
        shutil.rmtree(folder, ignore_errors=True)
