"""Finds out whether an upload could be stored now, by committing a small write.

A read would succeed on a standby, on a full disk, and for a role that has lost its rights. Callers
share one write, and get an answer in time even if the database never gives one.
"""

import contextlib
import threading
from concurrent.futures import Future

from meterd.db.database import ReadOnlyError
from meterd.errors import StorageError
from meterd.receiver.context import Service
from meterd.receiver.store.attempts import note_health_check
from meterd.receiver.store.contracts import find_contract

_ANSWER_SECONDS = 10


class Health:
    """The receiver's check of its database."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._lock = threading.Lock()
        self._check: Future[None] | None = None

    def require(self) -> None:
        """Blocks. Raises StorageError."""
        with self._lock:
            if self._check is None or self._check.done():
                self._check = Future()
                threading.Thread(target=self._write, args=[self._check], daemon=True).start()
            check = self._check
        with contextlib.suppress(TimeoutError):
            return check.result(_ANSWER_SECONDS)
        raise StorageError(f"the database did not commit a write in {_ANSWER_SECONDS} s")

    def _write(self, check: Future[None]) -> None:
        try:
            with self._service.database.writing() as connection:
                find_contract(connection, "-")
                note_health_check(connection, now=self._service.clock.now())
        except Exception as error:
            check.set_exception(error)
        else:
            check.set_result(None)


def public_cause(error: StorageError) -> str:
    """What any caller may be told. The log has the rest, such as the database's address."""
    if isinstance(error, ReadOnlyError):
        return "the receiver's database is read-only, as a standby is; try again later"
    return "the receiver's database or disk failed; try again later"
