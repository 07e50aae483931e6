"""Writes events to the sealed file, together with any other meterd process.

`ChainWriter` does the writing, while the state file is locked. All processes add to the same open
chain. Each step writes the file first and the state second, so a process that dies between the two
leaves records that the next one can check and take over. A chain's first and last records reach the
disk before the state moves on. So no chain number is skipped or used twice, and no key is destroyed
before its chain's end is safe.

`SealedFile` is the sink, and never fails its caller. While the file is locked or cannot be written,
records wait in memory, up to a limit. A timer retries them, and syncs the file shortly after a
write, so that the caller need not wait for the disk.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from meterd.base.atomic_io import Disk
from meterd.base.clock import Clock
from meterd.errors import StorageError
from meterd.trail.api import Sink, Timer
from meterd.trail.events import Event, Kind, internal_event
from meterd.trail.outputs.queue import Losses
from meterd.trail.ratelimit import is_rate_limited
from meterd.trail.rfc5424 import MAX_SEAL_BYTES, format_record
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.chain import Anchor, Chain, ChainLink, Interruption
from meterd.trail.sealing.files import TrailFile
from meterd.trail.sealing.state import NoKeyError, StateFile, WriterLock, locked_state
from meterd.trail.settings import TrailSettings

T = TypeVar("T")

LOCK_TIMEOUT_SECONDS = 10.0
"""How long a command, or a daemon that is stopping, waits for the lock."""

_SHORT_LOCK_TIMEOUT_SECONDS = 0.05
_SYNC_DELAY_SECONDS = 0.2
_RETRY_SECONDS = 1
_MAX_WAITING_RECORDS = 10_000


class Checkpoint(NamedTuple):
    """The latest record's anchor, with the proof that an interruption just after it needs."""

    anchor: Anchor
    proof: str


class ChainWriter:
    """Appends records to the sealed file. It lives only while the state file is locked."""

    def __init__(
        self, stored: StateFile, file: TrailFile, settings: TrailSettings, clock: Clock
    ) -> None:
        self._stored = stored
        self._file = file
        self._settings = settings
        self._clock = clock
        self._state = state = stored.read()
        if not state.record_key or state.abandoned or file.size() != state.size:
            self._recover()

    def join(self, writer_lock: WriterLock) -> None:
        """A chain that is open while no other writer lives was interrupted."""
        if writer_lock.joined or not writer_lock.join():
            return
        try:
            self._recover()
            if self._state.record_key:
                self._state.abandoned = True
                self._stored.write(self._state)
        except OSError:
            writer_lock.leave()
            raise

    def record_earlier_losses(self) -> None:
        """Records what an earlier process lost."""
        if self._state.lost:
            self.add(internal_event(self._clock.now(), Kind.TRAIL_GAP, count=self._state.lost))
            self._state.lost = 0
            self._stored.write(self._state)

    def note_lost(self, records: int) -> None:
        """For a process that is exiting. It works on a full disk."""
        self._state.lost += records
        self._stored.write(self._state, sync=True)

    def add(self, event: Event) -> None:
        entry = format_record(event, self._settings.heading)
        weight = 0 if is_rate_limited(event) else len(entry) + MAX_SEAL_BYTES
        if self._is_rotation_due(weight):
            self.end("rotation")
            self._file.rotate(self._settings.keep)
        chain = self.open_chain()
        self._append(chain, entry)
        self._state.weight += weight
        self._stored.write(self._state)

    def open_chain(self) -> Chain:
        """The chain to add to, which is begun if need be."""
        state = self._state
        if (chain := state.chain()) and not state.abandoned:
            return chain
        previous, interruption = state.tag, None
        if chain:
            interruption = Interruption(chain.records, state.synced, state.proof)
            # A power cut may have taken the last records that the state knows of.
            previous = seal.tag_of(self._file.last_line()) or previous
        link = ChainLink(state.key_id, state.number + 1, previous, interruption)
        chain = Chain(state.next_seed)
        self._append(chain, self._internal_record(Kind.CHAIN_START, **link.parameters()))
        self._commit_start()
        return chain

    def end(self, reason: str) -> None:
        if self._state.record_key:
            self._append(self.open_chain(), self._internal_record(Kind.CHAIN_END, reason=reason))
            self._commit_end()

    def change_key(self, key: bytes) -> None:
        """The new key begins a new file, so that it can be verified without the old."""
        self.end("new key")
        self._file.rotate(self._settings.keep)
        state = self._state
        state.key_id, state.next_seed, state.number = seal.key_id(key), seal.seed_of(key), 0
        self._stored.write(state, sync=True)

    def checkpoint(self) -> Checkpoint | None:
        """None after a crash too, as a power cut may have taken the latest record."""
        state = self._state
        if not (state.number and state.tag) or state.abandoned:
            return None
        anchor = Anchor(state.key_id, state.number, state.records, state.tag)
        return Checkpoint(anchor, seal.proof_of_interruption(state.record_key))

    def note_synced(self, checkpoint: Checkpoint) -> None:
        state, anchor = self._state, checkpoint.anchor
        still_open = state.record_key and (state.key_id, state.number) == anchor[:2]
        if still_open and state.synced < anchor.record:
            state.synced, state.proof = anchor.record, checkpoint.proof
            self._stored.write(state)

    def _internal_record(self, kind: Kind, /, **parameters: object) -> bytes:
        event = internal_event(self._clock.now(), kind, **parameters)
        return format_record(event, self._settings.heading)

    def _append(self, chain: Chain, entry: bytes) -> None:
        state = self._state
        if not self._file.size():
            state.weight, state.begun = 0, int(self._clock.now())
        state.size = self._file.append(chain.seal(entry))
        state.advance_to(chain)

    def _commit_start(self) -> None:
        state = self._state
        self._file.sync()
        state.next_seed = seal.next_seed(state.next_seed)
        state.number += 1
        state.synced, state.abandoned = 1, False
        state.proof = seal.proof_of_interruption(state.record_key)
        self._stored.write(state, sync=True)

    def _commit_end(self) -> None:
        self._file.sync()
        self._state.forget_chain()
        self._stored.write(self._state, sync=True)

    def _is_rotation_due(self, weight: int) -> bool:
        state, settings = self._state, self._settings
        if not self._file.size():
            return False
        # With the clock set back, the file would otherwise outstay its time by as much.
        too_old = abs(self._clock.now() - state.begun) >= settings.every.total_seconds()
        return too_old or (weight > 0 and 0 < state.weight > settings.max_size - weight)

    def _recover(self) -> None:
        """Takes over what a writer added but did not live to count.

        Anything else that differs is left for the verifier to find.
        """
        state, file = self._state, self._file
        file.repair_torn_write(state.tag)
        if chain := state.chain():
            for line in file.lines_from(state.size):
                if not chain.follow([line]):
                    break
                state.advance_to(chain)
                if seal.is_end(line):
                    self._commit_end()
                    break
        last, chain = file.last_line(), Chain(state.next_seed)
        moved, state.size = state.size != file.size(), file.size()
        if chain.begin(last):
            if state.size == len(last) + 1:
                state.weight, state.begun = 0, int(self._clock.now())
            state.advance_to(chain)
            self._commit_start()
        elif moved:
            self._stored.write(state)


