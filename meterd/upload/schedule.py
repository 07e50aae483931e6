"""When an upload is due, and when a failed one is tried again."""

import random
from datetime import timedelta

from meterd.base.clock import Clock

_LONGEST_BACKOFF = 3600


def is_due(last: float | None, every: timedelta, now: float) -> bool:
    """A last time in the future means that the clock went back; waiting for it could take years."""
    return last is None or not last <= now < last + every.total_seconds()


class Backoff:
    """Doubles the wait after each failure, on the clock that is never stepped."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.reset()

    def reset(self) -> None:
        self._failures = 0
        self._until = 0.0

    @property
    def remaining(self) -> float:
        return max(0.0, self._until - self._clock.monotonic())

    def fail(self, every: timedelta, retry_after: float | None = None) -> float:
        """Returns the wait. It is spread at random, so that sites do not all return at once."""
        period = every.total_seconds()
        first = min(max(period / 10, 1), 60)
        wait = min(first * 2 ** min(self._failures, 20), _LONGEST_BACKOFF, max(period, first))
        wait = max(wait * random.uniform(0.5, 1), (retry_after or 0) * random.uniform(1, 1.2))
        self._failures += 1
        self._until = self._clock.monotonic() + wait
        return wait
