"""What a handler finds in the application, and in its request."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from aiohttp import web

from meterd.ledger.monitor import LedgerMonitor
from meterd.receiver.context import Service
from meterd.receiver.health import Health
from meterd.receiver.metrics import Metrics
from meterd.receiver.settings import WebSettings
from meterd.receiver.web.client_address import ClientAddress
from meterd.trail.events import Context

T = TypeVar("T")

_MAX_THREADS = {
    "batch": 3,
    "load": 2,
    "page": 4,
    "export": 2,
    "login": 2,
    "record": 2,
    "ledger": 3,
    "search": 2,
    "health": 4,
}


class WorkLimiter:
    """Runs blocking work in threads, with a limit for each kind, so none can take them all."""

    THREADS = sum(_MAX_THREADS.values()) + 9

    def __init__(self) -> None:
        self._queues = {kind: asyncio.Semaphore(threads) for kind, threads in _MAX_THREADS.items()}
        self.unfinished: Counter[str] = Counter()

    async def run(self, kind: str, work: Callable[[], T]) -> T:
        self.unfinished[kind] += 1
        try:
            async with self._queues[kind]:
                return await asyncio.to_thread(work)
        finally:
            self.unfinished[kind] -= 1


SERVICE = web.AppKey("service", Service)
SETTINGS = web.AppKey("settings", WebSettings)
HEALTH = web.AppKey("health", Health)
METRICS = web.AppKey("metrics", Metrics)
LOADS = web.AppKey("loads", Counter[str])
"""How many manual loads each contract has under way."""
LEDGER_MONITOR = web.AppKey("ledger_monitor", LedgerMonitor)
WORK_LIMITER = web.AppKey("work_limiter", WorkLimiter)

CLIENT_ADDRESS = web.RequestKey("client_address", ClientAddress)
CONTEXT = web.RequestKey("context", Context)


def identify(request: web.Request, **known: str | None) -> Context:
    """Adds to what the trail says of this request from now on, refusals included."""
    request[CONTEXT] = replace(request[CONTEXT], **known)  # type: ignore[arg-type]
    return request[CONTEXT]
