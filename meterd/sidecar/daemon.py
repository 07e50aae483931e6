"""`meterd run`: starts the sidecar's parts, and answers signals and systemd.

The metering loop is the main task. Uploads, the checks, the status socket and the metrics run
beside it, and end when it does. So does a task that sets the audit folder up again if somebody
empties it, or replaces it from a backup.

SIGTERM and SIGINT stop the source, which lets the loop write its last line. SIGHUP loads a new
`Site`; if that fails, the old one stays in force, so a bad edit never stops metering. SIGUSR1
starts a new chain in the trail.
"""

import asyncio
import contextlib
import logging
import os
import signal
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from meterd import __version__
from meterd.auditlog.site_name import keep_site_name
from meterd.base import sdnotify
from meterd.base.check_result import CheckResult, CheckStatus, findings
from meterd.base.clock import format_duration, iso
from meterd.base.memory import keep_heap_small, release_free_memory
from meterd.config.logging import log_problem, start_logging
from meterd.errors import MeterdError, StorageError
from meterd.sidecar.changes import changed_settings
from meterd.sidecar.folder_lock import FolderInUseError, FolderLock
from meterd.sidecar.jobs import Jobs
from meterd.sidecar.metering import Metering
from meterd.sidecar.self_check import SelfCheck
from meterd.sidecar.signing import publish_keys
from meterd.sidecar.site import Site
from meterd.sidecar.status_socket import DaemonState, StatusServer
from meterd.sources.base import end_task
from meterd.trail.api import Trail
from meterd.trail.events import Kind, Point
from meterd.trail.factory import open_trail
from meterd.upload.uploader import MAX_SKEW

if TYPE_CHECKING:
    from meterd.sidecar.monitoring import MetricsServer

log = logging.getLogger(__name__)

_RESTART_ONLY_SETTINGS = ("source_type", "source", "slot", "site_name", "monitoring", "trail")
_RESTART_ONLY_EDITION = ("contract", "audit_folder")
_MAX_STALL_SECONDS = 60
_LOOK_AT_FOLDER_SECONDS = 5
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1)


def run(conf: Path) -> None:
    # Until the handlers are in place, these signals wait rather than kill.
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    keep_heap_small()
    site = Site.load(conf)
    with contextlib.ExitStack() as stack:
        lock = stack.enter_context(contextlib.closing(FolderLock(site)))
        lock.take()
        start_logging(site.settings.logging)
        trail = stack.enter_context(
            contextlib.closing(open_trail(site.settings.trail, daemon=True))
        )
        asyncio.run(Daemon(conf, site, trail).run(lock))


