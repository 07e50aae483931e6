"""Finds the broker's listening socket in the kernel's tables, without touching the broker.

The log names only a port. If the broker is in a container, that port of this machine may belong to
some other program, which meterd must leave alone. So a socket is taken for the broker's only on one
of the grounds in `find_listener`.
"""

import contextlib
import itertools
import socket
import struct
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from meterd.sources.mosquitto.diagnostics import BrokerConfig

_TABLES = (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))
_LISTEN, _ESTABLISHED = b"0A", b"01"
# The kernel makes a table as it is read, listeners first. To ask for more than these would have it
# walk through every connection on the machine.
_ROW_BYTES = 150
_MAX_CONNECTIONS = 2000
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Listener(NamedTuple):
    """A listening socket. A program that listens again gets another `inode`."""

    host: str
    port: int
    uid: int
    inode: int

    @property
    def address(self) -> tuple[str, int]:
        """Where to connect to it."""
        return _LOOPBACK.get(self.host, self.host), self.port


def list_listeners(ports: Collection[int]) -> list[Listener] | None:
    """None if the kernel does not say. It may take the kernel some milliseconds."""
    found: list[Listener] | None = None
    for table in _TABLES if ports else ():
        with contextlib.suppress(OSError):
            found = [*(found or ()), *_listeners(table, ports)]
    return found


def is_open(listener: Listener) -> bool:
    with contextlib.suppress(OSError):
        return listener in _listeners(_TABLES[":" in listener.host], [listener.port])
    return False


def _listeners(table: Path, ports: Collection[int]) -> Iterator[Listener]:
    wanted = tuple(b":%04X" % port for port in ports)
    for row in itertools.takewhile(lambda row: row[3] == _LISTEN, _rows(table)):
        if row[1].endswith(wanted):
            yield Listener(*_address(row[1]), uid=int(row[7]), inode=int(row[9]))


def find_listener(
    candidates: list[Listener],
    *,
    config: BrokerConfig | None,
    log_owner: int,
    previous: Listener | None,
    has_client_at: Callable[[Collection[str]], bool],
) -> Listener | None:
    """The first of `candidates`, which are on the broker's ports, that is shown to be its own."""
    for listener in candidates:
        if config and not config.may_listen_at(listener.host, listener.port):
            continue
        if (
            config  # The broker's settings are on this machine.
            or listener.uid == log_owner != 0  # Root also owns Docker's logs and port mappings.
            or (previous and previous[:3] == listener[:3])
            or has_client_at(_peers(listener))
        ):
            return listener
    return None


def _peers(listener: Listener) -> list[str]:
    """Some of the addresses that are connected to it, as the broker would log them."""
    peers = []
    with contextlib.suppress(OSError):
        for row in itertools.islice(_rows(_TABLES[":" in listener.host]), _MAX_CONNECTIONS):
            host, port = _address(row[1])
            is_its_own = port == listener.port and listener.host in (host, *_LOOPBACK)
            if is_its_own and row[3] == _ESTABLISHED:
                peers.append("{}:{}".format(*_address(row[2])))
    return peers


def _rows(table: Path) -> Iterator[list[bytes]]:
    with table.open("rb", buffering=_ROW_BYTES) as rows:
        rows.readline()
        yield from map(bytes.split, rows)


def _address(field: bytes) -> tuple[str, int]:
    """The kernel writes an address as words of 32 bits, each in the machine's byte order."""
    host, port = field.split(b":")
    words = [int(host[start : start + 8], 16) for start in range(0, len(host), 8)]
    packed = struct.pack(f"={len(words)}I", *words)
    return socket.inet_ntop(socket.AF_INET6 if words[1:] else socket.AF_INET, packed), int(port, 16)
