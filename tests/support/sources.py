"""Runs a source into a meter, as the sidecar does."""

import asyncio
import contextlib
import time
from pathlib import Path

from meterd.base.clock import Clock
from meterd.config.yamlfile import parse_yaml
from meterd.metering.events import Fingerprint, Tick
from meterd.metering.meter import Meter
from meterd.sources.queue import EventQueue
from meterd.sources.registry import read_source


def source_settings(text):
    """`text` is the `source:` section."""
    section = parse_yaml(text, Path("/conf/meterd.yaml"))
    _, settings = read_source(section)
    section.finish()
    return settings


def _counts(meter):
    """(active, prestarted), or None while blind."""
    return None if meter.blind else (meter.sessions.active, meter.sessions.prestarted)


def fingerprints_in(events):
    return [event.value for event in events if isinstance(event, Fingerprint)]


class Watch:
    def __init__(self, source):
        self.source = source
        self.meter = Meter(slot_seconds=3600, start=time.time())
        self.events = []
        self.task = asyncio.create_task(self._consume())

    async def _consume(self):
        async for batch in self.source.batches():
            self.events += batch
            self.meter.apply(batch, now=time.time())

    @property
    def counts(self):
        return _counts(self.meter)

    @property
    def fingerprints(self):
        return fingerprints_in(self.events)

    def averages(self):
        """By the start of each slot that has ended and was seen at all."""
        meter = Meter(slot_seconds=self.source.slot_seconds, start=self.events[0].at)
        meter.apply(self.events, now=time.time())
        return {slot.start: float(slot.average) for slot in meter.take_slots()}

    async def reaches(self, moment):
        await self.until(lambda: self.meter.position >= moment)

    async def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert not self.task.done(), self.task.result()
            assert time.monotonic() < deadline, (self.counts, self.meter.blind, self.events[-5:])
            await asyncio.sleep(0.02)

    async def shows(self, active, prestarted=0):
        await self.until(lambda: self.counts == (active, prestarted))

    async def goes_blind(self, reason):
        await self.until(lambda: self.meter.blind and reason in self.meter.blind.reason)


@contextlib.asynccontextmanager
async def watching(text, slot_seconds=600):
    source = source_settings(text).open(Clock(), None)
    source.slot_seconds = slot_seconds
    watch = Watch(source)
    try:
        yield watch
    finally:
        watch.source.stop()
        await watch.task


class Bench:
    """An event queue on a fake clock, for the parts of a source that do no I/O."""

    def __init__(self, clock, **options):
        self.clock = clock
        self.queue = EventQueue(clock, **options)
        self.meter = Meter(slot_seconds=60, start=clock.now())
        self.queue.slot_seconds = 60
        self.settle = self.queue.settle
        self.events = []
        self._began = clock.now()

    def wait(self, seconds):
        for _ in range(seconds):
            self.clock.advance(1)
            self.drain()

    def averages(self):
        return [float(slot.average) for slot in self.meter.take_slots()]

    @property
    def fingerprints(self):
        self.drain()
        return fingerprints_in(self.events)

    def blind_times(self):
        """In seconds since the bench was made."""
        intervals = self.meter.take_blind_intervals()
        return [(i.start - self._began, i.end - self._began) for i in intervals]

    def drain(self):
        settled = self.settle()
        while self.queue:
            self.events += (batch := self.queue.take())
            self.meter.apply(batch, now=self.clock.now())
        self.meter.apply([Tick(settled)], now=self.clock.now())
        return self.meter

    @property
    def counts(self):
        return _counts(self.drain())


async def checked(text):
    """The verdict and the detail of the last finding of `meterd check`."""
    finding = (await source_settings(text).check())[-1]
    return finding.verdict.value, finding.detail
