"""The Unix socket over which `meterd status` asks for what only the running daemon knows.

The daemon answers each connection with one JSON object, and closes it. It is a socket rather than a
file, because the answer matters most when the disk is full.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import asdict, dataclass, field, fields

from meterd.auditlog.folder import Folder
from meterd.metering.meter import BlindInterval

log = logging.getLogger("meterd.sidecar.live")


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


@contextlib.contextmanager
def _address(folder: Folder) -> Iterator[str]:
    """A socket's path may have 107 bytes at most, so the folder is named by a descriptor."""
    descriptor = os.open(folder.state, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/status.socket"
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def serving_daemon_state(
    folder: Folder, snapshot: Callable[[], DaemonState]
) -> AsyncIterator[None]:
    def answer(_reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(json.dumps(asdict(snapshot())).encode())
        writer.close()

    async with contextlib.AsyncExitStack() as stack:
        try:
            address = stack.enter_context(_address(folder))
            server = await asyncio.start_unix_server(answer, address)
            stack.callback(server.close)
            (folder.state / "status.socket").chmod(0o660)
        except OSError as error:
            log.warning("meterd status will not reach this daemon: %s: %s", folder.state, error)
        yield


def ask_daemon(folder: Folder) -> DaemonState | None:
    """None if no daemon answers."""
    try:
        with _address(folder) as address, socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(10)
            channel.connect(address)
            answer = json.loads(b"".join(iter(lambda: channel.recv(65536), b"")))
    except (FileNotFoundError, ConnectionError, TimeoutError, ValueError):
        return None
    answer["blind"] = answer["blind"] and BlindInterval(**answer["blind"])
    answer["blind_intervals"] = [BlindInterval(**item) for item in answer["blind_intervals"]]
    return DaemonState(**{f.name: answer[f.name] for f in fields(DaemonState) if f.name in answer})
