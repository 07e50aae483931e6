"""A fleet uploads a week over HTTP to two receivers on one PostgreSQL, and its month is closed.

    python -m benchmarks.fleet 10000

Each site makes the calls of a real one with the real client: it asks whether records are taken,
uploads, and syncs. It picks a receiver at random for each call, and starts again if one fails. A
third of the way through, one receiver is killed. At two thirds, the database crashes and restarts.

The run fails unless every line and record is stored once, every receipt that a site got is in the
database, the ledger is whole, and every statement has the peak that its site was given.
"""

import asyncio
import contextlib
import hashlib
import json
import random
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from decimal import Decimal

import aiohttp
import psutil
from sqlalchemy import func, select, text

from benchmarks import fleet_sites
from benchmarks.fleet_sites import MONTH, Site
from benchmarks.processes import family_cpu_seconds
from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.auditlog.listing import Listing
from meterd.base.clock import Clock
from meterd.config.keyfiles import read_receiver_keys
from meterd.db import schema
from meterd.errors import UploadError
from meterd.formats.coverage import parse_line_or_record
from meterd.formats.keys import Crypto, PrivateKey
from meterd.formats.messages import HoldingsQuery, Origin, Summary, holdings_of
from meterd.receiver.store import contracts, lines, months
from meterd.upload.client import Client, Destination
from meterd.upload.transport import Reply
from tests.support.parties import Vendor
from tests.support.postgres import Postgres, running_postgres

SITES = 200
_AT_ONCE = 16
_RETRY_SECONDS, _MAX_TRIES = 0.5, 600


def run(scale: int = 1) -> list[Result]:
    return measure(SITES * scale)


def measure(count: int) -> list[Result]:
    fleet_sites.prepare(count)
    with workbench() as (programs, folder), running_postgres(durable=True) as server:
        database = server.new_database().value
        vendors = [Vendor(programs, folder / name, database=database) for name in "ab"]
        keys = {site.number: PrivateKey.parse(site.pem) for site in fleet_sites.sites(count)}
        with vendors[1].opened() as service, service.database.writing() as connection:
            for number, key in keys.items():
                contracts.add_contract(connection, fleet_sites.contract_of(number), now=0)
                contracts.add_key(connection, fleet_sites.contract_of(number), key.public, now=0)
        fleet = _Fleet([vendor.start() for vendor in vendors], server, keys)
        watch = _Stopwatch(count, [vendor.program.process.pid for vendor in vendors], server)
        with watch.stage("uploading and syncing"):
            asyncio.run(fleet.upload(watch))
        with watch.stage("the rest of the monthly sums"):
            _wait_for_sums(vendors[1])
        with watch.stage("closing the month", command=True):
            _run(programs, vendors[1], "close-month", MONTH, "--force")
        size = _check(programs, vendors[1], fleet)
        vendors[1].program.stop()
    sent = sum(size for size, _ in fleet.sent.values())
    return [
        *watch.results,
        Result("calls that failed and were repeated", fleet.failures, "sites", count, "calls"),
        Result("the database", size / 1e6, "the lines and records", sent / 1e6, "MB"),
    ]


