"""Decides whether a broker whose log is quiet is still running.

There are two probes: the kernel's table of listening ports, and meterd's own connection. Either can
wrongly report a dead broker, for example if the broker is in a container or the password has
changed. So a probe is trusted only after it has seen the broker alive, and loses that trust if the
log grows while it reports the broker dead.
"""

from collections.abc import Collection
from enum import IntEnum
from pathlib import Path

_TABLES = (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))
_LISTEN = b"0A"
# The kernel makes the table as it is read, listeners first. To ask for more than these would have
# it walk through every connection on the machine.
_ROW_BYTES = 150


class Verdict(IntEnum):
    """A probe's conclusion about the broker. Of two verdicts, the greater one prevails."""

    NONE = 0
    ALIVE = 1
    WAIT = 2
    """Ask again before any more time is billed."""
    DEAD = 3


class LivenessProbe:
    """Turns the results of one way of testing the broker into verdicts."""

    def __init__(self) -> None:
        self.trusted: bool | None = None
        self._down_since: float | None = None

    def judge(self, up: bool | None, *, now: float, last_line: float) -> Verdict:
        """`up` is None if the test gave no result."""
        if up is not False:
            self._down_since = None
            self.trusted = up or self.trusted
            return Verdict.ALIVE if up else Verdict.NONE
        if self._down_since is None:
            # A broker that stops cleanly may close its sockets before it says so.
            self._down_since = max(now, last_line)
            return Verdict.WAIT if self.trusted else Verdict.NONE
        if last_line > self._down_since:
            self.trusted = False
        return Verdict.DEAD if self.trusted else Verdict.NONE


def is_listening(ports: Collection[int]) -> bool | None:
    """Asks the kernel, and so does not disturb the broker. None if there is no way to tell."""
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
    with table.open("rb", buffering=_ROW_BYTES) as rows:
        rows.readline()
        for row in rows:
            _, local, _, state, _ = row.split(None, 4)
            if state != _LISTEN:
                break
            if local.endswith(wanted):
                return True
    return False
