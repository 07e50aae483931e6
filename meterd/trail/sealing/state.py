"""What the host keeps of the seal, in one file that all writers share.

The file is one disk sector, overwritten in place. So a power cut leaves an old or a new state and
never a mixture, a full disk is no obstacle, and no freed block keeps a key that has been used.
The file is also the writers' lock.
"""

import contextlib
import fcntl
import json
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from meterd.base.atomic_io import PRIVATE, Disk, make_folder, open_owned
from meterd.errors import StorageError
from meterd.trail.sealing.chain import KEY_BYTES, Chain

_VERSION = 1
_SECTOR_BYTES = 512


class NoKeyError(StorageError):
    """The error for a missing or damaged state file, without which nothing can be sealed."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"the trail is not being sealed, as {path} {cause}; "
            "run `meterd trail new-key`, and give the auditor the key"
        )


@dataclass
class SealState:
    """The content of the state file. The field names are the keys of its JSON."""

    key_id: str
    next_seed: bytes = field(repr=False)
    number: int = 0
    """The latest chain's number. It, `records` and `mac` are kept after the chain's end."""
    records: int = 0
    mac: bytes = field(default=b"", repr=False)
    record_key: bytes = field(default=b"", repr=False)
    """The key for the next record. It and `proof` are empty while no chain is open."""
    synced: int = 0
    """How many of the chain's records are known to be on the disk."""
    proof: str = field(default="", repr=False)
    """What the next chain will show if this one is interrupted."""
    abandoned: bool = False
    """Whether all writers of the open chain died."""
    size: int = 0
    """The trail file's size after the last record that is counted here."""
    weight: int = 0
    """The part of `size` that counts towards rotation."""
    begun: int = 0
    """When the trail file got its first record."""
    lost: int = 0
    """Records that a process could not write before it exited, and that no record reports yet."""

    @property
    def tag(self) -> str | None:
        return sha256(self.mac).hexdigest() if self.mac else None

    def chain(self) -> Chain | None:
        return Chain(self.record_key, self.mac, self.records) if self.record_key else None

    def advance_to(self, chain: Chain) -> None:
        self.record_key, self.mac, self.records = chain.key, chain.mac, chain.records

    def forget_chain(self) -> None:
        self.record_key, self.proof, self.abandoned = b"", "", False


class StateFile:
    """The state file, while it is open and locked."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self._path = path
        self._descriptor = descriptor

    def read(self) -> SealState:
        try:
            stored = json.loads(os.pread(self._descriptor, _SECTOR_BYTES, 0))
            if stored.pop("version") != _VERSION:
                raise StorageError(f"{self._path} was written by a newer meterd; upgrade")
            for name in ("next_seed", "record_key", "mac"):
                stored[name] = bytes.fromhex(stored[name])
            state = SealState(**stored)
            counts = (state.number, state.records, state.synced, state.size, state.weight)
            if len(state.next_seed) != KEY_BYTES or min(*counts, state.begun, state.lost) < 0:
                raise ValueError
        except (ValueError, TypeError, KeyError, AttributeError):
            raise NoKeyError(self._path, "is damaged") from None
        return state

    def write(self, state: SealState, *, sync: bool = False) -> None:
        text = json.dumps(
            {"version": _VERSION, **vars(state)}, separators=(",", ":"), default=bytes.hex
        )
        os.pwrite(self._descriptor, text.encode().ljust(_SECTOR_BYTES - 1) + b"\n", 0)
        if sync:
            os.fsync(self._descriptor)


@contextlib.contextmanager
def locked_state(
    path: Path, timeout_seconds: float, *, create: bool = False
) -> Iterator[StateFile]:
    """Raises BlockingIOError if another writer holds the lock for longer than the timeout."""
    if create:
        make_folder(path.parent)
        os.close(open_owned(path, os.O_RDONLY, PRIVATE))
        Disk().sync(path.parent)
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
    except FileNotFoundError:
        raise NoKeyError(path, "is missing") from None
    try:
        deadline = time.monotonic() + timeout_seconds
        while not _try_lock(descriptor, fcntl.LOCK_EX):
            if time.monotonic() >= deadline:
                raise BlockingIOError(0, "another meterd process keeps it locked", str(path))
            time.sleep(0.002)
        yield StateFile(path, descriptor)
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class WriterLock:
    """A shared lock that every writer holds while it lives. Use it with the state locked.

    A writer that can take it exclusively knows that there is no other.
    """

    def __init__(self, state_path: Path) -> None:
        self._path = state_path.with_suffix(".lock")
        self._descriptor: int | None = None

    @property
    def joined(self) -> bool:
        return self._descriptor is not None and os.fstat(self._descriptor).st_nlink > 0

    def join(self) -> bool:
        """True if there is no other writer."""
        self.leave()
        self._descriptor = open_owned(self._path, os.O_RDWR, PRIVATE)
        alone = _try_lock(self._descriptor, fcntl.LOCK_EX)
        _try_lock(self._descriptor, fcntl.LOCK_SH)
        return alone

    def leave(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
