"""Checks the broker's log for `meterd check`.

It reads the log as the source would, and reports what that shows. If the log is too long to read in
a few seconds, only its end is judged.
"""

import asyncio
import contextlib
import time

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.sources.mosquitto.diagnostics import PORT_NOT_VISIBLE
from meterd.sources.mosquitto.health import is_listening
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.parser.lifecycle import CONNECTS_HIDDEN
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.mqtt_client import check_connection

_MAX_READ_SECONDS = 3


async def check_log(settings: LogSettings) -> list[CheckResult]:
    # Connecting first leaves lines in the log, which show how it is set.
    connection = [await check_connection(settings.broker)] if settings.broker else []
    file = LogFile(settings, own=())
    try:
        file.tail.open_log().close()
        if not await _read_in_time(file):
            file = LogFile(settings, own=())
            file.tail.skip_to_last_block()
            await _read_in_time(file)
            file.reader.broker.complete = True  # The daemon, which reads it all, may know better.
    except OSError as error:
        return [CheckResult(CheckStatus.FAILED, "broker log", file.explain(error)), *connection]
    finally:
        file.tail.close()
    file.consult_config()
    return [
        CheckResult(CheckStatus.OK, "broker log", f"{settings.path} can be read"),
        *_check_settings(file),
        *(connection or [_check_running(file)]),
    ]


async def _read_in_time(file: LogFile) -> bool:
    deadline = time.monotonic() + _MAX_READ_SECONDS
    with contextlib.closing(file.tail):
        while file.read_block(time.time()) and not file.tail.is_at_end:
            file.reader.take_events()
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0)
    file.reader.pass_time(time.time() - 1)
    return True


def _check_settings(file: LogFile) -> list[CheckResult]:
    subject, broker = "broker log settings", file.reader.broker
    if broker.connects is False:
        return [CheckResult(CheckStatus.FAILED, subject, CONNECTS_HIDDEN)]
    if warnings := file.warnings():
        return [
            CheckResult(CheckStatus.WARNING if f.fix else CheckStatus.OK, subject, str(f))
            for f in warnings
        ]
    if broker.debug is None and not file.config:
        detail = (
            "no client has connected, so it is not known whether requests are logged; "
            'make sure that mosquitto.conf has "log_type all"'
        )
        return [CheckResult(CheckStatus.WARNING, subject, detail)]
    return [CheckResult(CheckStatus.OK, subject, "every request is logged, so the count is exact")]


def _check_running(file: LogFile) -> CheckResult:
    broker = file.reader.broker
    if broker.running is False:
        return CheckResult(
            CheckStatus.WARNING, "broker", "its log says that it has stopped; start it"
        )
    listening = is_listening(broker.ports)
    if listening:
        return CheckResult(CheckStatus.OK, "broker", "it is running, and meterd can see its port")
    if listening is False and file.config:
        return CheckResult(CheckStatus.FAILED, "broker", "nothing listens on its ports; start it")
    return CheckResult(CheckStatus.WARNING, "broker", PORT_NOT_VISIBLE)
