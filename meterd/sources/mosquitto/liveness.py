"""Decides whether a broker whose log is quiet is still alive.

There are two witnesses: the table of listening ports, and our own connection. Either can be wrong
about a death, as for a broker in a container or after a change of password. So a witness is
believed only once it has seen the broker alive, and no longer if the log grows against its word.
"""

from enum import IntEnum


class Sign(IntEnum):
    """Of two, the greater prevails."""

    NONE = 0
    ALIVE = 1
    WAIT = 2
    """Ask again before any more time is billed."""
    DEAD = 3


class Witness:
    def __init__(self) -> None:
        self.trusted: bool | None = None
        self._down_since: float | None = None

    def hear(self, up: bool | None, *, now: float, last_line: float) -> Sign:
        """`up` is None if the witness has nothing to say."""
        if up is not False:
            self._down_since = None
            self.trusted = up or self.trusted
            return Sign.ALIVE if up else Sign.NONE
        if self._down_since is None:
            # A broker that stops cleanly may close its sockets before it says so.
            self._down_since = max(now, last_line)
            return Sign.WAIT if self.trusted else Sign.NONE
        if last_line > self._down_since:
            self.trusted = False
        return Sign.DEAD if self.trusted else Sign.NONE
