"""A search of a million entries, against the same search of a tenth of them.

The database makes up the rows itself, with all of its indexes in place. They are not chained, which
a search never looks at. Each query is timed from its text to the entries of its first page.
"""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from sqlalchemy import text

from benchmarks.result import Result
from meterd.base.secret import Secret
from meterd.db.database import Database
from meterd.ledger.search import Search, find
from tests.support.postgres import running_postgres

_CHAIN, _START = "billing", 1_772_668_800_000
_ROUNDS = 40
# In each query, {} stands for a number that changes from round to round.
_QUERIES = {
    "one actor": "actorId:user{}",
    "one entity, with a single entry": "entityId:invoice{}",
    "two fields": "actorId:user{} AND action:ACTION1",
    "a role": "actorRoles:role1",
    "a rare word": "invoice{}",
}
_FILL = """
    WITH RECURSIVE counted(n) AS (
        SELECT CAST(:first AS BIGINT) UNION ALL SELECT n + 1 FROM counted WHERE n < :last
    )
    INSERT INTO ledger_entries
    SELECT n, 1, 'id' || n, :chain, n, :start + n * 1000, '',
        'user' || (n % 499), 'ACTION' || (n % 7), 'Invoice', 'invoice' || n,
        '', '["role' || (n % 3) || '"]', 'BUSINESS_LOGIC_ENTRY', '{}', '', '', '', '', '', '',
        'Paid invoice' || n, ' paid invoice' || n || ' §actorRoles§role' || (n % 3) || ' ',
        'hash' || n, ''
    FROM counted
"""


def run(scale: int) -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        results = list(_compare("SQLite", Path(folder, "few.db"), Path(folder, "many.db"), scale))
    with running_postgres() as server:
        results += _compare("PostgreSQL", server.new_database(), server.new_database(), scale)
    return results


def _compare(engine: str, few: Path | Secret, many: Path | Secret, scale: int) -> Iterator[Result]:
    """`few` and `many` are empty databases."""
    count = 100_000 * scale
    with closing(Database(few)) as small, closing(Database(many)) as large:
        _fill(small, count)
        _fill(large, 10 * count)
        for name, query in _QUERIES.items():
            # Turn by turn, so that whatever else the machine does falls on both alike.
            rounds = [
                [_milliseconds(database, query.format(7 + 11 * n)) for database in (small, large)]
                for n in range(_ROUNDS)
            ]
            baseline, ours = map(statistics.median, zip(*rounds, strict=True))
            title = f"{engine}, {name}, in {10 * count:,}"
            yield Result(title, ours, f"in {count:,}", baseline, "ms", at_most=3)


def _fill(database: Database, count: int) -> None:
    for first in range(1, count, 100_000):
        with database.writing() as connection:
            values = {"first": first, "last": first + 99_999, "chain": _CHAIN, "start": _START}
            connection.execute(text(_FILL), values)
    with database.writing() as connection:
        if connection.dialect.name == "postgresql":
            connection.execute(text("ANALYZE"))  # As autovacuum would have, long since.


def _milliseconds(database: Database, query: str) -> float:
    began = time.perf_counter()
    with database.reading() as connection:
        found = find(connection, Search(_CHAIN, query, start=0, end=2 * _START))
    assert found, query
    return (time.perf_counter() - began) * 1000
