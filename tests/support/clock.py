import asyncio

from meterd.base.clock import Clock

MARCH_5 = 1772668800  # 2026-03-05 00:00:00 UTC


class FakeClock(Clock):
    """Sleeping moves it on at once."""

    def __init__(self, now=MARCH_5):
        self._now = now
        self._monotonic = 0

    def now(self):
        return self._now

    def monotonic(self):
        return self._monotonic

    def advance(self, seconds):
        self._now += seconds
        self._monotonic += seconds

    def step(self, seconds):
        """As `date -s` does, or a suspend."""
        self._now += seconds

    async def sleep(self, seconds):
        self.advance(seconds)
        await asyncio.sleep(0)


class OtherClock(Clock):
    """Another machine's clock: it runs with `clock`, but does not follow its steps."""

    def __init__(self, clock):
        self._clock, self._offset = clock, clock.now() - clock.monotonic()

    def now(self):
        return self._clock.monotonic() + self._offset

    def monotonic(self):
        return self._clock.monotonic()

    def advance(self, seconds):
        self._offset += seconds

    step = advance
