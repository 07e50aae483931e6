"""Outputs that may be slow or dead. A thread feeds each from a queue, so no caller ever waits."""

import logging
import os
import threading
from collections import deque

from meterd.base.clock import Clock, iso
from meterd.trail.api import Sink
from meterd.trail.events import Event, Kind, own_event
from meterd.trail.rfc5424 import SyslogHeader, format_record

# What an output has had to leave out, and why.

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


_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 30.0
_PARTING_SECONDS = 3


class Output:
    """Used by one thread, which it may hold up."""

    name: str

    def send(self, record: bytes) -> None:
        """Raises OSError. It is then given the same record again."""
        raise NotImplementedError

    def explain(self, error: OSError) -> str:
        """The cause and the mend."""
        return str(error.strerror or error)

    def lost_one(self, error: OSError) -> bool:
        """Whether the error says that a record which was sent earlier did not arrive."""
        return False

    def close(self) -> None:
        pass


class Console(Output):
    """Standard error, as standard output is for a command's results."""

    name = "the console"

    def send(self, record: bytes) -> None:
        rest = record + b"\n"
        while rest:
            rest = rest[os.write(2, rest) :]


class Forwarder(Sink):
    """When the queue is full, the newest records are dropped."""

    def __init__(self, outlet: Output, heading: SyslogHeader, clock: Clock, capacity: int) -> None:
        self._outlet = outlet
        self._heading = heading
        self._clock = clock
        self._capacity = capacity
        self._queue: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._losses = Losses()
        self._thread = threading.Thread(target=self._run, name="trail", daemon=True)
        self._thread.start()

    def write(self, event: Event) -> None:
        record = format_record(event, self._heading)
        with self._changed:
            if len(self._queue) < self._capacity and not self._closing.is_set():
                self._queue_gap()
                self._queue.append(record)
                self._changed.notify()
            else:
                self._losses.drop(event.time)
                self._losses.fail(
                    self._losses.problem
                    or f"the trail is losing records: {self._outlet.name} does not keep up"
                )

    def close(self) -> None:
        with self._changed:
            self._closing.set()
            self._changed.notify()
        self._thread.join(_PARTING_SECONDS)
        with self._changed:
            if left := len(self._queue):
                self._queue.clear()
                self._losses.total += left
                self._losses.fail(f"trail records that never reached {self._outlet.name}: {left}")

    def dropped(self) -> int:
        return self._losses.total

    def problem(self) -> str | None:
        return self._losses.problem

    def _queue_gap(self) -> None:
        if gap := self._losses.gap(self._clock.now()):
            self._queue.append(format_record(gap, self._heading))
            self._losses.told(gap)

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        while record := self._next():
            last_try = self._closing.is_set()
            if self._send(record):
                pause = _FIRST_PAUSE
            elif last_try:
                break
            else:
                self._closing.wait(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        self._outlet.close()

    def _next(self) -> bytes | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing.is_set())
            return self._queue[0] if self._queue else None

    def _send(self, record: bytes) -> bool:
        outlet, losses = self._outlet, self._losses
        try:
            outlet.send(record)
        except OSError as error:
            with self._changed:
                losses.fail(f"the trail cannot reach {outlet.name}: {outlet.explain(error)}")
                losses.total += outlet.lost_one(error)
            return False
        with self._changed:
            if self._queue:
                self._queue.popleft()
            if not self._queue:
                losses.problem = None
                self._queue_gap()
        return True
