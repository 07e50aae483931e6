"""Sources that ask a broker for its list of connections, again and again.

Time is settled only as far as the last answer. So the next answer can still place a change at the
moment when it happened, and a failure makes the whole unanswered stretch blind.
"""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import timedelta

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock, format_duration
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.events import Cleared, Connected, Disconnected, Event, Requested, Seeing
from meterd.sources.api import Api, Endpoint, UnreachableError, open_api
from meterd.sources.base import Accuracy, Resume
from meterd.sources.fields import TooLargeError
from meterd.sources.live import LiveSource

_SMALLEST_PAGE = 10
_LONGEST_SURVEY = 120
_CHECK_SECONDS = 8
_LAST_SURVEY_SECONDS = 2


@dataclass(frozen=True, slots=True)
class Sighting:
    """One connection. Its times are ages: seconds before the survey began."""

    session: str
    connected: float = 0
    requested: float | None = None
    disconnected: float | None = None


@dataclass(frozen=True)
class Survey:
    """`server` changes when the broker restarts, if the broker lets that be seen."""

    sightings: list[Sighting]
    server: str = ""


class Surveyor(ABC):
    """One kind of broker's way to list its connections."""

    limits: str
    """Why the count is approximate, to follow "polled every 5s; "."""

    @abstractmethod
    async def survey(self, api: Api, page_size: int, look_back: float) -> Survey:
        """Every connection, with any known to have ended in the last `look_back` seconds."""


@dataclass(frozen=True)
class PollingSettings:
    endpoint: Endpoint
    surveyor: Surveyor
    every: timedelta
    page_size: int

    def open(self, clock: Clock, resume: Resume | None) -> "PollingSource":
        return PollingSource(self, clock)

    async def check(self) -> list[CheckResult]:
        try:
            async with open_api(self.endpoint) as api:
                survey = await self.survey(api, look_back=0, patience=_CHECK_SECONDS)
        except UnreachableError as error:
            return [CheckResult(CheckStatus.FAILED, "broker", str(error))]
        present = [seen for seen in survey.sightings if seen.disconnected is None]
        active = sum(seen.requested is not None for seen in present)
        detail = f"{self.endpoint.url} lists {active} active, {len(present) - active} prestarted"
        return [CheckResult(CheckStatus.OK, "broker", detail)]

    async def survey(self, api: Api, *, look_back: float, patience: float) -> Survey:
        try:
            async with asyncio.timeout(patience):
                return await self._survey_in_pages_that_fit(api, look_back)
        except TimeoutError:
            problem = f"no full answer in {format_duration(patience)}; check the broker's load"
        except FormatError as error:
            problem = f"its answer is not understood ({error}); check the URL and the type"
        except UnreachableError as error:
            problem = str(error)
        raise UnreachableError(f"{self.endpoint.url}: {problem}")

    async def _survey_in_pages_that_fit(self, api: Api, look_back: float) -> Survey:
        """Clients choose their own ids, and must not blind the meter with long ones."""
        size = self.page_size
        while size > _SMALLEST_PAGE:
            with contextlib.suppress(TooLargeError):
                return await self.surveyor.survey(api, size, look_back)
            size //= 8
        return await self.surveyor.survey(api, _SMALLEST_PAGE, look_back)


def read_polling(
    section: Section, endpoint: Endpoint, surveyor: Surveyor, every: timedelta
) -> PollingSettings:
    every = section.duration("every", every)
    if not timedelta(seconds=0.1) <= every <= timedelta(minutes=5):
        section.unexpected("every", "a length of time from 0.1s to 5m")
    page_size = section.integer("page_size", 5000, low=_SMALLEST_PAGE, high=10_000)
    return PollingSettings(endpoint, surveyor, every, page_size)


class PollingSource(LiveSource):
    def __init__(self, settings: PollingSettings, clock: Clock) -> None:
        super().__init__(clock)
        self._settings = settings
        self._present: set[str] = set()
        self._server = ""
        # When the last survey began, by each clock. None while blind.
        self._surveyed: tuple[float, float] | None = None

    @property
    def accuracy(self) -> Accuracy:
        every = self._settings.every.total_seconds()
        return Accuracy(False, f"polled every {every:g}s; {self._settings.surveyor.limits}")

    async def _watch(self) -> None:
        async with open_api(self._settings.endpoint) as api:
            while True:
                await self.poll(api)
                await asyncio.sleep(self._settings.every.total_seconds())

    async def _finish(self) -> None:
        if self._surveyed:
            async with open_api(self._settings.endpoint) as api:
                await self.poll(api, _LAST_SURVEY_SECONDS)

    def _settle(self) -> float:
        return self._surveyed[0] if self._surveyed else self._clock.now()

    def _lose_sight(self, reason: str) -> None:
        self._feed.blind(reason, since=self._settle())
        self._surveyed = None

    async def poll(self, api: Api, patience: float = _LONGEST_SURVEY) -> None:
        now, awake = self._clock.now(), self._clock.monotonic()
        look_back = awake - self._surveyed[1] if self._surveyed else 0
        try:
            survey = await self._settings.survey(api, look_back=look_back, patience=patience)
        except UnreachableError as error:
            self._lose_sight(str(error))
            return
        if self._surveyed and survey.server != self._server:
            self._lose_sight("the broker restarted")
            look_back = 0
        if survey.server != self._server:
            self._present, self._server = set(), survey.server
            self._feed.put(Cleared(now))
        for event in self._changes(survey, now, look_back):
            self._feed.put(event)
        if not self._surveyed:
            self._feed.put(Seeing(now))
        self._surveyed = now, awake

    def _changes(self, survey: Survey, now: float, look_back: float) -> list[Event]:
        def at(age: float) -> float:
            return now - min(max(age, 0), look_back)

        events: list[Event] = []
        vanished, self._present = self._present, set()
        for seen in survey.sightings:
            known = seen.session in vanished
            vanished.discard(seen.session)
            if not known and seen.disconnected is not None and seen.disconnected >= look_back:
                continue
            began = at(look_back if known else seen.connected)
            ended = now if seen.disconnected is None else max(began, at(seen.disconnected))
            if not known:
                events.append(Connected(began, seen.session))
            if seen.requested is not None:
                events.append(Requested(min(max(began, at(seen.requested)), ended), seen.session))
            if seen.disconnected is None:
                self._present.add(seen.session)
            else:
                events.append(Disconnected(ended, seen.session))
        events += [Disconnected(now, session) for session in vanished]
        return sorted(events, key=lambda event: event.at)
