"""What a source can say about a broker.

`at` is in seconds since 1970. `session` is any text that tells live connections apart; a client id
will do where the broker allows one connection for each id.
"""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Connected:
    """A session began, prestarted unless `active`. It replaces a session of the same name."""

    at: float
    session: str
    active: bool = False


@dataclass(frozen=True, slots=True)
class Requested:
    """A session made a request. Ignored for a session that is not connected."""

    at: float
    session: str


@dataclass(frozen=True, slots=True)
class Disconnected:
    """A session ended. Ignored for a session that is not connected."""

    at: float
    session: str


@dataclass(frozen=True, slots=True)
class Unnamed:
    """Beside the named sessions, there are now `count` active ones known only by number."""

    at: float
    count: int


@dataclass(frozen=True, slots=True)
class Cleared:
    """Every session, named or not, has ended."""

    at: float


@dataclass(frozen=True, slots=True)
class Blind:
    """From now on the broker cannot be seen, and nothing is billed. Sessions are remembered."""

    at: float
    reason: str


@dataclass(frozen=True, slots=True)
class Seeing:
    """From now on the broker can be seen."""

    at: float


@dataclass(frozen=True, slots=True)
class Tick:
    """Everything that happened before `at` has been reported."""

    at: float


Event = Connected | Requested | Disconnected | Unnamed | Cleared | Blind | Seeing | Tick
