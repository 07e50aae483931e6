"""The Unix socket over which `meterd status` asks for what only the running daemon knows.

The daemon answers each connection with one JSON object, and closes it. It is a socket rather than a
file, because the answer matters most when the disk is full. A connection to a second socket
makes the daemon repeat its checks.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import file_identity
from meterd.errors import StorageError
from meterd.metering.meter import BlindInterval

log = logging.getLogger("meterd.sidecar.live")

_STATUS, _CHECK = "status.socket", "check.socket"


@dataclass(frozen=True)
class DaemonState:
    """The figures and errors that the daemon holds in memory.

    The names of the fields are the keys of the JSON, which another version of meterd may read.
    So a new field needs a default.
    """

    pid: int
    instance: str
    lines_signed: int
    active: int
    prestarted: int
    exact: bool
    accuracy: str
    blind: BlindInterval | None
    blind_intervals: list[BlindInterval]
    held: int
    storage_error: str | None
    reload_error: str | None
    retry_in: float
    trail_dropped: int
    trail_problems: list[str]
    source_problems: list[str] = field(default_factory=list)
    own_problems: list[str] | None = None
    """What its checks found, and its own trouble. None from a daemon that makes no checks."""
    own_warnings: list[str] = field(default_factory=list)
    receiver_problem: str | None = None
    skew: float | None = None
    """From asking the receiver, if that was later than the last upload."""
    is_asking_receiver: bool = False
    is_stuck: bool = False


@contextlib.contextmanager
def _address(folder: Folder, name: str) -> Iterator[str]:
    """A socket's path may have 107 bytes at most, so the folder is named by a descriptor."""
    descriptor = os.open(folder.state, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


class StatusServer:
    """The daemon's end of the two sockets."""

    def __init__(
        self, folder: Folder, snapshot: Callable[[], DaemonState], check: Callable[[], None]
    ) -> None:
        self._folder = folder
        self._snapshot = snapshot
        self._check = check
        self._open = contextlib.ExitStack()
        self._identities: list[tuple[int, int] | None] = []
        self._has_warned = False

    async def listen(self) -> None:
        """Makes the sockets, unless they are still in their place."""
        folder = self._folder
        try:
            if self._find_sockets() == self._identities:
                return
            self.close()
            for name, handler in ((_CHECK, self._start_checks), (_STATUS, self._answer)):
                address = self._open.enter_context(_address(folder, name))
                server = await asyncio.start_unix_server(handler, address)
                self._open.callback(server.close)
                (folder.state / name).chmod(0o660)
            self._identities, self._has_warned = self._find_sockets(), False
        except OSError as error:
            if not self._has_warned:
                log.warning("meterd status cannot reach this daemon: %s: %s", folder.state, error)
            self._has_warned = True

    def close(self) -> None:
        self._identities = []
        self._open.close()

    def _find_sockets(self) -> list[tuple[int, int] | None]:
        return [file_identity(self._folder.state / name) for name in (_CHECK, _STATUS)]

    def _answer(self, _reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(json.dumps(asdict(self._snapshot())).encode())
        writer.close()

    def _start_checks(self, _reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._check()
        writer.close()


def ask_daemon(folder: Folder) -> DaemonState | None:
    """None if no daemon answers."""
    try:
        answer = json.loads(_call(folder, _STATUS))
    except PermissionError:
        raise StorageError(
            f"cannot ask the daemon through {folder.state}: Permission denied; "
            "use the user that meterd runs as, and see that the folder belongs to that user"
        ) from None
    except (OSError, ValueError):
        return None
    answer["blind"] = answer["blind"] and BlindInterval(**answer["blind"])
    answer["blind_intervals"] = [BlindInterval(**item) for item in answer["blind_intervals"]]
    return DaemonState(**{f.name: answer[f.name] for f in fields(DaemonState) if f.name in answer})


def ask_daemon_to_check(folder: Folder) -> None:
    """Returns when the daemon has begun, or at once if there is none."""
    with contextlib.suppress(OSError):
        _call(folder, _CHECK)


def _call(folder: Folder, name: str) -> bytes:
    with _address(folder, name) as address, socket.socket(socket.AF_UNIX) as channel:
        channel.settimeout(10)
        channel.connect(address)
        return b"".join(iter(lambda: channel.recv(65536), b""))
