"""Turns a broker's list of connections, fetched at intervals, into events.

Each snapshot is compared with the one before. Time is reported only up to the last snapshot. So the
next one can still place a change at the moment when it happened, and a failure makes all the time
since the last snapshot blind. So does a snapshot that comes late, because a broker that was frozen
answers as if nothing had happened.
"""

import asyncio
import contextlib
import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock, format_duration
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.metering.events import Cleared, Connected, Disconnected, Event, Requested
from meterd.sources.base import Accuracy, QueuedSource, Resume
from meterd.sources.broker_json import TooLargeError
from meterd.sources.fingerprints import fingerprint
from meterd.sources.polling.client import ApiClient, ApiEndpoint, UnreachableError, open_api
from meterd.sources.proof import Proof, tolerance_seconds

_MIN_PAGE_SIZE = 10
_POLL_TIMEOUT_SECONDS = 120
_CHECK_SECONDS = 8
_LAST_POLL_TIMEOUT_SECONDS = 2
_FINGERPRINT_CONNECTIONS = 3
_ANSWERS = Proof("the broker's API does not answer in time; check the broker's load")


@dataclass(frozen=True, slots=True)
class ConnectionInfo:
    """One connection in a snapshot. Its times are ages: seconds before the poll began."""

    session: str
    connected: float = 0
    requested: float | None = None
    disconnected: float | None = None


@dataclass(frozen=True)
class Snapshot:
    """The connections that a broker listed in one poll.

    `server` changes when the broker restarts, if the broker lets that be seen. `warning` is for
    `meterd check`.
    """

    connections: list[ConnectionInfo]
    server: str = ""
    fingerprint: str | None = None
    warning: str | None = None


def fingerprint_of_oldest(arrivals: Iterable[tuple[int, int]]) -> str | None:
    """For a broker that has no random id, from each connection's millisecond and source port.

    The oldest connections change least often, so two meters most likely agree on them.
    """
    oldest = heapq.nsmallest(_FINGERPRINT_CONNECTIONS, arrivals)
    return fingerprint("connections", oldest) if len(oldest) == _FINGERPRINT_CONNECTIONS else None


class Poller(ABC):
    """Fetches the list of connections from one kind of broker."""

    limits: str
    """Why the count is approximate, to follow "polled every 5s; "."""

    @abstractmethod
    async def fetch(self, api: ApiClient, page_size: int, look_back: float) -> Snapshot:
        """Every connection, with any known to have ended in the last `look_back` seconds."""


@dataclass(frozen=True)
class PollingSettings:
    """The settings of a polling source: which API to ask, in what way, and how often."""

    endpoint: ApiEndpoint
    # Stored digests of the settings know this field by its released name.
    poller: Poller = field(metadata={"key": "surveyor"})
    every: timedelta
    page_size: int

    def open(self, clock: Clock, resume: Resume | None) -> "PollingSource":
        return PollingSource(self, clock)

    async def check(self) -> list[CheckResult]:
        try:
            async with open_api(self.endpoint) as api:
                snapshot = await self.fetch(api, look_back=0, timeout_seconds=_CHECK_SECONDS)
        except UnreachableError as error:
            return [CheckResult(CheckStatus.FAILED, "broker", str(error))]
        present = [info for info in snapshot.connections if info.disconnected is None]
        active = sum(info.requested is not None for info in present)
        detail = f"{self.endpoint.url} lists {active} active, {len(present) - active} prestarted"
        results = [CheckResult(CheckStatus.OK, "broker", detail)]
        if snapshot.warning:
            results.append(CheckResult(CheckStatus.WARNING, "cluster", snapshot.warning))
        return results

    async def fetch(self, api: ApiClient, *, look_back: float, timeout_seconds: float) -> Snapshot:
        cause = Cause.BROKER_UNREACHABLE
        try:
            async with asyncio.timeout(timeout_seconds):
                return await self._fetch_in_pages_that_fit(api, look_back)
        except TimeoutError:
            problem = (
                f"no full answer in {format_duration(timeout_seconds)}; check the broker's load"
            )
        except FormatError as error:
            problem = f"its answer is not understood ({error}); check the URL and the type"
            cause = Cause.UNSUPPORTED
        except UnreachableError as error:
            problem, cause = str(error), error.cause
        raise UnreachableError(f"{self.endpoint.url}: {problem}", cause)

    async def _fetch_in_pages_that_fit(self, api: ApiClient, look_back: float) -> Snapshot:
        """Clients choose their own ids, and must not blind the meter with long ones."""
        size = self.page_size
        while size > _MIN_PAGE_SIZE:
            with contextlib.suppress(TooLargeError):
                return await self.poller.fetch(api, size, look_back)
            size //= 8
        return await self.poller.fetch(api, _MIN_PAGE_SIZE, look_back)


