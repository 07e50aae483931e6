"""The receiver's background work, on SQLite, beside the same on a tenth as much."""

import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.result import Result
from benchmarks.unsigned import store_lines
from benchmarks.workbench import workbench
from meterd.ledger.entry import Draft
from meterd.ledger.verify import verify_all
from meterd.receiver.context import Service
from meterd.receiver.figures import sum_next_month
from tests.support.ledger import new_application, new_service, write
from tests.support.lines import CONTRACT

_MONTH = 30 * 144


def run(scale: int = 1) -> list[Result]:
    results = []
    with workbench() as (_, folder):
        for name, unit, work in (
            ("adding up a month", "lines/s", _sums),
            ("verifying the ledger", "entries/s", _ledger),
        ):
            tenth, whole = (_rate(folder / f"{name} {n}.db", work, n * scale) for n in (1, 10))
            results.append(Result(name, whole, "a tenth as much", tenth, unit, at_least=0.8))
    return results


def _rate(path: Path, prepare: Callable[[Service, int], Callable[[], int]], size: int) -> float:
    with new_service(path) as service:
        work, start = prepare(service, size), time.perf_counter()
        return work() / (time.perf_counter() - start)


def _sums(service: Service, servers: int) -> Callable[[], int]:
    def work() -> int:
        while sum_next_month(service, CONTRACT):
            pass
        return servers * _MONTH

    store_lines(service, CONTRACT, servers, _MONTH)
    return work


def _ledger(service: Service, size: int) -> Callable[[], int]:
    chain = new_application(service)[0].id
    for _ in range(10 * size):
        write(service, chain, *[Draft("site", action="UPLOAD", details="Upload lines")] * 500)
    return lambda: sum(report.entries for report in verify_all(service.ledger, {}, None))
