"""What a handler finds in the application, and in its request."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from aiohttp import web

from meterd.ledger.monitor import LedgerMonitor
from meterd.receiver.metrics import Metrics
from meterd.receiver.service import Service
from meterd.receiver.web.caller import Caller
from meterd.receiver.web.settings import WebSettings
from meterd.trail.events import Context

T = TypeVar("T")

_WIDTHS = {
    "batch": 3,
    "load": 2,
    "page": 4,
    "export": 2,
    "login": 2,
    "record": 2,
    "ledger": 3,
    "search": 2,
}


class Turns:
    """Each kind of slow work queues by itself, which leaves threads free for everything else."""

    THREADS = sum(_WIDTHS.values()) + 9

    def __init__(self) -> None:
        self._queues = {kind: asyncio.Semaphore(width) for kind, width in _WIDTHS.items()}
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
METRICS = web.AppKey("metrics", Metrics)
LOADS = web.AppKey("loads", Counter[str])
"""How many manual loads each contract has under way."""
LEDGER_MONITOR = web.AppKey("ledger_monitor", LedgerMonitor)
TURNS = web.AppKey("turns", Turns)

CALLER = web.RequestKey("caller", Caller)
CONTEXT = web.RequestKey("context", Context)


def identify(request: web.Request, **known: str | None) -> Context:
    """Adds to what the trail says of this request from now on, refusals included."""
    request[CONTEXT] = replace(request[CONTEXT], **known)  # type: ignore[arg-type]
    return request[CONTEXT]
