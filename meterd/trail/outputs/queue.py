"""The queue in front of an output that may be slow or unreachable.

A `Forwarder` puts each record in a bounded queue and returns at once. Its thread sends the oldest
record to the `Output`, and retries with growing pauses until that succeeds. Records that do not fit
in the queue are counted in `Losses`, and a TRAIL_GAP record reports them when there is room again.
A gap record that is itself lost hands its count to the next one.
"""

import logging
import os
import threading
from collections import deque
from typing import NamedTuple

from meterd.base.clock import Clock, iso
from meterd.trail.api import Sink
from meterd.trail.events import Event, Kind, internal_event
from meterd.trail.outputs.unsent import Unsent, UnsentNotes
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

    def last_record_was_refused(self) -> bool:
        """The same for the last record of all, which has no later send to raise the error."""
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


class _Queued(NamedTuple):
    """A formatted record, and what is lost with it: itself, or the records that it reports."""

    record: bytes
    stands_for: Unsent
    is_gap: bool = False


class Forwarder(Sink):
    """A sink that feeds an output from a queue. A full queue drops the newest records.

    With `notes`, the records that it still holds when the process ends are reported by a later one.
    """

    def __init__(
        self,
        output: Output,
        header: SyslogHeader,
        clock: Clock,
        capacity: int,
        notes: UnsentNotes | None = None,
    ) -> None:
        self._output = output
        self._header = header
        self._clock = clock
        self._capacity = capacity
        self._notes = notes
        self._queue: deque[_Queued] = deque()
        self._last_sent: _Queued | None = None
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
                self._queue.append(_Queued(record, Unsent(1, event.time)))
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
            self._write_note()
            if self._notes:
                self._notes.release()
                self._notes = None
            left = sum(not queued.is_gap for queued in self._queue)
            self._queue.clear()
            if left:
                self._losses.total += left
                self._losses.fail(f"trail records that never reached {self._output.name}: {left}")

    def dropped(self) -> int:
        return self._losses.total

    def problem(self) -> str | None:
        return self._losses.problem

    def _queue_gap(self) -> None:
        unreported, gap = self._losses.unreported, self._losses.gap(self._clock.now())
        if unreported and gap:
            self._queue.append(_Queued(format_record(gap, self._header), unreported, is_gap=True))
            self._losses.told(gap)

    def _write_note(self) -> None:
        if self._notes:
            parts = [queued.stands_for for queued in self._queue]
            parts += filter(None, [self._losses.unreported])
            total = sum(part.records for part in parts)
            self._notes.write(Unsent(total, min(part.since for part in parts)) if parts else None)

    def _run(self) -> None:
        pause, sent_in_a_row = _FIRST_RETRY_SECONDS, 0
        while queued := self._next():
            last_try = self._closing.is_set()
            if self._send(queued):
                # Over UDP, every other send succeeds while the server is away.
                sent_in_a_row += 1
                pause = _FIRST_RETRY_SECONDS if sent_in_a_row > 1 else pause
            elif last_try:
                break
            else:
                self._closing.wait(pause)
                pause, sent_in_a_row = min(2 * pause, _MAX_RETRY_SECONDS), 0
        if self._output.last_record_was_refused():
            with self._changed:
                self._count_refusal()
        self._output.close()

    def _next(self) -> _Queued | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing.is_set())
            return self._queue[0] if self._queue else None

    def _send(self, queued: _Queued) -> bool:
        output, losses = self._output, self._losses
        try:
            output.send(queued.record)
        except OSError as error:
            with self._changed:
                losses.fail(f"the trail cannot reach {output.name}: {output.explain(error)}")
                if output.lost_earlier_record(error):
                    self._count_refusal()
                self._write_note()
            return False
        with self._changed:
            self._last_sent = queued
            if self._queue:
                self._queue.popleft()
            if not self._queue:
                for unsent in self._notes.take_abandoned() if self._notes else ():
                    losses.report(unsent)
                    self._write_note()
                self._queue_gap()
                self._write_note()
            if not self._queue:
                losses.problem = None
        return True

    def _count_refusal(self) -> None:
        if lost := self._last_sent:
            self._losses.report(lost.stands_for)
            self._losses.total += not lost.is_gap
            self._last_sent = None


class Losses:
    """The count of records that a sink has dropped, and its current problem. Not thread-safe."""

    def __init__(self) -> None:
        self.total = 0
        self.problem: str | None = None
        self.unreported: Unsent | None = None

    def drop(self, time: float) -> None:
        self.report(Unsent(1, time))
        self.total += 1

    def report(self, unsent: Unsent) -> None:
        """Adds records to the next gap."""
        records, since = self.unreported or (0, unsent.since)
        self.unreported = Unsent(records + unsent.records, min(since, unsent.since))

    def fail(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            log.warning("%s", problem)

    def gap(self, now: float) -> Event | None:
        """The record that reports the losses. Call `told` once it is written."""
        if not self.unreported:
            return None
        records, since = self.unreported
        return internal_event(now, Kind.TRAIL_GAP, count=records, since=iso(since))

    def told(self, gap: Event) -> None:
        if self.unreported:
            left = self.unreported.records - int(gap.parameters["count"])
            self.unreported = self.unreported._replace(records=left) if left else None
