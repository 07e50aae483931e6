"""Follows Mosquitto's log file."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from meterd.clock import Clock
from meterd.metering.events import Blind, Event, Seeing, Tick
from meterd.sources.base import Accuracy, Position, Resume, Source
from meterd.sources.mosquitto.follower import Follower, Gap
from meterd.sources.mosquitto.reader import LogReader
from meterd.sources.mosquitto.scanner import Scanner
from meterd.sources.mosquitto.stamps import Stamps

log = logging.getLogger(__name__)


class MosquittoLog(Source):
    def __init__(self, path: Path, clock: Clock, resume: Resume | None) -> None:
        self._path, self._clock = path, clock
        self._follower, self._stamps = Follower(path), Stamps()
        self._reader = LogReader(grace=10)
        self._stopping = False
        if resume and resume.position.get("version") == 0:
            self._follower.restore(resume.position["file"])
            self._stamps.restore(resume.position["stamps"])
            self._reader.restore(resume.position["reader"])

    @property
    def accuracy(self) -> Accuracy:
        if self._reader.evidence.debug is False:
            return Accuracy(False, "the log hides requests; add log_type all to mosquitto.conf")
        return Accuracy(True)

    def stop(self) -> None:
        self._stopping = True

    def position(self) -> Position:
        return {
            "version": 0,
            "file": self._follower.state(),
            "stamps": self._stamps.state(),
            "reader": self._reader.state(),
        }

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        scanner = Scanner(self._reader, self._stamps)
        sight: list[Event] = [Seeing(0)]
        while True:
            now, last = self._clock.now(), self._stopping
            try:
                while (block := self._follower.read()) is not None:
                    if isinstance(block, Gap):
                        self._reader.forget(0)
                    else:
                        scanner.scan(block, now)
                    yield sight + self._reader.take_events()
                    sight = []
                    await asyncio.sleep(0)
            except OSError as error:
                sight = [Seeing(0)]
                yield [Blind(0, f"{self._path} cannot be read: {error.strerror or error}")]
            until = math.floor(now if last else now - 1)
            self._reader.pass_time(until)
            yield [*self._reader.take_events(), Tick(until)]
            if last:
                self._follower.close()
                return
            await self._clock.sleep(0.5)
