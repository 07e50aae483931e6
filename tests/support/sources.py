"""Runs a source into a meter, as the sidecar does."""

import asyncio
import contextlib
import time
from pathlib import Path

from meterd.clock import Clock
from meterd.metering.meter import Meter
from meterd.sources.registry import read_source
from meterd.yamlfile import parse_yaml


def source_settings(text):
    """`text` is the `source:` section."""
    section = parse_yaml(text, Path("/conf/meterd.yaml"))
    _, settings = read_source(section)
    section.finish()
    return settings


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
        """(active, prestarted), or None while blind."""
        sessions = self.meter.sessions
        return None if self.meter.blind else (sessions.active, sessions.prestarted)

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
async def watching(text):
    watch = Watch(source_settings(text).open(Clock(), None))
    try:
        yield watch
    finally:
        watch.source.stop()
        await watch.task
