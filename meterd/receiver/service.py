"""What every part of a running receiver works with."""

from dataclasses import dataclass, field

from meterd.clock import Clock
from meterd.receiver.checker import Checker
from meterd.receiver.identity import Identity
from meterd.receiver.store.database import Database
from meterd.trail.recorder import Trail


@dataclass(frozen=True)
class Service:
    database: Database
    identity: Identity
    trail: Trail = field(default_factory=Trail)
    clock: Clock = field(default_factory=Clock)
    checker: Checker = field(default_factory=Checker)

    def close(self) -> None:
        self.checker.close()
        self.trail.close()
        self.database.close()
