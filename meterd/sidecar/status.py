"""The state of a site, and the problems in it that need attention.

It combines what is stored in the audit folder with what the running daemon reports. `meterd
status`, `/metrics` and `/healthz` all start from this one list of problems.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from meterd.auditlog.pending import Pending
from meterd.base.check_result import CheckStatus, findings
from meterd.base.clock import iso
from meterd.base.text import counted
from meterd.errors import MeterdError
from meterd.formats.line import Reason
from meterd.sidecar.licensing import LicenceStatus
from meterd.sidecar.local_checks import check_locally
from meterd.sidecar.site import Site
from meterd.sidecar.status_socket import DaemonState
from meterd.upload.state import UNKNOWN_KEY, UploadState, read_upload_state
from meterd.upload.uploader import MAX_SKEW, describe_skew

T = TypeVar("T")

STUCK = "metering has made no progress for a minute; look at the disk, and restart meterd"

_GRACE_SECONDS = 3600


@dataclass(frozen=True)
class Status:
    """The state of a site at one moment. `daemon` is None if the daemon does not answer."""

    daemon: DaemonState | None
    pending: int
    upload: UploadState
    next_upload: float | None
    licence_status: LicenceStatus
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """They stop nothing, but are worth a look."""
    pending_records: int = 0

    @property
    def last_error(self) -> str | None:
        upload, storage = self.upload, self.daemon and self.daemon.storage_error
        return storage or upload.upload_error or upload.validation_error or upload.sync_error


def read_status(site: Site, daemon: DaemonState | None) -> Status:
    """An unreadable file is one more problem, as the daemon's figures matter most then."""
    unreadable: dict[str, None] = {}

    def read(reader: Callable[[], T], otherwise: T) -> T:
        try:
            return reader()
        except MeterdError as error:
            unreadable[str(error)] = None
            return otherwise

    upload = _still_true(read(partial(read_upload_state, site.folder), UploadState()), site, daemon)
    licence_status = read(site.licence_status, LicenceStatus(None, "it cannot be read"))
    lines, records = (
        read(partial(Pending(site.folder).count, log), 0)
        for log in (site.folder.audit, site.folder.coverage)
    )
    now = site.clock.now()
    due = None
    if site.uploads_by_itself and upload.period_start:
        due = upload.period_start + site.settings.upload.every.total_seconds()
    if daemon and daemon.own_problems is not None:
        found, warnings = daemon.own_problems, daemon.own_warnings
    else:
        results = list(check_locally(site))
        found, warnings = (findings(results, v) for v in (CheckStatus.FAILED, CheckStatus.WARNING))
    problems = [*_daemon_problems(daemon), *found, *unreadable, *_upload_problems(upload, due, now)]
    if daemon and daemon.receiver_problem and daemon.receiver_problem != upload.upload_error:
        problems.append(f"an upload would fail now: {daemon.receiver_problem}")
    if licence_status.needs_attention:
        problems.append(f"licence: {licence_status.summary}")
    retry = now + daemon.retry_in if daemon and daemon.retry_in else None
    return Status(
        *(daemon, lines, upload, retry or due, licence_status),
        problems=tuple(problems),
        warnings=tuple(warnings),
        pending_records=records,
    )


def _still_true(upload: UploadState, site: Site, daemon: DaemonState | None) -> UploadState:
    """An error is stored until its step next succeeds, even if that step is switched off."""
    if not site.is_online:
        upload = replace(upload, validation_error=None)
    if site.is_demo or site.settings.upload.url is None:
        upload = replace(
            upload, upload_error=None, sync_error=None, rejected_last_time=0, skew=None
        )
    if daemon and daemon.skew is not None:
        upload = replace(upload, skew=daemon.skew)
    return upload


def _daemon_problems(daemon: DaemonState | None) -> Iterator[str]:
    if daemon is None:
        yield "meterd is not running, or does not answer, so nothing is being metered; restart it"
        return
    if daemon.is_stuck:
        yield STUCK
    if daemon.blind:
        yield f"blind since {iso(daemon.blind.start)}: {daemon.blind.reason}"
    yield from daemon.source_problems
    if daemon.storage_error:
        yield f"{daemon.storage_error}; {daemon.held} lines are held in memory until that is fixed"
    if daemon.reload_error:
        yield daemon.reload_error
    yield from daemon.trail_problems


def _upload_problems(upload: UploadState, due: float | None, now: float) -> Iterator[str]:
    failures = {
        "licence validation": upload.validation_error,
        "upload": upload.upload_error,
        "sync": upload.sync_error,
    }
    yield from (f"the last {step} failed: {error}" for step, error in failures.items() if error)
    if due and now > due + _GRACE_SECONDS and not upload.upload_error:
        yield f"an upload has been due since {iso(due)}; run: meterd upload"
    if upload.rejected_last_time:
        yield _describe_rejections(upload.rejected_last_time, upload.last_rejection or "")
    if abs(upload.skew or 0) > MAX_SKEW:
        yield describe_skew(upload.skew or 0)


def _describe_rejections(count: int, last: str) -> str:
    if last.startswith(UNKNOWN_KEY):
        fix = "send the vendor rsa_public_key.txt, and then run: meterd sync"
    elif last.startswith(Reason.UNKNOWN_CONTRACT):
        fix = "ask the vendor to add this site's key to that contract, and then run: meterd sync"
    else:
        fix = "tell the vendor"
    return (
        f"the receiver rejected {counted(count, 'line')}, now in the history file "
        f"(the last: {last}); {fix}"
    )
