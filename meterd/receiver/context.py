"""What every part of a receiver works with, and how it is set up in a folder and opened.

`initialise` writes the folder's settings, keys and database. `open_service` turns them into a
`Service`, for the server and for the administrator's commands alike.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from meterd.base.atomic_io import PUBLIC, Disk, make_folder, storage_errors
from meterd.base.clock import Clock
from meterd.base.resources import shipped
from meterd.config.keyfiles import ensure_private_key, read_private_key
from meterd.db.database import Database
from meterd.formats.keys import Crypto, PrivateKey, ReceiverKeys
from meterd.ledger.context import Ledger
from meterd.ledger.seal import sealer_of
from meterd.ledger.sink import LedgerSink
from meterd.receiver.checker import LineChecker
from meterd.receiver.settings import SETTINGS_FILE, Settings, read_settings
from meterd.trail.api import Trail
from meterd.trail.events import Context, Kind
from meterd.trail.factory import initialise_trail, open_trail
from meterd.trail.settings import KEY_FILE

PUBLIC_KEY_FILE = "receiver_public_key.txt"
_FILES = ("receipt_key.pem", "envelope_key.pem")


@dataclass(frozen=True)
class Identity:
    """The receiver's private keys: one signs receipts and licences, the other opens envelopes."""

    signing: PrivateKey
    wrapping: PrivateKey

    @classmethod
    def read(cls, folder: Path) -> "Identity":
        return cls(*(read_private_key(folder / name) for name in _FILES))

    @classmethod
    def ensure(cls, folder: Path) -> "Identity":
        return cls(*(ensure_private_key(folder / name, Crypto.MODERN) for name in _FILES))

    @property
    def public(self) -> ReceiverKeys:
        return ReceiverKeys(self.signing.public, self.wrapping.public)


@dataclass(frozen=True)
class Service:
    """An open receiver: its database, keys, trail, clock and line checker."""

    database: Database
    identity: Identity
    trail: Trail = field(default_factory=Trail)
    clock: Clock = field(default_factory=Clock)
    checker: LineChecker = field(default_factory=LineChecker)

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


def initialise(folder: Path, **chosen: str) -> bool:
    """Adds what is missing, and overwrites neither a key nor a setting.

    `chosen` are top-level settings for a new receiver.yaml. True if it wrote the trail's first key.
    """
    with storage_errors(f"write to {folder}"):
        make_folder(folder)
        if not (folder / SETTINGS_FILE).exists():
            Disk().replace(folder / SETTINGS_FILE, _first_settings(chosen).encode())
        Disk().replace(
            folder / PUBLIC_KEY_FILE, Identity.ensure(folder).public.pem().encode(), PUBLIC
        )
    settings = read_settings(folder)
    Database(settings.database).close()
    return initialise_trail(settings.trail, folder / KEY_FILE)


def _first_settings(chosen: Mapping[str, str]) -> str:
    rows = shipped(f"conf/{SETTINGS_FILE}").read_text("utf-8").split("\n")
    for at, row in enumerate(rows):
        if (name := row.removeprefix("#").partition(":")[0]) in chosen:
            rows[at] = f"{name}: {json.dumps(chosen[name])}"
    return "\n".join(rows)


@contextlib.contextmanager
def open_service(settings: Settings, *, daemon: bool = False) -> Iterator[Service]:
    identity, database = Identity.read(settings.folder), Database(settings.database)
    trail = open_trail(settings.trail, daemon=daemon)
    with contextlib.closing(Service(database, identity, trail)) as service:
        trail.sinks.append(LedgerSink(service.ledger))
        yield service
