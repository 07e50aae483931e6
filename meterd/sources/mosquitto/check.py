"""What `meterd check` says about the broker's log."""

import asyncio
import contextlib
import time
from typing import TYPE_CHECKING

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.sources.mosquitto.advice import UNWATCHED
from meterd.sources.mosquitto.life import CONNECTS_HIDDEN
from meterd.sources.mosquitto.listeners import is_listening
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mqtt.connection import check_connection

if TYPE_CHECKING:
    from meterd.sources.mosquitto.settings import MosquittoLogSettings

_LONGEST_READ = 3


async def check_log(settings: "MosquittoLogSettings") -> list[CheckResult]:
    # Connecting first leaves lines in the log, which show how it is set.
    connection = [await check_connection(settings.broker)] if settings.broker else []
    file = LogFile(settings, own=())
    try:
        file.follower.open_log().close()
        if not await _read_in_time(file):
            file = LogFile(settings, own=())
            file.follower.skip_to_last_block()
            await _read_in_time(file)
            file.reader.evidence.complete = True  # The daemon, which reads it all, may know better.
    except OSError as error:
        return [CheckResult(CheckStatus.FAILED, "broker log", file.explain(error)), *connection]
    finally:
        file.follower.close()
    file.consult_config()
    return [
        CheckResult(CheckStatus.OK, "broker log", f"{settings.path} can be read"),
        *_check_settings(file),
        *(connection or [_check_life(file)]),
    ]


async def _read_in_time(file: LogFile) -> bool:
    deadline = time.monotonic() + _LONGEST_READ
    with contextlib.closing(file.follower):
        while file.read_block(time.time()) and not file.follower.is_at_end:
            file.reader.take_events()
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0)
    file.reader.pass_time(time.time() - 1)
    return True


def _check_settings(file: LogFile) -> list[CheckResult]:
    subject, evidence = "broker log settings", file.reader.evidence
    if evidence.connects is False:
        return [CheckResult(CheckStatus.FAILED, subject, CONNECTS_HIDDEN)]
    if flaws := file.flaws():
        return [
            CheckResult(CheckStatus.WARNING if f.mend else CheckStatus.OK, subject, str(f))
            for f in flaws
        ]
    if evidence.debug is None and not file.config:
        detail = (
            "no client has connected, so it is not known whether requests are logged; "
            'make sure that mosquitto.conf has "log_type all"'
        )
        return [CheckResult(CheckStatus.WARNING, subject, detail)]
    return [CheckResult(CheckStatus.OK, subject, "every request is logged, so the count is exact")]


def _check_life(file: LogFile) -> CheckResult:
    evidence = file.reader.evidence
    if evidence.running is False:
        return CheckResult(
            CheckStatus.WARNING, "broker", "its log says that it has stopped; start it"
        )
    listening = is_listening(evidence.ports)
    if listening:
        return CheckResult(CheckStatus.OK, "broker", "it is running, and meterd can see its port")
    if listening is False and file.config:
        return CheckResult(CheckStatus.FAILED, "broker", "nothing listens on its ports; start it")
    return CheckResult(CheckStatus.WARNING, "broker", UNWATCHED)
