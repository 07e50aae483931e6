"""Copies the receiver's trail into the system chain, as one entry for each finished action.

The trail has a record for the start of an action and one for its end, and the sink merges the two.
Entries wait in a bounded queue while the database is down. If the queue overflows, a later entry
says how many were lost.
"""

import logging
import threading
from collections import Counter
from dataclasses import replace

from meterd.errors import StorageError
from meterd.ledger.chain import append
from meterd.ledger.context import Ledger
from meterd.ledger.entry import SYSTEM_CHAIN
from meterd.ledger.system_chain import ENTERED, draft_of
from meterd.trail.api import Sink
from meterd.trail.events import Event, Kind, Point
from meterd.trail.outputs.queue import Losses

log = logging.getLogger("meterd.receiver.ledger.sink")

_MAX_WAITING_EVENTS, _MAX_OPEN_ACTIONS, _BATCH_EVENTS = 10_000, 1000, 200
_RETRY_SECONDS = 2
# The trail holds back floods of refusals. These succeed, but anybody who overheard the request
# can send it again.
_REPEATABLE = (Kind.SYNC, Kind.LICENCE_VALIDATE, Kind.UPLOAD)
_REPEATS_PER_HOUR = 10


class LedgerSink(Sink):
    """A trail sink that writes from its own thread, as a caller may be inside a transaction."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()
        self._begun: dict[tuple[str, Kind], Event] = {}
        self._waiting: list[Event] = []
        self._repeats: Counter[tuple[Kind, str | None]] = Counter()
        self._hour = 0
        self._losses = Losses()
        self._writer: threading.Thread | None = None
        self._closing = threading.Event()

    def write(self, event: Event) -> None:
        action = event.context.request_id, event.kind
        with self._lock:
            if event.point is Point.INPUT:
                self._begun[action] = event
                if len(self._begun) > _MAX_OPEN_ACTIONS:
                    self._queue(self._begun.pop(next(iter(self._begun))))
                return
            if begun := self._begun.pop(action, None):
                event = replace(event, parameters={**begun.parameters, **event.parameters})
            if ENTERED not in event.parameters and not self._is_too_frequent(event):
                self._queue(event)

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            for action in list(self._begun):
                self._queue(self._begun.pop(action))
            writer = self._writer
        if writer:
            writer.join()
        if self._waiting and not self._write_all():
            log.error("%d events did not reach the ledger", len(self._waiting))

    def dropped(self) -> int:
        return self._losses.total

    def problem(self) -> str | None:
        return self._losses.problem

    def _is_too_frequent(self, event: Event) -> bool:
        if event.kind not in _REPEATABLE or event.context.request_ip is None:
            return False
        if (hour := int(event.time // 3600)) != self._hour:
            self._hour, self._repeats = hour, Counter()
        caller = event.kind, event.context.user_id
        self._repeats[caller] += 1
        return self._repeats[caller] > _REPEATS_PER_HOUR

    def _queue(self, event: Event) -> None:
        if len(self._waiting) >= _MAX_WAITING_EVENTS:
            return self._losses.drop(event.time)
        self._waiting.append(event)
        if self._writer is None and not self._closing.is_set():
            writer = threading.Thread(target=self._keep_writing, name="ledger", daemon=True)
            try:
                writer.start()
            except RuntimeError:
                return  # No thread is to be had. The next event tries again.
            self._writer = writer

    def _keep_writing(self) -> None:
        while not self._write_all() and not self._closing.wait(_RETRY_SECONDS):
            pass

    def _write_all(self) -> bool:
        while True:
            with self._lock:
                events = self._waiting[:_BATCH_EVENTS]
                gap = None if events else self._losses.gap(self._ledger.clock.now())
                if not events and not gap:
                    self._writer = self._losses.problem = None
                    return True
            try:
                drafts = [draft_of(event) for event in ([gap] if gap else events)]
                with self._ledger.database.writing() as connection:
                    append(self._ledger, connection, SYSTEM_CHAIN, drafts)
            except Exception as error:
                cause = error if isinstance(error, StorageError) else type(error).__name__
                self._losses.fail(f"events are waiting to enter the ledger: {cause}")
                return False
            with self._lock:
                del self._waiting[: len(events)]
                if gap:
                    self._losses.told(gap)
