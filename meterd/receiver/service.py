"""What every part of a running receiver works with."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from meterd.base.clock import Clock
from meterd.db.database import Database
from meterd.ledger.context import Ledger
from meterd.ledger.seal import sealer_of
from meterd.receiver.checker import Checker
from meterd.receiver.identity import Identity
from meterd.trail.api import Trail
from meterd.trail.events import Context, Kind


@dataclass(frozen=True)
class Service:
    database: Database
    identity: Identity
    trail: Trail = field(default_factory=Trail)
    clock: Clock = field(default_factory=Clock)
    checker: Checker = field(default_factory=Checker)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.database, sealer_of(self.identity.signing), self.clock)

    @contextlib.asynccontextmanager
    async def action(
        self, kind: Kind, context: Context | None = None, /, **inputs: object
    ) -> AsyncIterator[dict[str, object]]:
        """`Trail.action` for the event loop, which must not wait for a sink."""
        action = self.trail.action(kind, context, **inputs)
        outputs = await asyncio.to_thread(action.__enter__)
        try:
            yield outputs
        except BaseException as error:
            await asyncio.to_thread(action.__exit__, type(error), error, error.__traceback__)
            raise
        await asyncio.to_thread(action.__exit__, None, None, None)

    def close(self) -> None:
        self.checker.close()
        self.trail.close()
        self.database.close()
