"""A receiver's folder: setting one up, and opening the service that it describes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from meterd.base.atomic_io import PUBLIC, Disk, make_folder, storage_errors
from meterd.base.resources import shipped
from meterd.db.database import Database
from meterd.ledger.sink import LedgerSink
from meterd.receiver.identity import PUBLIC_KEY_FILE, Identity
from meterd.receiver.service import Service
from meterd.receiver.settings import SETTINGS_FILE, Settings, read_settings
from meterd.trail.factory import initialise_trail, open_trail
from meterd.trail.settings import KEY_FILE


def initialise(folder: Path) -> bool:
    """Adds what is missing, and overwrites neither a key nor a setting.

    True if it wrote the trail's first key.
    """
    with storage_errors(f"write to {folder}"):
        make_folder(folder)
        if not (folder / SETTINGS_FILE).exists():
            Disk().replace(folder / SETTINGS_FILE, shipped(f"conf/{SETTINGS_FILE}").read_bytes())
        Disk().replace(
            folder / PUBLIC_KEY_FILE, Identity.ensure(folder).public.pem().encode(), PUBLIC
        )
    settings = read_settings(folder)
    Database(settings.database).close()
    return initialise_trail(settings.trail, folder / KEY_FILE)


@contextlib.contextmanager
def open_service(settings: Settings, *, daemon: bool = False) -> Iterator[Service]:
    identity, database = Identity.read(settings.folder), Database(settings.database)
    trail = open_trail(settings.trail, daemon=daemon)
    with contextlib.closing(Service(database, identity, trail)) as service:
        trail.sinks.append(LedgerSink(service.ledger))
        yield service
