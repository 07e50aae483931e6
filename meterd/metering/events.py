"""What a source can say about a broker.

`at` is in seconds since 1970. `session` is any text that tells live connections apart; a client id
will do where the broker allows one connection for each id.
"""

from dataclasses import dataclass

from meterd.metering.causes import Cause


@dataclass(frozen=True, slots=True)
class Connected:
    """The start of a session, which replaces any session of the same name.

    Unless `active`, it is prestarted: connected, but not counted until it makes a request.
    """

    at: float
    session: str
    active: bool = False


@dataclass(frozen=True, slots=True)
class Requested:
    """A request by a session, which makes it count. Ignored if it is not connected."""

    at: float
    session: str


@dataclass(frozen=True, slots=True)
class Disconnected:
    """The end of a session. Ignored if it is not connected."""

    at: float
    session: str


@dataclass(frozen=True, slots=True)
class Unnamed:
    """The number of active sessions that the source cannot name, on top of the named ones."""

    at: float
    count: int


@dataclass(frozen=True, slots=True)
class Cleared:
    """The end of every session, named or not."""

    at: float


@dataclass(frozen=True, slots=True)
class Blind:
    """The start of a time when the source cannot see the broker.

    Nothing is billed until the next `Seeing`, but the sessions are remembered. `reason` is for the
    administrator, and `cause` for the vendor.
    """

    at: float
    reason: str
    cause: Cause = Cause.OTHER


@dataclass(frozen=True, slots=True)
class Seeing:
    """The start of a time when the source can see the broker."""

    at: float


@dataclass(frozen=True, slots=True)
class Tick:
    """A statement that everything before `at` has been reported."""

    at: float


@dataclass(frozen=True, slots=True)
class Fingerprint:
    """A digest of something that this broker did at `at`, and that no other broker did.

    Every meter of the broker works out the same `value`, which is 32 hexadecimal digits. It leaves
    the site, so no client id, address or path may be among the things that it digests.
    """

    at: float
    value: str


Event = (
    Connected | Requested | Disconnected | Unnamed | Cleared | Blind | Seeing | Tick | Fingerprint
)
