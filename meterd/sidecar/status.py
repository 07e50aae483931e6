"""How the site is doing, and what of that needs a person."""

from collections.abc import Iterator
from dataclasses import dataclass

from meterd.auditlog.pending import Pending
from meterd.base.clock import iso
from meterd.sidecar.licensing import LicenceStatus
from meterd.sidecar.site import Site
from meterd.sidecar.status_socket import DaemonState
from meterd.upload.state import UploadState, read_upload_state
from meterd.upload.uploader import MAX_SKEW, describe_skew

_GRACE_SECONDS = 3600


@dataclass(frozen=True)
class Status:
    """`live` is None when the daemon does not answer."""

    live: DaemonState | None
    pending: int
    progress: UploadState
    next_upload: float | None
    standing: LicenceStatus
    problems: tuple[str, ...]

    @property
    def last_error(self) -> str | None:
        progress, storage = self.progress, self.live and self.live.storage_error
        return storage or progress.upload_error or progress.validation_error or progress.sync_error


def read_status(site: Site, live: DaemonState | None) -> Status:
    progress, standing, now = (
        read_upload_state(site.folder),
        site.licence_status(),
        site.clock.now(),
    )
    due = None
    if site.uploads_by_itself and progress.period_start:
        due = progress.period_start + site.settings.upload.every.total_seconds()
    problems = [*_daemon_problems(live), *site.faults(), *_upload_problems(progress, due, now)]
    if standing.needs_attention:
        problems.append(f"licence: {standing.summary}")
    retry = now + live.retry_in if live and live.retry_in else None
    pending = Pending(site.folder).count()
    return Status(live, pending, progress, retry or due, standing, tuple(problems))


def _daemon_problems(live: DaemonState | None) -> Iterator[str]:
    if live is None:
        yield "meterd is not running, so sessions are not being metered; start it"
        return
    if live.blind:
        yield f"blind since {iso(live.blind.start)}: {live.blind.reason}"
    if live.storage_error:
        yield f"{live.storage_error}; {live.held} lines are held in memory until that is mended"
    if live.reload_error:
        yield live.reload_error
    yield from live.trail_problems


def _upload_problems(progress: UploadState, due: float | None, now: float) -> Iterator[str]:
    failures = {
        "licence validation": progress.validation_error,
        "upload": progress.upload_error,
        "sync": progress.sync_error,
    }
    yield from (f"the last {step} failed: {error}" for step, error in failures.items() if error)
    if due and now > due + _GRACE_SECONDS and not progress.upload_error:
        yield f"an upload has been due since {iso(due)}; run: meterd upload"
    if progress.rejected_last_time:
        yield (
            f"the receiver rejected {progress.rejected_last_time} damaged lines in the last "
            f"upload, now in the history file; tell the vendor ({progress.last_rejection})"
        )
    if abs(progress.skew or 0) > MAX_SKEW:
        yield describe_skew(progress.skew or 0)