class _Stopwatch:
    """Times each stage, and adds up the CPU time of the vendor's side, ended processes included."""

    def __init__(self, count: int, receivers: list[int], server: Postgres) -> None:
        self.results: list[Result] = []
        self._count, self._receivers, self._server = count, receivers, server
        self._used: dict[tuple[str, int], float] = {}

    def read(self) -> Counter[str]:
        """Call it before a process is ended, too."""
        for name, pid in [*(("receivers", p) for p in self._receivers), ("db", self._server.pid)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                used = family_cpu_seconds(pid)
                self._used[name, pid] = max(used, self._used.get((name, pid), 0))
        total = Counter[str]()
        for (name, _), used in self._used.items():
            total[name] += used
        return total

    @contextlib.contextmanager
    def stage(self, name: str, *, command: bool = False) -> Iterator[None]:
        start, before, ended = time.perf_counter(), self.read(), psutil.Process().cpu_times()[2:4]
        yield
        seconds, used = time.perf_counter() - start, self.read() - before
        if command:
            used["receivers"] += sum(psutil.Process().cpu_times()[2:4]) - sum(ended)
        for what, value in (
            ("elapsed", seconds),
            ("meterd's CPU", used["receivers"]),
            ("PostgreSQL's CPU", used["db"]),
        ):
            self.results.append(Result(f"{name}, {what}", value * 1000, "sites", self._count, "ms"))


class _Fleet:
    """The sites' side of the run. It is also their transport, and their load balancer."""

    def __init__(self, vendors: list[Vendor], server: Postgres, keys: Mapping[int, PrivateKey]):
        self._vendors, self._server, self._keys = vendors, server, keys
        self._destination = Destination("", read_receiver_keys(vendors[0].public_key))
        self._urls = [vendor.url.rstrip("/") for vendor in vendors]
        self._chance = random.Random(0)
        self.failures = 0
        self.receipts: set[str] = set()
        self.sent: dict[int, tuple[int, str]] = {}
        """For each site, the size and the digest of what it has."""

    async def upload(self, watch: _Stopwatch) -> None:
        waiting = fleet_sites.sites(len(self._keys))

        async def take_turns() -> None:
            for site in waiting:
                await self._send(site)

        async with aiohttp.ClientSession() as self._session:
            await asyncio.gather(
                self._break_things(watch), *(take_turns() for _ in range(_AT_ONCE))
            )

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        receiver = self._chance.choice(self._urls)
        try:
            async with self._session.post(receiver + url, headers=headers, data=body) as reply:
                named = {name.lower(): value for name, value in reply.headers.items()}
                return Reply(reply.status, named, await reply.read())
        except aiohttp.ClientError as error:
            if len(self._urls) > 1:
                self._urls = [other for other in self._urls if other != receiver]
            raise UploadError(str(error)) from None

    async def _break_things(self, watch: _Stopwatch) -> None:
        def crash_database() -> None:
            self._server.stop(crash=True)
            self._server.start()

        for third, fault in enumerate((self._vendors[0].program.kill, crash_database), 1):
            while len(self.sent) < len(self._keys) * third // 3:
                await asyncio.sleep(0.02)
            watch.read()
            await asyncio.to_thread(fault)

    async def _send(self, site: Site) -> None:
        key = self._keys[site.number]
        client = Client(
            self._destination,
            contract=site.contract,
            key=key,
            crypto=Crypto.CLASSIC,
            transport=self,
            clock=Clock(),
        )
        held = holdings_of(map(parse_line_or_record, site.texts))
        digest = Listing().plus(held).digest()
        assert digest
        summary = Summary(digest, Origin((key.public.fingerprint,)))
        for _ in range(_MAX_TRIES):
            try:
                assert (await client.ask(HoldingsQuery({}, coverage=True))).coverage
                delivery = await client.upload_some(site.texts)
                self.receipts.add(delivery.receipt.envelope)
                sync = HoldingsQuery({}, coverage=True, summary=summary, statements=())
                assert (await client.ask(sync)).same, f"{site.contract} lost lines after a receipt"
            except UploadError:
                self.failures += 1
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self.sent[site.number] = sum(map(len, site.texts)), _digest(site.texts)
                return
        raise AssertionError(f"{site.contract} gave up")


def _digest(texts: list[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()


def _wait_for_sums(vendor: Vendor) -> None:
    """Ends when they stop coming. `close-month` adds up any that the killed receiver had begun."""
    with vendor.opened() as service:
        before = None
        while True:
            with service.database.reading() as connection:
                behind = len(months.contracts_behind(connection))
            if behind in (0, before):
                return
            before = behind
            time.sleep(3)


def _run(programs, vendor: Vendor, command: str, *args: str) -> str:
    """As `Vendor.run`, with no time limit."""
    program = programs.meterd("receiver", command, "--conf", vendor.folder, *args)
    assert program.process.wait() == 0, program.output[-2000:]
    return program.output


def _check(programs, vendor: Vendor, fleet: _Fleet) -> int:
    """Returns the size of the database, in bytes."""
    assert fleet.failures, "the faults hit no call"
    rows = json.loads(_run(programs, vendor, "month-end", MONTH, "--json"))
    assert {row["contract"]: (row["state"], Decimal(str(row["peak"]))) for row in rows} == {
        fleet_sites.contract_of(number): ("closed", max(map(Decimal, fleet_sites.averages(number))))
        for number in fleet.sent
    }
    _run(programs, vendor, "verify-ledger")
    with vendor.opened() as service, service.database.reading() as connection:
        for number, (_, digest) in fleet.sent.items():
            name = fleet_sites.contract_of(number)
            stored = [*lines.all_lines(connection, name), *lines.all_records(connection, name)]
            assert _digest(stored) == digest, name
        total = connection.scalar(select(func.count()).select_from(schema.lines))
        assert total == len(fleet.sent) * len(stored)
        assert fleet.receipts <= set(connection.scalars(select(schema.uploads.c.envelope)))
        return connection.scalar(text("SELECT pg_database_size(current_database())"))


if __name__ == "__main__":
    print(*measure(int(sys.argv[1])), sep="\n")
