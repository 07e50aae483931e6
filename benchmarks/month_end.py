"""The month-end of 10,000 contracts, as a command and as a page, before and after it is closed.

Ten contracts get three months of lines and records through the receiver's own code. Of those, one
has stopped reporting, one was blind, and one is over its limit. Their rows are then copied under
other ids. Lines and sums are not copied, because the month-end does not read them. Every contract's
site has joined by invitation.
"""

import asyncio
import statistics
import time
from collections.abc import Callable

import aiohttp
from sqlalchemy import Connection, insert, select

from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.db import billing_schema, schema
from meterd.formats.coverage import Period, Quality
from meterd.formats.rangeset import RangeSet
from meterd.receiver.billing.closing import close_month
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.context import Service
from meterd.receiver.store import contracts
from meterd.receiver.store.terms import Term, change_term
from tests.support.billing import DAY, at, run_of, store
from tests.support.lines import key, record
from tests.support.parties import Vendor
from tests.support.portal import PASSWORD, Visitor
from tests.support.postgres import running_postgres

CONTRACTS = 10_000
_ORIGINALS, _ROUNDS, _ALLOWED_SECONDS = 10, 3, 2
_START, _DAYS = at("2025-09-01 00:00+09:00"), 91
_COPIED = (
    *(schema.months, billing_schema.term_changes, billing_schema.month_summaries),
    *(billing_schema.reporting, billing_schema.statements, schema.contract_keys, schema.streams),
)


def run(scale: int = 1) -> list[Result]:
    """The scale multiplies the contracts."""
    count, results = CONTRACTS * scale, []
    with workbench() as (programs, folder), running_postgres() as server:
        for engine in ("SQLite", "PostgreSQL"):
            database = "receiver.db" if engine == "SQLite" else server.new_database().value
            vendor = Vendor(programs, folder / engine, database=database)
            with vendor.opened() as service:
                fill(service, count)
            vendor.run(
                "add-user", "staff", "--staff", "--password-file", "/dev/stdin", input=PASSWORD
            )
            vendor.start()
            for month, stage in (("2025-11", "to be closed"), ("2025-10", "closed")):
                for way, seconds in (
                    ("the table", _command_seconds(vendor, count, month)),
                    ("JSON", _command_seconds(vendor, count, month, "--json")),
                    ("the page", asyncio.run(_page_seconds(vendor, month))),
                ):
                    name = f"{engine}, {count:,} contracts {stage}, {way}"
                    results.append(
                        Result(name, seconds, "allowed", _ALLOWED_SECONDS, "s", at_most=1)
                    )
            vendor.program.stop()
    return results


def fill(service: Service, count: int) -> None:
    for number in range(_ORIGINALS):
        _add_original(service, number)
    with service.database.writing() as connection:
        for table, own in ((schema.contracts, "id"), *((table, "contract") for table in _COPIED)):
            columns = [column for column in table.c if column.name != "id" or own == "id"]
            originals = [dict(row) for row in connection.execute(select(*columns)).mappings()]
            # More than a page of the database, so that a statement's row is as costly to find.
            originals = [row | ({"sums": "x" * 4096} if "sums" in row else {}) for row in originals]
            for copy in range(1, count // _ORIGINALS):
                connection.execute(
                    insert(table), [r | {own: f"{r[own]}-{copy}"} for r in originals]
                )
        _add_joins(connection)


def _add_joins(connection: Connection) -> None:
    names = connection.scalars(select(schema.contracts.c.id)).all()
    once = {"created": 0, "expires": 0, "uses": 1}
    connection.execute(
        insert(schema.invitations), [{"id": n, "contract": n, "digest": n, **once} for n in names]
    )
    use = {"fingerprint": key().public.fingerprint, "site": "site-1", "time": _START}
    connection.execute(
        insert(schema.invitation_uses),
        [{"invitation": name, "confirmation": "x" * 800, **use} for name in names],
    )


def _add_original(service: Service, number: int) -> None:
    name, days = f"C{number}", _DAYS - 10 * (number == 0)
    with service.database.writing() as connection:
        contracts.add_contract(connection, name, now=0)
        contracts.add_key(connection, name, key().public, now=0)
        change_term(connection, name, Term.TIMEZONE, "Asia/Tokyo")
        change_term(connection, name, Term.LIMIT, 5 if number == 1 else 100)
    made = run_of(_START, _START + days * DAY, contract=name)
    own = {"contract": name, "instance": "first"}
    made += [
        record(d + 1, 144 * d + 1, 144 * d + 144, start=_START + d * DAY, **own)
        for d in range(days)
    ]
    if number == 2:
        start = _START + 70 * DAY
        periods = (Period(start * 1000, (start + DAY) * 1000, Quality.BLIND, "log_gap"),)
        blind = {"site": "other", "lines": RangeSet(), "periods": periods}
        made.append(record(1, 1, 144, start=start, contract=name, **blind))
    store(service, made)
    for month in ("2025-09", "2025-10"):
        assert close_month(service, name, month).text
    catch_up(service.database)


def _command_seconds(vendor: Vendor, count: int, *arguments: str) -> float:
    def once() -> None:
        assert vendor.run("month-end", *arguments).stdout.count("\n") > count

    return statistics.median(_seconds(once) for _ in range(_ROUNDS))


def _seconds(work: Callable[[], None]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


async def _page_seconds(vendor: Vendor, month: str) -> float:
    jar, rounds = aiohttp.CookieJar(unsafe=True), []
    async with aiohttp.ClientSession(vendor.url, cookie_jar=jar) as session:
        visitor = Visitor(session)
        await visitor.log_in()
        for _ in range(_ROUNDS):
            start = time.perf_counter()
            page = await visitor.get("/month", month=month)
            rounds.append(time.perf_counter() - start)
            assert len(page.column("Contract")) == 100
    return statistics.median(rounds)
