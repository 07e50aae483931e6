"""The queue in front of an output that may be slow or unreachable.

A `Forwarder` puts each record in a bounded queue and returns at once. Its thread sends the oldest
record to the `Output`, and retries with growing pauses until that succeeds. Records that do not fit
in the queue are counted in `Losses`, and a TRAIL_GAP record reports them when there is room again.
"""

import logging
import os
import threading
from collections import deque

from meterd.base.clock import Clock, iso
from meterd.trail.api import Sink
from meterd.trail.events import Event, Kind, internal_event
from meterd.trail.rfc5424 import SyslogHeader, format_record

log = logging.getLogger("meterd.trail")


_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS = 0.1, 30.0
_CLOSE_TIMEOUT_SECONDS = 3


class Output:
    """A destination for formatted records. One thread uses it, and its methods may block."""

    name: str

    def send(self, record: bytes) -> None:
        """Raises OSError. It is then given the same record again."""
        raise NotImplementedError

    def explain(self, error: OSError) -> str:
        """The cause of the error, and how to fix it."""
        return str(error.strerror or error)

    def lost_earlier_record(self, error: OSError) -> bool:
        """Whether the error says that a record which was sent earlier did not arrive."""
        return False

    def close(self) -> None:
        pass


class Console(Output):
    """The output to standard error. Standard output is kept for a command's results."""

    name = "the console"

    def send(self, record: bytes) -> None:
        rest = record + b"\n"
        while rest:
            rest = rest[os.write(2, rest) :]


class Forwarder(Sink):
    """A sink that feeds an output from a queue. A full queue drops the newest records."""

    def __init__(self, output: Output, header: SyslogHeader, clock: Clock, capacity: int) -> None:
        self._output = output
        self._header = header
        self._clock = clock
        self._capacity = capacity
        self._queue: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._losses = Losses()
        self._thread = threading.Thread(target=self._run, name="trail", daemon=True)
        self._thread.start()

    def write(self, event: Event) -> None:
        record = format_record(event, self._header)
        with self._changed:
            if len(self._queue) < self._capacity and not self._closing.is_set():
                self._queue_gap()
                self._queue.append(record)
                self._changed.notify()
            else:
                self._losses.drop(event.time)
                self._losses.fail(
                    self._losses.problem
                    or f"the trail is losing records: {self._output.name} does not keep up"
                )

    def close(self) -> None:
        with self._changed:
            self._closing.set()
            self._changed.notify()
        self._thread.join(_CLOSE_TIMEOUT_SECONDS)
        with self._changed:
            if left := len(self._queue):
                self._queue.clear()
                self._losses.total += left
                self._losses.fail(f"trail records that never reached {self._output.name}: {left}")

    def dropped(self) -> int:
        return self._losses.total

    def problem(self) -> str | None:
        return self._losses.problem

    def _queue_gap(self) -> None:
        if gap := self._losses.gap(self._clock.now()):
            self._queue.append(format_record(gap, self._header))
            self._losses.told(gap)

    def _run(self) -> None:
        pause = _FIRST_RETRY_SECONDS
        while record := self._next():
            last_try = self._closing.is_set()
            if self._send(record):
                pause = _FIRST_RETRY_SECONDS
            elif last_try:
                break
            else:
                self._closing.wait(pause)
                pause = min(2 * pause, _MAX_RETRY_SECONDS)
        self._output.close()

    def _next(self) -> bytes | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing.is_set())
            return self._queue[0] if self._queue else None

    def _send(self, record: bytes) -> bool:
        output, losses = self._output, self._losses
        try:
            output.send(record)
        except OSError as error:
            with self._changed:
                losses.fail(f"the trail cannot reach {output.name}: {output.explain(error)}")
                losses.total += output.lost_earlier_record(error)
            return False
        with self._changed:
            if self._queue:
                self._queue.popleft()
            if not self._queue:
                losses.problem = None
                self._queue_gap()
        return True


class Losses:
    """The count of records that a sink has dropped, and its current problem. Not thread-safe."""

    def __init__(self) -> None:
        self.total = 0
        self.problem: str | None = None
        self._unreported = 0
        self._since = 0.0

    def drop(self, time: float) -> None:
        if not self._unreported:
            self._since = time
        self._unreported += 1
        self.total += 1

    def fail(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            log.warning("%s", problem)

    def gap(self, now: float) -> Event | None:
        """The record that reports the losses. Call `told` once it is written."""
        if not self._unreported:
            return None
        return internal_event(now, Kind.TRAIL_GAP, count=self._unreported, since=iso(self._since))

    def told(self, gap: Event) -> None:
        self._unreported -= int(gap.parameters["count"])