class SealedFile(Sink):
    """The sink for the sealed file."""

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
        self._writer_lock = WriterLock(settings.state)
        self._lock = threading.Lock()
        self._waiting: deque[Event] = deque()
        self._cut_wanted = self._closed = self._keyless = False
        self._losses = Losses()
        self._sync_timer = Timer(self._retry_and_sync)

    def write(self, event: Event) -> None:
        with self._lock:
            if len(self._waiting) < _MAX_WAITING_RECORDS:
                self._waiting.append(event)
            else:
                self._losses.drop(event.time)
            # A daemon waits for a stuck process once, and not again for every record.
            self._flush(0 if self._daemon and len(self._waiting) > 1 else self._lock_timeout)
        if self._closed:
            self.close()

    def cut(self) -> None:
        with self._lock:
            self._cut_wanted = True
            self._flush(self._lock_timeout)

    def anchor(self) -> str | None:
        """Only of a record that is on the disk, which no power cut can take back."""
        try:
            checkpoint = self._with_writer(ChainWriter.checkpoint, self._lock_timeout)
            if checkpoint is None:
                return None
            self._file.sync()
        except (OSError, StorageError):
            return None
        with contextlib.suppress(OSError, StorageError):
            self._with_writer(
                lambda writer: writer.note_synced(checkpoint), _SHORT_LOCK_TIMEOUT_SECONDS
            )
        return str(checkpoint.anchor)

    def close(self) -> None:
        """A command leaves the chain open for any other process that is using it."""
        with self._lock:
            self._closed = True
            self._flush(LOCK_TIMEOUT_SECONDS)
            self._sync_timer.cancel()
            self._drop_waiting()
            if self._writer_lock.joined:
                with self._reporting_errors(), self._locked_writer(LOCK_TIMEOUT_SECONDS) as writer:
                    self._leave(writer)
            self._writer_lock.leave()

    def _leave(self, writer: ChainWriter) -> None:
        if gap := self._losses.gap(0):
            writer.note_lost(int(gap.parameters["count"]))
            self._losses.told(gap)
        last = self._writer_lock.join()
        self._writer_lock.leave()
        if self._daemon or last:
            writer.end("shutdown")
        elif checkpoint := writer.checkpoint():
            self._file.sync()
            writer.note_synced(checkpoint)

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
    def _lock_timeout(self) -> float:
        return _SHORT_LOCK_TIMEOUT_SECONDS if self._daemon else LOCK_TIMEOUT_SECONDS

    @contextlib.contextmanager
    def _locked_writer(self, timeout: float) -> Iterator[ChainWriter]:
        with locked_state(self._settings.state, timeout) as stored:
            writer = ChainWriter(stored, self._file, self._settings, self._clock)
            writer.join(self._writer_lock)
            yield writer

    def _with_writer(self, step: Callable[[ChainWriter], T], timeout: float) -> T | None:
        with self._lock:
            if self._closed:
                return None
            with self._locked_writer(timeout) as writer:
                return step(writer)

    def _flush(self, timeout: float) -> None:
        if not (self._waiting or self._cut_wanted or self._losses.gap(0)):
            return
        with self._reporting_errors(), self._locked_writer(timeout) as writer:
            writer.record_earlier_losses()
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
            self._sync_timer.after(_SYNC_DELAY_SECONDS)

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        self._keyless = False
        try:
            yield
        except BlockingIOError as error:
            if self._closed or len(self._waiting) >= _MAX_WAITING_RECORDS:
                self._losses.fail(f"{error.filename}: {error.strerror}; resume or end that process")
            self._sync_timer.after(_RETRY_SECONDS)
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
            self._sync_timer.after(_RETRY_SECONDS)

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

    def _retry_and_sync(self) -> None:
        """Waits for the disk on behalf of `write`, whose caller must not."""
        with self._lock:
            if self._closed:
                return
            if self._waiting or self._cut_wanted:
                self._flush(_SHORT_LOCK_TIMEOUT_SECONDS)
        self.anchor()
