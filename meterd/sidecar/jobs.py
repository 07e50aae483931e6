"""The sidecar's scheduled work: validating the licence, and uploading when that is due.

APScheduler restarts an interval with the process and sleeps through clock steps, so it is not
asked to wait 7 days. It runs a frequent job, which looks at the stored time of the last success.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from functools import partial

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from meterd.auditlog.folder import well_formed
from meterd.auditlog.history import History
from meterd.base.clock import format_duration
from meterd.base.memory import release_free_memory
from meterd.errors import MeterdError, StorageError, UploadError
from meterd.sidecar.site import Site
from meterd.trail.api import Trail
from meterd.upload.state import Backoff, is_due, read_upload_state, update_upload_state
from meterd.upload.subprocess_transport import SubprocessTransport
from meterd.upload.transport import Transport
from meterd.upload.uploader import Uploader

log = logging.getLogger(__name__)

_DAY = timedelta(days=1)
_ERROR_FIELDS = {
    "licence validation": "validation_error",
    "upload": "upload_error",
    "sync": "sync_error",
}


class _AfterEachRun(BaseTrigger):  # type: ignore[misc]
    """An APScheduler trigger that counts its interval from the present.

    APScheduler's own counts from the previous run. After the clock has leapt forward it lists every
    run that was missed, which for a host that booted in 1970 takes minutes and gigabytes.
    """

    def __init__(self, seconds: float) -> None:
        self._interval = timedelta(seconds=seconds)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + self._interval


class Jobs:
    """The scheduler of licence validation, upload and sync, which run in that order.

    Each has its own backoff, so that one that keeps failing does not delay the others.
    """

    def __init__(self, site: Site, trail: Trail, transport: Transport | None = None) -> None:
        self._site = site
        self._trail = trail
        self._transport = transport
        self._clock = site.clock
        self._upload_backoff, self._sync_backoff, self._validation_backoff = (
            Backoff(site.clock) for _ in range(3)
        )
        self._started = site.clock.now()
        self._validated: float | None = None
        self._upload_due = self._sync_due = False
        self._scheduler = AsyncIOScheduler(timezone=UTC)
        self._task: asyncio.Task[None] | None = None

    @property
    def retry_in(self) -> float:
        """Seconds until a failed upload is tried again."""
        return self._upload_backoff.remaining

    def prepare(self) -> None:
        """Finishes an interrupted move, and starts the first period. Blocks."""
        folder = self._site.folder
        try:
            History(folder).recover()
            if read_upload_state(folder).period_start is None:
                # Lines from before the state was lost have waited already.
                oldest = next(well_formed(folder.lines(folder.pending)), None)
                start = min(self._started, oldest.stamp if oldest else self._started)
                update_upload_state(folder, first_start=start)
        except (StorageError, OSError) as error:
            log.warning("%s", error)

    def start(self) -> None:
        self._scheduler.start()
        self.reschedule()

    def reconfigure(self, site: Site) -> None:
        """New settings may fix a failure, so they are tried at once."""
        self._site, self._validated = site, None
        for backoff in (self._upload_backoff, self._sync_backoff, self._validation_backoff):
            backoff.reset()
        self.reschedule()

    def reschedule(self) -> None:
        if self._scheduler.running:
            every = self._site.settings.upload.every.total_seconds()
            self._scheduler.add_job(
                self._poll,
                _AfterEachRun(min(max(every / 20, 0.25), 30)),
                next_run_time=datetime.now(UTC),
                id="poll",
                replace_existing=True,
                coalesce=True,
                misfire_grace_time=None,
            )

    async def stop(self) -> None:
        """An upload that is cut short here is simply sent again."""
        self._scheduler.pause()
        await asyncio.sleep(0)  # Lets a poll that was already submitted begin.
        self._scheduler.shutdown(wait=False)
        if self._task:
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task

    async def run_due(self) -> None:
        site = self._site
        if not site.uploads_by_itself:
            return
        every = site.settings.upload.every
        async with contextlib.aclosing(
            SubprocessTransport(site.settings.routes)
        ) as subprocess_transport:
            uploader = site.uploader(self._trail, self._transport or subprocess_transport)
            if site.is_online and is_due(self._validated, _DAY, self._clock.now()):
                validate = partial(self._validate, site, uploader)
                await self._try("licence validation", validate, self._validation_backoff, _DAY)
            upload = partial(self._upload_if_due, site, uploader)
            await self._try("upload", upload, self._upload_backoff, every)
            if self._sync_due:
                await self._try("sync", partial(self._sync, uploader), self._sync_backoff, every)

    async def _poll(self) -> None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self.run_due())

    async def _try(
        self, name: str, step: Callable[[], Awaitable[None]], backoff: Backoff, every: timedelta
    ) -> None:
        if backoff.remaining:
            return
        try:
            await step()
        except Exception as error:
            wait = backoff.fail(
                every, error.retry_after if isinstance(error, UploadError) else None
            )
            log.warning(
                "%s failed: %s; next try in %s",
                *(name, error, format_duration(max(wait, 1))),
                exc_info=not isinstance(error, MeterdError),
            )
            if not isinstance(error, MeterdError):
                # The uploader stores the others. A foreign error's text could hold a secret.
                cause = {_ERROR_FIELDS[name]: f"{type(error).__name__}; see meterd's log"}
                with contextlib.suppress(MeterdError):
                    update_upload_state(self._site.folder, **cause)
        else:
            backoff.reset()

    async def _validate(self, site: Site, uploader: Uploader) -> None:
        await uploader.validate(site.online_password())
        self._validated, self._upload_due = self._clock.now(), True
        self._upload_backoff.reset()
        log.info("licence validated: %s", site.licence_status().summary)

    async def _upload_if_due(self, site: Site, uploader: Uploader) -> None:
        since = read_upload_state(site.folder).period_start or self._started
        if self._upload_due or is_due(since, site.settings.upload.every, self._clock.now()):
            uploaded = await uploader.upload()
            self._upload_due, self._sync_due = False, True
            log.info("%s", uploaded)

    async def _sync(self, uploader: Uploader) -> None:
        result = await uploader.sync()
        self._sync_due = False
        release_free_memory()
        if result.did_something:
            log.info("sync: %s", result)