def read_polling(
    section: Section, endpoint: ApiEndpoint, poller: Poller, every: timedelta, page_size: int = 5000
) -> PollingSettings:
    every = section.duration("every", every)
    if not timedelta(seconds=0.1) <= every <= timedelta(minutes=5):
        section.unexpected("every", "a length of time from 0.1s to 5m")
    page_size = section.integer("page_size", page_size, low=_MIN_PAGE_SIZE, high=10_000)
    return PollingSettings(endpoint, poller, every, page_size)


class PollingSource(QueuedSource):
    """A source that polls the broker, and reports the differences between snapshots."""

    def __init__(self, settings: PollingSettings, clock: Clock) -> None:
        super().__init__(clock)
        self._settings = settings
        self._present: set[str] = set()
        self._server = ""
        # When the last poll began, by each clock. None while blind.
        self._polled_at: tuple[float, float] | None = None
        self._polling = asyncio.Lock()

    @property
    def _pause_seconds(self) -> float:
        """Each slot needs a proof, whatever `every` says."""
        return min(self._settings.every.total_seconds(), self.slot_seconds)

    @property
    def accuracy(self) -> Accuracy:
        reason = f"polled every {self._pause_seconds:g}s; {self._settings.poller.limits}"
        return Accuracy(False, reason, Cause.POLLED)

    async def _watch(self) -> None:
        async with open_api(self._settings.endpoint) as api:
            while True:
                async with self._polling:
                    await self.poll(api)
                await asyncio.sleep(self._pause_seconds)

    async def _prove_once_more(self) -> None:
        if self._polled_at:
            with contextlib.suppress(TimeoutError):
                async with (
                    asyncio.timeout(_LAST_POLL_TIMEOUT_SECONDS),
                    self._polling,
                    open_api(self._settings.endpoint) as api,
                ):
                    await self.poll(api)

    def _go_blind(self, reason: str, cause: Cause) -> None:
        self._queue.blind(reason, cause)
        self._polled_at = None

    async def poll(self, api: ApiClient, timeout_seconds: float = _POLL_TIMEOUT_SECONDS) -> None:
        now, awake = self._clock.now(), self._clock.monotonic()
        look_back = awake - self._polled_at[1] if self._polled_at else 0
        try:
            snapshot = await self._settings.fetch(
                api, look_back=look_back, timeout_seconds=timeout_seconds
            )
        except UnreachableError as error:
            self._go_blind(str(error), error.cause)
            return
        took = self._clock.monotonic() - awake
        if self._polled_at and snapshot.server != self._server:
            self._go_blind("the broker restarted", Cause.BROKER_STOPPED)
        elif self._polled_at and self._queue.is_late(_ANSWERS):
            self._go_blind(_ANSWERS.reason, _ANSWERS.cause)
        if not self._polled_at:
            look_back = 0
        if snapshot.server != self._server:
            self._present, self._server = set(), snapshot.server
            self._queue.put(Cleared(now))
        for event in self._changes(snapshot, now, look_back):
            self._queue.put(event)
        # A long list takes long every time, which is no sign of trouble.
        within_seconds = self._pause_seconds + 2 * took + tolerance_seconds(self.slot_seconds)
        self._queue.prove(_ANSWERS, within_seconds, now)
        self._queue.identify(snapshot.fingerprint)
        # After blindness, the answer may be from any moment of the wait, so seeing begins now.
        self._queue.see()
        self._polled_at = now, awake

    def _changes(self, snapshot: Snapshot, now: float, look_back: float) -> list[Event]:
        def at(age: float) -> float:
            return now - min(max(age, 0), look_back)

        events: list[Event] = []
        vanished, self._present = self._present, set()
        for info in snapshot.connections:
            known = info.session in vanished
            vanished.discard(info.session)
            if not known and info.disconnected is not None and info.disconnected >= look_back:
                continue
            began = at(look_back if known else info.connected)
            ended = now if info.disconnected is None else max(began, at(info.disconnected))
            if not known:
                events.append(Connected(began, info.session))
            if info.requested is not None:
                events.append(Requested(min(max(began, at(info.requested)), ended), info.session))
            if info.disconnected is None:
                self._present.add(info.session)
            else:
                events.append(Disconnected(ended, info.session))
        events += [Disconnected(now, session) for session in vanished]
        return sorted(events, key=lambda event: event.at)
