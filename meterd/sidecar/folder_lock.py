"""The lock that allows only one daemon in an audit folder, as two would bill the same time twice.

A lock belongs to a file and not to its name. If the folder is emptied, or replaced from a backup,
the daemon's lock keeps nobody out any more, and it must take the new one.
"""

import contextlib

from meterd.base.atomic_io import file_identity, storage_errors
from meterd.errors import MeterdError
from meterd.sidecar.site import Site


class FolderInUseError(MeterdError):
    """Another daemon has the lock."""


class FolderLock:
    """A daemon's lock on its audit folder."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._path = site.folder.state / "daemon.lock"
        self._held = contextlib.ExitStack()
        self._identity: tuple[int, int] | None = None

    def take(self) -> None:
        """Creates the folder if need be. Raises FolderInUseError or StorageError."""
        folder = self._site.folder
        self.close()
        self._site.make_folders()
        with storage_errors(f"use {folder.state}"):
            try:
                self._held.enter_context(folder.lock("daemon", wait=False))
            except BlockingIOError:
                raise FolderInUseError(
                    f"another meterd is already running on {folder.path}; "
                    "stop it, or give this one an audit folder of its own"
                ) from None
            self._identity = file_identity(self._path)

    def is_held(self) -> bool:
        """Raises OSError if that cannot be told."""
        return self._identity is not None and file_identity(self._path) == self._identity

    def close(self) -> None:
        self._identity = None
        self._held.close()
