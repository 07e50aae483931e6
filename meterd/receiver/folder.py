"""A receiver's folder: setting one up, and opening the service that it describes."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from meterd.durable import PUBLIC, Disk, make_folder, storage_errors
from meterd.receiver.identity import PUBLIC_KEY_FILE, Identity
from meterd.receiver.service import Service
from meterd.receiver.settings import SETTINGS_FILE, Settings, read_settings
from meterd.receiver.store.database import Database
from meterd.shipped import shipped


def initialise(folder: Path) -> None:
    """Adds what is missing, and overwrites neither a key nor a setting."""
    with storage_errors(f"write to {folder}"):
        make_folder(folder)
        if not (folder / SETTINGS_FILE).exists():
            Disk().replace(folder / SETTINGS_FILE, shipped(f"conf/{SETTINGS_FILE}").read_bytes())
        Disk().replace(
            folder / PUBLIC_KEY_FILE, Identity.ensure(folder).public.pem().encode(), PUBLIC
        )
    Database(read_settings(folder).database).close()


@contextlib.contextmanager
def open_service(settings: Settings) -> Iterator[Service]:
    identity = Identity.read(settings.folder)
    with contextlib.closing(Service(Database(settings.database), identity)) as service:
        yield service
