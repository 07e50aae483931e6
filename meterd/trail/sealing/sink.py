"""The sink for the sealed file: it takes turns with other processes, and never fails its caller.

While the file cannot be written, records wait in memory, up to a bound.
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
from meterd.trail.events import Event, Kind, own_event
from meterd.trail.outputs.queue import Losses
from meterd.trail.ratelimit import is_noise
from meterd.trail.rfc5424 import format_record
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.chain import Chain
from meterd.trail.sealing.files import TrailFile
from meterd.trail.sealing.links import Anchor, Interruption, Link
from meterd.trail.sealing.state import NoKeyError, StateFile, WriterLock, locked_state
from meterd.trail.settings import TrailSettings

# Adds to the sealed file, for one turn at the lock.
#
# All processes add to the same open chain. Each step writes the file first and the state second, so
# a process that dies between the two leaves records that the next one can check and take over. A
# chain's first and last records reach the disk before the state moves on: no chain number is ever
# skipped or used twice, and no key is destroyed before its chain's end is safe.


class Mark(NamedTuple):
    """The latest record, and the proof that an interruption just after it would need."""

    anchor: Anchor
    proof: str


class Writer:
    def __init__(
        self, stored: StateFile, file: TrailFile, settings: TrailSettings, clock: Clock
    ) -> None:
        self._stored = stored
        self._file = file
        self._settings = settings
        self._clock = clock
        self._state = state = stored.read()
        if not state.record_key or state.abandoned or file.size() != state.size:
            self._catch_up()

    def join(self, presence: WriterLock) -> None:
        """A chain that is open while no other writer lives was interrupted."""
        if presence.joined or not presence.join():
            return
        try:
            self._catch_up()
            if self._state.record_key:
                self._state.abandoned = True
                self._stored.write(self._state)
        except OSError:
            presence.leave()
            raise

    def own_up(self) -> None:
        """Records what an earlier process lost."""
        if self._state.lost:
            self.add(own_event(self._clock.now(), Kind.TRAIL_GAP, count=self._state.lost))
            self._state.lost = 0
            self._stored.write(self._state)

    def note_lost(self, records: int) -> None:
        """For a process that is exiting. It works on a full disk."""
        self._state.lost += records
        self._stored.write(self._state, sync=True)

    def add(self, event: Event) -> None:
        entry = format_record(event, self._settings.heading)
        weight = 0 if is_noise(event) else len(entry) + seal.MOST_ADDED
        if self._is_due(weight):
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
        link = Link(state.key_id, state.number + 1, previous, interruption)
        chain = Chain(state.next_seed)
        self._append(chain, self._own(Kind.CHAIN_START, **link.parameters()))
        self._begun()
        return chain

    def end(self, reason: str) -> None:
        if self._state.record_key:
            self._append(self.open_chain(), self._own(Kind.CHAIN_END, reason=reason))
            self._ended()

    def change_key(self, key: bytes) -> None:
        """The new key begins a new file, so that it can be verified without the old."""
        self.end("new key")
        self._file.rotate(self._settings.keep)
        state = self._state
        state.key_id, state.next_seed, state.number = seal.key_id(key), seal.seed_of(key), 0
        self._stored.write(state, sync=True)

    def mark(self) -> Mark | None:
        """None after a crash too, as a power cut may have taken the latest record."""
        state = self._state
        if not (state.number and state.tag) or state.abandoned:
            return None
        anchor = Anchor(state.key_id, state.number, state.records, state.tag)
        return Mark(anchor, seal.proof_of_interruption(state.record_key))

    def note_synced(self, mark: Mark) -> None:
        state, anchor = self._state, mark.anchor
        still_open = state.record_key and (state.key_id, state.number) == anchor[:2]
        if still_open and state.synced < anchor.record:
            state.synced, state.proof = anchor.record, mark.proof
            self._stored.write(state)

    def _own(self, kind: Kind, /, **parameters: object) -> bytes:
        event = own_event(self._clock.now(), kind, **parameters)
        return format_record(event, self._settings.heading)

    def _append(self, chain: Chain, entry: bytes) -> None:
        state = self._state
        if not self._file.size():
            state.weight, state.begun = 0, int(self._clock.now())
        state.size = self._file.append(chain.seal(entry))
        state.stand_at(chain)

    def _begun(self) -> None:
        state = self._state
        self._file.sync()
        state.next_seed = seal.next_seed(state.next_seed)
        state.number += 1
        state.synced, state.abandoned = 1, False
        state.proof = seal.proof_of_interruption(state.record_key)
        self._stored.write(state, sync=True)

    def _ended(self) -> None:
        self._file.sync()
        self._state.forget_chain()
        self._stored.write(self._state, sync=True)

    def _is_due(self, weight: int) -> bool:
        state, settings = self._state, self._settings
        if not self._file.size():
            return False
        # With the clock set back, the file would otherwise outstay its time by as much.
        too_old = abs(self._clock.now() - state.begun) >= settings.every.total_seconds()
        return too_old or (weight > 0 and 0 < state.weight > settings.max_size - weight)

    def _catch_up(self) -> None:
        """Takes over what a writer added but did not live to count.

        Anything else that differs is left for the verifier to find.
        """
        state, file = self._state, self._file
        file.mend(state.tag)
        if chain := state.chain():
            for line in file.lines_from(state.size):
                if not chain.follow([line]):
                    break
                state.stand_at(chain)
                if seal.is_end(line):
                    self._ended()
                    break
        last, chain = file.last_line(), Chain(state.next_seed)
        moved, state.size = state.size != file.size(), file.size()
        if chain.begin(last):
            if state.size == len(last) + 1:
                state.weight, state.begun = 0, int(self._clock.now())
            state.stand_at(chain)
            self._begun()
        elif moved:
            self._stored.write(state)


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
        self._presence = WriterLock(settings.state)
        self._lock = threading.Lock()
        self._waiting: deque[Event] = deque()
        self._cut_wanted = self._closed = self._keyless = False
        self._losses = Losses()
        self._settling = Timer(self._settle)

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
