"""The outcome of the last upload, sync and validation, and when the next one is due.

The outcome is stored in the audit folder, so a restart does not put off the next upload, and
`meterd status` can show it. The wait after a failure is kept only in memory.
"""

import random
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import storage_errors
from meterd.base.clock import Clock

UNKNOWN_KEY = "signed by a key that the receiver does not know"
"""How `last_rejection` begins if the line itself is sound."""

_MAX_BACKOFF_SECONDS = 3600


@dataclass(frozen=True)
class UploadState:
    """The stored outcome of the last exchanges. The field names are the keys of its JSON.

    Times are in seconds since 1970. Each error is kept until its step next succeeds.
    """

    first_start: float | None = None
    last_upload: float | None = None
    upload_error: str | None = None
    sync_error: str | None = None
    last_validation: float | None = None
    validation_error: str | None = None
    online_licence: str | None = None
    rejected_last_time: int = 0
    rejected_in_all: int = 0
    last_rejection: str | None = None
    skew: float | None = None

    @property
    def period_start(self) -> float | None:
        return self.last_upload or self.first_start


def _build(fields: dict[str, Any]) -> UploadState:
    state = UploadState(**fields)
    for moment in (state.first_start, state.last_upload, state.last_validation):
        if not isinstance(moment, int | float | None):
            raise TypeError(moment)
    return state


def read_upload_state(folder: Folder) -> UploadState:
    with storage_errors(f"read {folder.state}"):
        return folder.read_state("upload", _build) or UploadState()


def update_upload_state(folder: Folder, **changes: Any) -> None:
    with storage_errors(f"write to {folder.state}"), folder.lock("progress"):
        folder.write_state("upload", vars(replace(read_upload_state(folder), **changes)))


def is_due(last: float | None, every: timedelta, now: float) -> bool:
    """A last time in the future means that the clock went back; waiting for it could take years."""
    return last is None or not last <= now < last + every.total_seconds()


class Backoff:
    """The wait before a retry. It doubles after each failure, and runs on the monotonic clock."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.reset()

    def reset(self) -> None:
        self._failures = 0
        self._until = 0.0

    @property
    def remaining(self) -> float:
        return max(0.0, self._until - self._clock.monotonic())

    def fail(self, every: timedelta, retry_after: float | None = None) -> float:
        """Returns the wait. It is spread at random, so that sites do not all return at once."""
        period = every.total_seconds()
        first = min(max(period / 10, 1), 60)
        wait = min(first * 2 ** min(self._failures, 20), _MAX_BACKOFF_SECONDS, max(period, first))
        wait = max(wait * random.uniform(0.5, 1), (retry_after or 0) * random.uniform(1, 1.2))
        self._failures += 1
        self._until = self._clock.monotonic() + wait
        return wait
