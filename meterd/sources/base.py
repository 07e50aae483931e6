"""The interface between a broker and the meter."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from meterd.base.check_result import CheckResult
from meterd.base.clock import Clock
from meterd.metering.events import Event

Position = Mapping[str, Any]
"""A source's own record of where it is. JSON, and opaque to everybody else."""


@dataclass(frozen=True)
class Accuracy:
    exact: bool
    reason: str = ""

    def __str__(self) -> str:
        return "exact" if self.exact else f"approximate ({self.reason})"


@dataclass(frozen=True)
class Resume:
    """The last checkpoint: the meter had reached `at`, and the source was at `position`."""

    at: float
    position: Position


def new_client_id() -> str:
    """For meterd's own connection. It is random, so that no client goes uncounted by taking it."""
    return f"meterd-{secrets.token_hex(8)}"


class Source(ABC):
    on_unauthenticated: Callable[[str | None], None] | None = None
    """Hears the address of each caller that a source which listens has turned away."""

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy:
        """May change as the source learns about the broker."""

    @abstractmethod
    def batches(self) -> AsyncIterator[Sequence[Event]]:
        """Events in order, in bounded batches, at least every two seconds and never raising.

        A batch may be empty. Time passes only by events, so a quiet source sends `Tick`, and a
        source that cannot see sends `Blind` and goes on ticking. After `stop`, the source yields
        what it still has, ending with a `Tick`, and returns.

        Given a `Resume`, the meter stands where it stood then, with its sessions. Without one it
        has no sessions and is blind until the source sends `Seeing`.
        """

    @abstractmethod
    def stop(self) -> None:
        """Asks `batches` to end promptly."""

    def position(self) -> Position | None:
        """Where the source is, exactly after the batch it last yielded. None if it can't replay."""
        return None


class SourceSettings(Protocol):
    """A frozen dataclass, made by the function `read_settings(section)` of a source's module."""

    def open(self, clock: Clock, resume: Resume | None) -> Source:
        """Does no I/O: that begins with `batches`."""

    async def check(self) -> list[CheckResult]:
        """Looks at the broker for `meterd check`, within a few seconds."""
