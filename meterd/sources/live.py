"""What the sources that cannot replay have in common: a task that watches, ticks, and a stop."""

import asyncio
import contextlib
import logging
from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence

from meterd.base.clock import Clock
from meterd.base.text import printable
from meterd.metering.events import Event, Tick
from meterd.sources.base import Source
from meterd.sources.complaints import Complaints
from meterd.sources.feed import Feed
from meterd.sources.tasks import end_task

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_RESTART_SECONDS = 5


class LiveSource(Source):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._feed = Feed(clock)
        self._stopping = asyncio.Event()

    @abstractmethod
    async def _watch(self) -> None:
        """Fills the feed until it is cancelled, however busy the consumer is."""

    @abstractmethod
    def _lose_sight(self, reason: str) -> None:
        """Goes blind, and forgets what can no longer be trusted."""

    def _settle(self) -> float:
        """Does whatever is due, and returns the time up to which everything is reported."""
        return self._clock.now()

    async def _finish(self) -> None:
        """The last word, after the watch has ended."""

    def stop(self) -> None:
        self._stopping.set()

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        tasks = [asyncio.create_task(job) for job in (self._keep_watching(), self._keep_settling())]
        try:
            while not self._stopping.is_set():
                yield self._next_batch()
                await self._pause(0 if self._feed else _TICK_SECONDS)
        finally:
            for task in tasks:
                await end_task(task)
        await self._finish()
        end = self._settle()
        while self._feed:
            yield self._feed.take()
        yield [Tick(end)]

    def _next_batch(self) -> list[Event]:
        settled = self._settle()
        batch = self._feed.take()
        return batch if self._feed else [*batch, Tick(settled)]

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stopping.wait()

    async def _keep_settling(self) -> None:
        """Graces and deadlines run out on time even while the consumer is away."""
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._settle()

    async def _keep_watching(self) -> None:
        complaints = Complaints(log, self._clock)
        while True:
            try:
                await self._watch()
            except Exception as error:
                # A fault of ours must show as blindness, never as a count that stands still.
                complaints.warn(f"the source failed, and starts again: {printable(repr(error))}")
                log.debug("where it failed", exc_info=True)
                self._lose_sight(f"the source failed with {type(error).__name__}")
            await asyncio.sleep(_RESTART_SECONDS)
