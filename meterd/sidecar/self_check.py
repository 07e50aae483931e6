"""The daemon's own `meterd check`, so that `status` knows of trouble before it stops an upload.

Only the daemon has the service's user, environment and sandbox, so only its answers are reliable.
The local checks run whenever the status is asked for. They cover the settings in force, and also
the files as they are now, because those decide whether the next start succeeds.

The receiver is asked at the start and once a day, unless an upload or a validation is about to ask
it anyway. After a failure it is asked again sooner, and a command can have it asked at once.
"""

import asyncio
import contextlib
import logging
import os
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.errors import MeterdError
from meterd.sidecar.check import ask_receiver
from meterd.sidecar.local_checks import check_locally
from meterd.sidecar.site import Site
from meterd.upload.state import Backoff, read_upload_state
from meterd.upload.subprocess_transport import SubprocessTransport

log = logging.getLogger(__name__)

_ASK_EVERY_SECONDS = 86400
_LONGEST_RETRY = timedelta(hours=1)
_UPLOAD_IS_NEAR_SECONDS = 60
# A secret or a certificate may lie outside the configuration folder, where no change is noticed.
_READ_FILES_EVERY_SECONDS = 3600


@dataclass(frozen=True)
class ReceiverAnswer:
    """What came of asking the receiver. `last_upload` is that of the state at the time."""

    problem: str | None = None
    skew: float | None = None
    last_upload: float | None = None


class SelfCheck:
    """The checks that a running daemon makes of its own site."""

    def __init__(self, conf: Path, site: Site) -> None:
        self._conf = conf
        self._was_asked_for = False
        self._wake = asyncio.Event()
        self._site = self._loaded = site
        self._on_disk: Site | str = site
        self._versions: object = None
        self._read_at = site.clock.monotonic()
        self._answer = ReceiverAnswer()
        self.is_asking = True

    def reconfigure(self, site: Site, loaded: Site) -> None:
        """`site` is in force. `loaded` also has the changes that must wait for a restart."""
        self._site, self._loaded, self._versions = site, loaded, None
        self._answer = ReceiverAnswer()
        self._wake.set()

    def check_now(self) -> None:
        self._versions, self.is_asking, self._was_asked_for = None, True, True
        self._wake.set()

    def local_results(self) -> list[CheckResult]:
        try:
            return list(dict.fromkeys([*check_locally(self._site), *self._check_files()]))
        except OSError as error:
            return [CheckResult(CheckStatus.FAILED, "check", str(error))]

    def receiver_answer(self) -> ReceiverAnswer:
        """An answer that is older than the last upload says nothing any more."""
        with contextlib.suppress(MeterdError):
            if read_upload_state(self._site.folder).last_upload != self._answer.last_upload:
                return ReceiverAnswer()
        return self._answer

    async def keep_asking_the_receiver(self) -> None:
        backoff = Backoff(self._site.clock)
        while True:
            urgent = self._was_asked_for or self.receiver_answer().problem is not None
            self._was_asked_for, self.is_asking = False, True
            self._wake.clear()
            try:
                self._note(await self._ask(self._site, urgent))
            except (MeterdError, OSError) as error:
                self._note(ReceiverAnswer(str(error)))
            self.is_asking = self._wake.is_set()
            if not self._answer.problem:
                backoff.reset()
            wait = backoff.fail(_LONGEST_RETRY) if self._answer.problem else _ASK_EVERY_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._wake.wait()

    async def _ask(self, site: Site, urgent: bool) -> ReceiverAnswer:
        if not (site.uploads_by_itself and site.settings.upload.daily_check):
            return ReceiverAnswer()
        state, now = read_upload_state(site.folder), site.clock.now()
        due = (state.period_start or now) + site.settings.upload.every.total_seconds()
        if not urgent and (site.is_online or due < now + _UPLOAD_IS_NEAR_SECONDS):
            return ReceiverAnswer()
        async with contextlib.aclosing(SubprocessTransport(site.settings.routes)) as transport:
            result, skew = await ask_receiver(site, transport)
        problem = result.detail if result.verdict is CheckStatus.FAILED else None
        return ReceiverAnswer(problem, skew, state.last_upload)

    def _note(self, answer: ReceiverAnswer) -> None:
        if answer.problem and answer.problem != self._answer.problem:
            log.warning("an upload would fail now: %s", answer.problem)
        self._answer = answer

    def _check_files(self) -> list[CheckResult]:
        now, versions = self._site.clock.monotonic(), self._file_versions()
        if versions != self._versions or now > self._read_at + _READ_FILES_EVERY_SECONDS:
            self._versions, self._read_at = versions, now
            try:
                self._on_disk = Site.load(self._conf, self._site.clock)
            except (MeterdError, OSError) as error:
                self._on_disk = str(error)
        site, loaded = self._on_disk, self._loaded
        if isinstance(site, str):
            detail = f"meterd could not start again with the files as they are now: {site}"
            return [CheckResult(CheckStatus.FAILED, "configuration", detail)]
        if _essentials(site) == _essentials(loaded):
            return []
        detail = "it has been edited since meterd read it; run: systemctl reload meterd"
        return [CheckResult(CheckStatus.WARNING, "configuration", detail), *check_locally(site)]

    def _file_versions(self) -> list[tuple[str, int, int]]:
        versions = []
        with contextlib.suppress(OSError), os.scandir(self._conf) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):
                    if entry.is_file():
                        versions.append((entry.name, entry.stat().st_ino, entry.stat().st_ctime_ns))
        return versions


def _essentials(site: Site) -> tuple[object, ...]:
    return site.settings, site.keys.signing.public, site.receiver_keys
