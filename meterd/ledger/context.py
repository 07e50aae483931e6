"""What every part of the ledger works with."""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import Connection

from meterd.base.clock import Clock
from meterd.db.database import Database
from meterd.ledger.seal import Sealer


@dataclass(frozen=True)
class Ledger:
    """The database that holds the chains, the key that seals them, and the clock for entries."""

    database: Database
    sealer: Sealer
    clock: Clock

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """For rows that may be damaged. SQLite's driver would fail on text that is not UTF-8."""
        with self.database.reading() as connection:
            driver = connection.connection.driver_connection
            if not isinstance(driver, sqlite3.Connection):
                yield connection
                return
            driver.text_factory = lambda data: data.decode(errors="replace")
            try:
                yield connection
            finally:
                driver.text_factory = str
