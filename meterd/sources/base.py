"""The interface between a broker and the meter, and the base class of most sources.

The sidecar reads batches of events from a `Source`. A source that reads a file can wait for the
sidecar, but one that listens to the network cannot. `QueuedSource` is the base of the second kind:
a background task puts events into a queue as they happen, and `batches` empties that queue.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import string
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from meterd.base.check_result import CheckResult
from meterd.base.clock import Clock
from meterd.base.text import printable
from meterd.metering.causes import Cause
from meterd.metering.events import Event, Tick
from meterd.sources.queue import EventQueue
from meterd.sources.throttled_log import ThrottledLogger

Position = Mapping[str, Any]
"""A source's own record of where it is. JSON, and opaque to everybody else."""

log = logging.getLogger("meterd.sources.live")

_TICK_SECONDS = 0.25
_RESTART_SECONDS = 5
_METER_ID = re.compile("meterd-m[0-9a-z]{15}")


@dataclass(frozen=True)
class Accuracy:
    """A source's statement of whether its count is exact and, if it is not, why.

    `reason` is for the administrator, and `cause` for the vendor.
    """

    exact: bool
    reason: str = ""
    cause: Cause = Cause.OTHER

    def __str__(self) -> str:
        return "exact" if self.exact else f"approximate ({self.reason})"


@dataclass(frozen=True)
class Resume:
    """The last checkpoint: the meter had reached `at`, and the source was at `position`."""

    at: float
    position: Position


def new_client_id() -> str:
    """For meterd's own connection. It is random, so that no client goes uncounted by taking it."""
    # MQTT guarantees only 23 characters.
    return "meterd-m" + "".join(
        secrets.choice(string.digits + string.ascii_lowercase) for _ in range(15)
    )


def is_meter(client_id: str) -> bool:
    """Whether it has the form of an id from `new_client_id`."""
    return bool(_METER_ID.fullmatch(client_id))


class Source(ABC):
    """A stream of session events from one broker."""

    on_unauthenticated: Callable[[str | None], None] | None = None
    """Is called with the address of each caller that a source which listens has rejected."""

    slot_seconds: int = 600
    """The meter's slot length, set before `batches`. Each slot needs at least one proof."""

    @property
    def problems(self) -> Sequence[str]:
        """Trouble that is not blindness yet, such as an overdue proof. `status` shows each."""
        return ()

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy:
        """May change as the source learns about the broker."""

    @abstractmethod
    def batches(self) -> AsyncIterator[Sequence[Event]]:
        """Events in order, in bounded batches, at least every two seconds and never raising.

        A batch may be empty. Time passes only by events, so a quiet source sends `Tick`, and a
        source that cannot see sends `Blind` and goes on ticking. After `stop`, the source yields
        what it still has, ending with a `Tick`, and returns.

        Given a `Resume`, the meter stands where it stood then, with its sessions. Without one it
        has no sessions and is blind until the source sends `Seeing`.
        """

    @abstractmethod
    def stop(self) -> None:
        """Asks `batches` to end promptly."""

    def position(self) -> Position | None:
        """Where the source is, exactly after the batch it last yielded. None if it can't replay."""
        return None


class SourceSettings(Protocol):
    """The settings of one type of source, which can open the source and check the broker.

    It is a frozen dataclass, made by the function `read_settings(section)` of the source's module.
    """

    def open(self, clock: Clock, resume: Resume | None) -> Source:
        """Does no I/O: that begins with `batches`."""

    async def check(self) -> list[CheckResult]:
        """Tests the broker for `meterd check`, within a few seconds."""


class QueuedSource(Source):
    """A source that cannot replay: a task watches the broker and fills an `EventQueue`.

    If the task fails, the source goes blind and starts the task again.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._queue = EventQueue(clock)
        self._stopping = asyncio.Event()

    @abstractmethod
    async def _watch(self) -> None:
        """Fills the queue until it is cancelled, however busy the consumer is."""

    @abstractmethod
    def _go_blind(self, reason: str, cause: Cause) -> None:
        """Goes blind, and forgets what can no longer be trusted."""

    def _settle(self) -> float:
        """Does whatever is due, and returns the time up to which everything is reported."""
        return self._queue.settle()

    async def _prove_once_more(self) -> None:
        """Gets a last proof at a stop, so that the time up to it is billed. `_watch` still runs."""

    def stop(self) -> None:
        self._stopping.set()

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        self._queue.slot_seconds = self.slot_seconds
        tasks = [asyncio.create_task(job) for job in (self._keep_watching(), self._keep_settling())]
        try:
            while not self._stopping.is_set():
                yield self._next_batch()
                await self._pause(0 if self._queue else _TICK_SECONDS)
            await self._prove_once_more()
        finally:
            for task in tasks:
                await end_task(task)
        end = self._settle()
        while self._queue:
            yield self._queue.take()
        yield [Tick(end)]

    def _next_batch(self) -> list[Event]:
        settled = self._settle()
        batch = self._queue.take()
        return batch if self._queue else [*batch, Tick(settled)]

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stopping.wait()

    async def _keep_settling(self) -> None:
        """Lets grace periods and deadlines end on time, even while the consumer is busy."""
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._settle()

    async def _keep_watching(self) -> None:
        throttled_log = ThrottledLogger(log, self._clock)
        while True:
            try:
                await self._watch()
            except Exception as error:
                # A fault of ours must show as blindness, never as a count that stands still.
                throttled_log.warn(f"the source failed and is restarted: {printable(repr(error))}")
                log.debug("where it failed", exc_info=True)
                self._go_blind(f"the source failed with {type(error).__name__}", Cause.EVENTS_LOST)
            await asyncio.sleep(_RESTART_SECONDS)


async def end_task(task: asyncio.Task[None]) -> None:
    """Cancels a background task, and waits until it has ended."""
    # Python 3.11's wait_for swallows a cancellation that comes together with its result.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=2)
