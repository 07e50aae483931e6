"""Warnings about messages from outside, at a rate that cannot flood the log."""

import logging

from meterd.base.clock import Clock

_QUIET_SECONDS = 600


class ThrottledLogger:
    """A logger that writes at most one warning in ten minutes, and counts those that it skips."""

    def __init__(self, log: logging.Logger, clock: Clock) -> None:
        self._log = log
        self._clock = clock
        self._quiet_until = clock.monotonic()
        self._suppressed = 0

    def warn(self, text: str) -> None:
        if self._clock.monotonic() < self._quiet_until:
            self._suppressed += 1
            return
        more = f" (and {self._suppressed} more since the last warning)" if self._suppressed else ""
        self._log.warning("%s%s", text, more)
        self._quiet_until = self._clock.monotonic() + _QUIET_SECONDS
        self._suppressed = 0
