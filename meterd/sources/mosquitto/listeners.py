"""Asks the kernel whether anything listens on the broker's ports, without touching the broker."""

from collections.abc import Collection
from pathlib import Path

_TABLES = (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))
_LISTEN = b"0A"
# The kernel makes the table as it is read, listeners first. To ask for more than these would have
# it walk through every connection on the machine.
_ROW = 150


def is_listening(ports: Collection[int]) -> bool | None:
    """None if there is no way to tell."""
    wanted = tuple(b":%04X" % port for port in ports)
    answer = None
    for table in _TABLES if wanted else ():
        try:
            if _lists(table, wanted):
                return True
        except OSError:
            continue
        answer = False
    return answer


def _lists(table: Path, wanted: tuple[bytes, ...]) -> bool:
    with table.open("rb", buffering=_ROW) as rows:
        rows.readline()
        for row in rows:
            _, local, _, state, _ = row.split(None, 4)
            if state != _LISTEN:
                break
            if local.endswith(wanted):
                return True
    return False
