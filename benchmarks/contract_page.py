"""A contract's page, with 20 servers and a year of lines, among few other contracts and many.

Each other contract has a week of one server.
"""

import asyncio
import statistics
import time

import aiohttp

from benchmarks.result import Result
from benchmarks.unsigned import store_lines
from benchmarks.workbench import workbench
from meterd.receiver.context import Service
from meterd.receiver.figures import sum_next_month
from tests.support.lines import CONTRACT
from tests.support.parties import Vendor
from tests.support.portal import PASSWORD, Visitor
from tests.support.postgres import running_postgres

SERVERS, OTHERS = 20, 100
_YEAR, _WEEK = 365 * 144, 7 * 144
_ROUNDS = 15


def run(scale: int = 1) -> list[Result]:
    """The scale multiplies the other contracts."""
    few, results = OTHERS * scale, []
    with workbench() as (programs, folder), running_postgres() as server:
        for engine in ("SQLite", "PostgreSQL"):
            vendors = []
            for others in (few, 10 * few):
                database = "receiver.db" if engine == "SQLite" else server.new_database().value
                vendor = Vendor(programs, folder / f"{engine} {others}", database=database)
                with vendor.opened() as service:
                    _store(service, CONTRACT, SERVERS, _YEAR)
                    for number in range(others):
                        _store(service, f"OTHER-{number}", 1, _WEEK)
                options = ("--staff", "--password-file", "/dev/stdin")
                vendor.run("add-user", "staff", *options, input=PASSWORD)
                vendors.append(vendor.start())
            baseline, ours = asyncio.run(_seconds(vendors))
            name = f"{engine}, among {10 * few:,} contracts"
            results.append(Result(name, ours, f"among {few:,}", baseline, "s", at_most=1.2))
            results.append(Result(name, ours, "allowed", 1, "s", at_most=1))
            for vendor in vendors:
                vendor.program.stop()
    return results


def _store(service: Service, contract: str, servers: int, slots: int) -> None:
    store_lines(service, contract, servers, slots)
    while sum_next_month(service, contract):
        pass


async def _seconds(vendors: list[Vendor]) -> list[float]:
    async def load(visitor: Visitor) -> float:
        start = time.perf_counter()
        page = await visitor.get("/contract", id=CONTRACT)
        seconds = time.perf_counter() - start
        assert (len(page.column("Month")), len(page.column("Server"))) == (12, SERVERS)
        return seconds

    jars = (aiohttp.CookieJar(unsafe=True) for _ in vendors)
    async with (
        aiohttp.ClientSession(vendors[0].url, cookie_jar=next(jars)) as one,
        aiohttp.ClientSession(vendors[1].url, cookie_jar=next(jars)) as other,
    ):
        visitors = Visitor(one), Visitor(other)
        for visitor in visitors:
            await visitor.log_in()
        rounds = [[await load(visitor) for visitor in visitors] for _ in range(_ROUNDS)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
