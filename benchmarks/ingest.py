"""A real receiver taking a backlog over HTTP, beside `meterd verify` on the same lines.

The envelopes are sealed beforehand. The database waits for the disk, and shares the cores. The
ratio by CPU time counts the receiver, its workers and PostgreSQL, and suits a busy machine.
"""

import asyncio
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import aiohttp
import psutil
from sqlalchemy import text

from benchmarks.processes import family_cpu_seconds
from benchmarks.result import Result
from benchmarks.signed import signed_lines
from benchmarks.workbench import workbench
from meterd.config.keyfiles import read_public_keys, read_receiver_keys
from meterd.formats.envelope import Call, Envelope
from meterd.formats.receipt import Receipt
from tests.support.lines import key, texts
from tests.support.parties import Vendor
from tests.support.portal import sealed
from tests.support.postgres import running_postgres
from tests.support.programs import meterd

LINES = 200_000
_BACKLOG, _WEEK = 4000, 1008
_SENDERS = 4
_SMALL = "SMALL"
_SIZE = {
    "SQLite": "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()",
    "PostgreSQL": "SELECT pg_database_size(current_database())",
}


def run(scale: int = 1) -> list[Result]:
    count = LINES * scale
    key_file, log = signed_lines(count)
    results = []
    with workbench() as (programs, folder), running_postgres(durable=True) as server:
        for engine in _SIZE:
            for batch in (_BACKLOG, _WEEK):
                database = "receiver.db" if engine == "SQLite" else server.new_database().value
                vendor = Vendor(programs, folder / f"{engine} {batch}", database=database)
                vendor.add_contract(key().public, *read_public_keys(key_file))
                vendor.add_contract(contract=_SMALL).start()
                start, used = time.perf_counter(), sum(psutil.Process().cpu_times()[2:4])
                meterd("verify", "--key", key_file, log)
                baseline = count / (time.perf_counter() - start)
                by_cpu = count / (sum(psutil.Process().cpu_times()[2:4]) - used)
                results += _measure(engine, vendor, server.pid, log, batch, (baseline, by_cpu))
    return results


def _measure(
    engine: str, vendor: Vendor, server: int, log: Path, batch: int, baselines: tuple[float, float]
) -> Iterator[Result]:
    keys = read_receiver_keys(vendor.public_key)
    with log.open() as file:
        rows = map(str.rstrip, file)
        large = [sealed(some, keys) for some in iter(lambda: list(islice(rows, batch)), [])]
    small = (sealed(texts([n], contract=_SMALL), keys, contract=_SMALL) for n in range(1, 10**6))
    marks: list[float] = []

    def marked() -> Iterator[Envelope]:
        for number, envelope in enumerate(large):
            if number % (len(large) // 10) == 0:
                marks.append(used())
            yield envelope

    def used() -> float:
        return family_cpu_seconds(vendor.program.process.pid) + family_cpu_seconds(server)

    seconds, waits, receipts = asyncio.run(_send(vendor.url, marked(), small))
    cpu_seconds = used() - marks[0]
    count = sum(Receipt.read(receipt, keys.signing).new for receipt in receipts)
    assert count == log.read_bytes().count(b"\n")
    receiver = psutil.Process(vendor.program.process.pid)
    memory = sum(one.memory_info().rss for one in (receiver, *receiver.children())) / 1e6
    vendor.program.stop()
    name = f"{engine}, {count:,} lines in batches of {batch:,}"
    target = 0.5 if batch == _BACKLOG else 0.4 if engine == "PostgreSQL" else None
    yield Result(name, count / seconds, "meterd verify", baselines[0], "lines/s", at_least=target)
    yield Result("by CPU time", count / cpu_seconds, "meterd verify", baselines[1], "lines/s")
    # The first tenth also starts the workers.
    late, early = marks[9] - marks[8], marks[2] - marks[1]
    yield Result("CPU time for the ninth tenth", late, "for the second", early, "s")
    if batch == _BACKLOG:
        yield Result("the slowest small upload meanwhile", max(waits), "allowed", 1, "s", at_most=1)
        yield Result("the receiver with its workers", memory, "the lines", _megabytes(log), "MB")
        with vendor.opened() as service, service.database.reading() as connection:
            size = connection.scalar(text(_SIZE[engine]))
        yield Result("the database", size / 1e6, "the lines", _megabytes(log), "MB")


def _megabytes(path: Path) -> float:
    return path.stat().st_size / 1e6


async def _send(
    url: str, large: Iterator[Envelope], small: Iterator[Envelope]
) -> tuple[float, list[float], list[str]]:
    waits, receipts = [], []

    async def post(envelope: Envelope) -> str:
        async with session.post(
            Call.UPLOAD.path, data=envelope.body, headers=envelope.headers
        ) as r:
            r.raise_for_status()
            return await r.text()

    async def send_large() -> None:
        for envelope in large:
            receipts.append(await post(envelope))

    async with aiohttp.ClientSession(url) as session:
        start = time.perf_counter()
        sending = asyncio.gather(*(send_large() for _ in range(_SENDERS)))
        while not (await asyncio.wait([sending], timeout=0.25))[0]:
            envelope, began = next(small), time.perf_counter()
            await post(envelope)
            waits.append(time.perf_counter() - began)
        await sending
        return time.perf_counter() - start, waits, receipts
