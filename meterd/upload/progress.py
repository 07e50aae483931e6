"""What became of the last upload, sync and validation. It outlives restarts."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import storage_errors


@dataclass(frozen=True)
class Progress:
    """Times are in seconds since 1970. Each error lasts until its step next succeeds."""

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


def _build(fields: dict[str, Any]) -> Progress:
    progress = Progress(**fields)
    for moment in (progress.first_start, progress.last_upload, progress.last_validation):
        if not isinstance(moment, int | float | None):
            raise TypeError(moment)
    return progress


def read_progress(folder: Folder) -> Progress:
    with storage_errors(f"read {folder.state}"):
        return folder.read_state("upload", _build) or Progress()


def update_progress(folder: Folder, **changes: Any) -> None:
    with storage_errors(f"write to {folder.state}"), folder.lock("progress"):
        folder.write_state("upload", asdict(replace(read_progress(folder), **changes)))
