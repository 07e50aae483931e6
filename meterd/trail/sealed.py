"""The sink for the sealed file: it takes turns with other processes, and never fails its caller.

While the file cannot be written, records wait in memory, up to a bound.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from meterd.base.atomic_io import Disk
from meterd.base.clock import Clock
from meterd.errors import StorageError
from meterd.trail.events import Event
from meterd.trail.files import TrailFile
from meterd.trail.later import Later
from meterd.trail.losses import Losses
from meterd.trail.record import format_record
from meterd.trail.recorder import Sink
from meterd.trail.settings import TrailSettings
from meterd.trail.state import NoKeyError, Presence, locked_state
from meterd.trail.writer import Writer

T = TypeVar("T")

PATIENCE = 10.0
"""Seconds for which a command, or a daemon that is stopping, waits for the lock."""

_BRIEF = 0.05
_SETTLE_SECONDS = 0.2
_RETRY_SECONDS = 1
_MOST_WAITING = 10_000


class SealedFile(Sink):
    def __init__(
        self,
        path: Path,
        settings: TrailSettings,
        clock: Clock,
        *,
        daemon: bool,
        disk: Disk | None = None,
    ) -> None:
        disk = disk or Disk()
        self._file = TrailFile(path, disk)
        self._unsealed = TrailFile(path.with_name(f"{path.name}.unsealed"), disk)
        self._settings = settings
        self._clock = clock
        self._daemon = daemon
        self._presence = Presence(settings.state)
        self._lock = threading.Lock()
        self._waiting: deque[Event] = deque()
        self._cut_wanted = self._closed = self._keyless = False
        self._losses = Losses()
        self._settling = Later(self._settle)

    def write(self, event: Event) -> None:
        with self._lock:
            if len(self._waiting) < _MOST_WAITING:
                self._waiting.append(event)
            else:
                self._losses.drop(event.time)
            # A daemon waits for a stuck process once, and not again for every record.
            self._flush(0 if self._daemon and len(self._waiting) > 1 else self._patience)
        if self._closed:
            self.close()

    def cut(self) -> None:
        with self._lock:
            self._cut_wanted = True
            self._flush(self._patience)

    def anchor(self) -> str | None:
        """Only of a record that is on the disk, which no power cut can take back."""
        try:
            mark = self._briefly(Writer.mark, self._patience)
            if mark is None:
                return None
            self._file.sync()
        except (OSError, StorageError):
            return None
        with contextlib.suppress(OSError, StorageError):
            self._briefly(lambda writer: writer.note_synced(mark), _BRIEF)
        return str(mark.anchor)

    def close(self) -> None:
        """A command leaves the chain open for any other process that is using it."""
        with self._lock:
            self._closed = True
            self._flush(PATIENCE)
            self._settling.cancel()
            self._drop_waiting()
            if self._presence.joined:
                with self._failing_softly(), self._turn(PATIENCE) as writer:
                    self._part(writer)
            self._presence.leave()

    def _part(self, writer: Writer) -> None:
        if gap := self._losses.gap(0):
            writer.note_lost(int(gap.parameters["count"]))
            self._losses.told(gap)
        last = self._presence.join()
        self._presence.leave()
        if self._daemon or last:
            writer.end("shutdown")
        elif mark := writer.mark():
            self._file.sync()
            writer.note_synced(mark)

    def dropped(self) -> int:
        return self._losses.total

    def problem(self) -> str | None:
        """A missing key shows before the first record, and a new one at once."""
        try:
            with locked_state(self._settings.state, 0) as stored:
                stored.read()
        except StorageError as error:
            return str(error)
        except OSError:
            pass
        return None if self._keyless else self._losses.problem

    @property
    def _patience(self) -> float:
        return _BRIEF if self._daemon else PATIENCE

    @contextlib.contextmanager
    def _turn(self, patience: float) -> Iterator[Writer]:
        with locked_state(self._settings.state, patience) as stored:
            writer = Writer(stored, self._file, self._settings, self._clock)
            writer.join(self._presence)
            yield writer

    def _briefly(self, step: Callable[[Writer], T], patience: float) -> T | None:
        with self._lock:
            if self._closed:
                return None
            with self._turn(patience) as writer:
                return step(writer)

    def _flush(self, patience: float) -> None:
        if not (self._waiting or self._cut_wanted or self._losses.gap(0)):
            return
        with self._failing_softly(), self._turn(patience) as writer:
            writer.own_up()
            while self._waiting:
                writer.add(self._waiting[0])
                self._waiting.popleft()
            if gap := self._losses.gap(self._clock.now()):
                writer.add(gap)
                self._losses.told(gap)
            if self._cut_wanted:
                writer.end("signal")
                self._cut_wanted = False
                writer.open_chain()
            self._losses.problem = None
            self._settling.after(_SETTLE_SECONDS)

    @contextlib.contextmanager
    def _failing_softly(self) -> Iterator[None]:
        self._keyless = False
        try:
            yield
        except BlockingIOError as error:
            if self._closed or len(self._waiting) >= _MOST_WAITING:
                self._losses.fail(f"{error.filename}: {error.strerror}; resume or end that process")
            self._settling.after(_RETRY_SECONDS)
        except NoKeyError as error:
            self._keyless = True
            self._losses.fail(str(error))
            self._keep_unsealed()
        except (OSError, StorageError) as error:
            cause = str(error)
            if isinstance(error, OSError):
                cause = (
                    f"cannot write {error.filename or self._file.path}: {error.strerror}; "
                    "check free space and permissions"
                )
            fate = "has lost records" if self._closed else "is holding its records back"
            self._losses.fail(f"the trail {fate}: {cause}")
            self._settling.after(_RETRY_SECONDS)

    def _keep_unsealed(self) -> None:
        """In a file of their own, where they cannot spoil what was sealed."""
        with contextlib.suppress(OSError):
            while self._waiting and self._unsealed.size() < self._settings.max_size:
                self._unsealed.append(format_record(self._waiting[0], self._settings.heading))
                self._waiting.popleft()
        self._drop_waiting()

    def _drop_waiting(self) -> None:
        while self._waiting:
            self._losses.drop(self._waiting.popleft().time)

    def _settle(self) -> None:
        """Waits for the disk on behalf of `write`, whose caller must not."""
        with self._lock:
            if self._closed:
                return
            if self._waiting or self._cut_wanted:
                self._flush(_BRIEF)
        self.anchor()
