"""What an output has had to leave out, and why."""

import logging

from meterd.base.clock import iso
from meterd.trail.events import Event, Kind, own_event

log = logging.getLogger("meterd.trail")


class Losses:
    """One thread at a time."""

    def __init__(self) -> None:
        self.total = 0
        self.problem: str | None = None
        self._untold = 0
        self._since = 0.0

    def drop(self, time: float) -> None:
        if not self._untold:
            self._since = time
        self._untold += 1
        self.total += 1

    def fail(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            log.warning("%s", problem)

    def gap(self, now: float) -> Event | None:
        """The record that owns up to the losses. Call `told` once it is written."""
        if not self._untold:
            return None
        return own_event(now, Kind.TRAIL_GAP, count=self._untold, since=iso(self._since))

    def told(self, gap: Event) -> None:
        self._untold -= int(gap.parameters["count"])