class Daemon:
    """One run of the sidecar, from its start to its stop."""

    def __init__(self, conf: Path, site: Site, trail: Trail) -> None:
        self._conf = conf
        self._site = site
        self._trail = trail
        self._jobs = Jobs(site, trail)
        self._metering = Metering(site, trail, on_clock_step=self._on_clock_step)
        self._checks = SelfCheck(conf, site)
        self._metrics: MetricsServer | None = None
        self._status_server = StatusServer(site.folder, self._state, self._checks.check_now)
        self._reload_error: str | None = None
        self._folder_warning: str | None = None
        self._displaced: FolderInUseError | None = None

    async def run(self, lock: FolderLock) -> None:
        metering = self._metering
        async with contextlib.AsyncExitStack() as stack:
            with self._trail.action(Kind.START, version=__version__, instance=metering.instance):
                await self._start(stack)
            stack.push_async_callback(end_task, asyncio.create_task(self._keep_folder(lock)))
            release_free_memory()
            sdnotify.notify("READY=1")
            try:
                await metering.run()
            except Exception as error:
                # A foreign error's text could hold anything, a secret too.
                cause = error if isinstance(error, MeterdError) else type(error).__name__
                self._trail.record(Kind.TECHNICAL_ERROR, Point.EXCEPTION, error=cause)
                raise
        with self._trail.action(Kind.STOP, instance=metering.instance) as outputs:
            outputs.update(lines=metering.counter)
        if self._displaced:
            raise self._displaced
        log.info("stopped")

    async def _start(self, stack: contextlib.AsyncExitStack) -> None:
        site, loop = self._site, asyncio.get_running_loop()
        handlers = (self._stop, self._stop, self._reload, self._trail.cut)
        for signum, handler in zip(_SIGNALS, handlers, strict=True):
            loop.add_signal_handler(signum, handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        log.info(
            "meterd %s: contract %s, instance %s, source %s, slots of %s, lines in %s",
            *(__version__, site.contract, self._metering.instance, site.settings.source_type),
            *(format_duration(site.settings.slot), site.folder.path),
        )
        self._review_settings()
        await asyncio.to_thread(self._jobs.prepare)
        stack.callback(self._status_server.close)
        await self._status_server.listen()
        if site.settings.monitoring:
            from meterd.sidecar.monitoring import serving_metrics

            self._metrics = await stack.enter_async_context(
                serving_metrics(
                    site.settings.monitoring, self._trail, lambda: (self._site, self._state())
                )
            )
        self._jobs.start()
        stack.push_async_callback(self._jobs.stop)
        stack.callback(asyncio.create_task(self._feed_watchdog()).cancel)
        stack.push_async_callback(
            end_task, asyncio.create_task(self._checks.keep_asking_the_receiver())
        )

    async def _keep_folder(self, lock: FolderLock) -> None:
        while not self._displaced:
            await asyncio.sleep(_LOOK_AT_FOLDER_SECONDS)
            try:
                if not lock.is_held():
                    lock.take()
                    await asyncio.to_thread(self._set_folder_up_again)
                await self._status_server.listen()
            except FolderInUseError as error:
                self._displaced = error
                self._stop()
            except (MeterdError, OSError):
                pass  # The metering loop reports a folder that cannot be used.

    def _set_folder_up_again(self) -> None:
        site = self._site
        self._folder_warning = (
            f"{site.folder.path} was emptied or replaced at {iso(site.clock.now())}, so lines may "
            "be missing; run meterd sync, and then systemctl reload meterd to clear this warning"
        )
        log.warning("%s", self._folder_warning)
        keep_site_name(site.folder, self._metering.stored_name)
        publish_keys(site.folder, site.keys)
        self._jobs.prepare()

    def _on_clock_step(self) -> None:
        self._jobs.reschedule()
        self._checks.check_now()

    def _stop(self) -> None:
        sdnotify.notify("STOPPING=1")
        self._metering.source.stop()

    def _reload(self) -> None:
        sdnotify.notify_reloading()
        self._folder_warning = None
        try:
            with self._trail.action(Kind.CONFIG_RELOAD) as outputs:
                loaded = Site.load(self._conf, self._site.clock)
                self._site = self._keep_restart_only_settings(loaded)
                self._checks.reconfigure(self._site, loaded)
                start_logging(self._site.settings.logging)
                self._metering.site = self._site
                self._jobs.reconfigure(self._site)
                outputs["changed"] = changed = ", ".join(self._review_settings()) or "nothing"
        except (MeterdError, OSError) as error:
            self._reload_error = f"the last reload failed, so the old settings stay: {error}"
            log.error("%s", self._reload_error)
        else:
            log.info("reloaded; changed: %s", changed)
        sdnotify.notify("READY=1")

    def _keep_restart_only_settings(self, site: Site) -> Site:
        """An instance has one source, slot length, contract and folder for all its life."""
        old, new = self._site.settings, site.settings
        edition = replace(
            new.edition, **{n: getattr(old.edition, n) for n in _RESTART_ONLY_EDITION}
        )
        settings = replace(
            new, edition=edition, **{n: getattr(old, n) for n in _RESTART_ONLY_SETTINGS}
        )
        self._reload_error = None
        if settings != new:
            self._reload_error = (
                "a change to source, slot, site, monitoring, trail, <contract_id> or the audit "
                "folder takes effect only at a restart"
            )
            log.warning("%s", self._reload_error)
        return replace(site, settings=settings, folder=self._site.folder)

    def _review_settings(self) -> list[str]:
        """Logs what is wrong with the settings, and records and returns those that changed."""
        site, licence = self._site, self._site.licence_status()
        for result in self._checks.local_results():
            if result.verdict is not CheckStatus.OK:
                log.warning("%s: %s", result.subject, result.detail)
        log.log(
            logging.INFO if licence.in_order else logging.WARNING, "licence: %s", licence.summary
        )
        try:
            publish_keys(site.folder, site.keys)
        except StorageError as error:
            log.warning("%s", error)
        changed = changed_settings(site)
        if changed:
            self._trail.record(Kind.CONFIG_CHANGE, Point.OUTPUT, keys=", ".join(changed))
        if "licence" in changed:
            self._trail.record(Kind.LICENCE_CHANGE, Point.OUTPUT, licence=licence.summary)
        return changed

    async def _feed_watchdog(self) -> None:
        """Notifies systemd only while the metering loop runs, so that a stuck one is restarted."""
        clock, metering = self._site.clock, self._metering
        while interval := sdnotify.watchdog_interval():
            if not self._is_stuck():
                sessions = metering.meter.sessions
                status = f"STATUS={sessions.active} active, {sessions.prestarted} prestarted"
                sdnotify.notify("WATCHDOG=1", status)
            await clock.sleep(interval)

    def _is_stuck(self) -> bool:
        return self._site.clock.monotonic() - self._metering.last_iteration >= _MAX_STALL_SECONDS

    def _own_problems(self, results: list[CheckResult]) -> Iterator[str]:
        yield from findings(results, CheckStatus.FAILED)
        if not any(result.subject == "log" for result in results) and (problem := log_problem()):
            yield problem
        if self._metrics and self._metrics.problem:
            yield self._metrics.problem
        if (reached := self._metering.meter.position) > self._site.clock.now() + MAX_SKEW:
            yield (
                f"the clock has gone back, so nothing is metered until it reaches {iso(reached)}; "
                "check time synchronisation"
            )

    def _state(self) -> DaemonState:
        metering = self._metering
        results, answer = self._checks.local_results(), self._checks.receiver_answer()
        return DaemonState(
            pid=os.getpid(),
            instance=metering.instance,
            lines_signed=metering.counter,
            active=metering.meter.sessions.active,
            prestarted=metering.meter.sessions.prestarted,
            exact=metering.source.accuracy.exact,
            accuracy=str(metering.source.accuracy),
            blind=metering.meter.blind,
            blind_intervals=list(metering.blind_intervals),
            held=len(metering.unwritten) if metering.storage_error else 0,
            storage_error=metering.storage_error,
            reload_error=self._reload_error,
            retry_in=self._jobs.retry_in,
            trail_dropped=self._trail.dropped(),
            trail_problems=self._trail.problems(),
            source_problems=list(metering.source.problems),
            own_problems=list(self._own_problems(results)),
            own_warnings=[
                *findings(results, CheckStatus.WARNING),
                *filter(None, [self._folder_warning]),
            ],
            receiver_problem=answer.problem,
            skew=answer.skew,
            is_asking_receiver=self._checks.is_asking,
            is_stuck=self._is_stuck(),
        )
