"""Checks the broker's log for `meterd check`.

It reads the log as the source would, makes one probe, and reports what they show. If the log is too
long to read in a few seconds, only its end is judged.
"""

import asyncio
import time

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.parser.lifecycle import CONNECTS_HIDDEN, UNSUPPORTED
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.mosquitto.verdict import (
    NOT_ARRIVING,
    NOT_UNDERSTOOD,
    NOTHING_LOGGED,
    SILENT_RUN,
)
from meterd.sources.mosquitto.watch import BrokerWatch, format_address
from meterd.sources.mqtt_client import check_connection

_MAX_READ_SECONDS = 3
_MAX_PROBE_SECONDS = 4


async def check_log(settings: LogSettings) -> list[CheckResult]:
    # Connecting first leaves lines in the log, which show how it is set.
    connection = [await check_connection(settings.broker)] if settings.broker else []
    file = LogFile(settings, own=())
    try:
        file.tail.open_log().close()
        if not await _read_in_time(file):
            file.tail.close()
            file = LogFile(settings, own=())
            file.tail.skip_to_last_block()
            await _read_in_time(file)
            file.reader.broker.complete = True  # The daemon, which reads it all, may know better.
        file.consult_config()
        running = await _check_running(file, settings)
    except OSError as error:
        return [CheckResult(CheckStatus.FAILED, "broker log", file.explain(error)), *connection]
    finally:
        file.tail.close()
    if not file.reader.broker.alive_at:
        trouble = NOT_UNDERSTOOD if file.reader.strange_lines else NOTHING_LOGGED
        return [CheckResult(CheckStatus.FAILED, "broker log", trouble), *connection]
    return [
        CheckResult(CheckStatus.OK, "broker log", f"{settings.path} can be read"),
        *_check_settings(file),
        running,
        *connection,
    ]


async def _read_in_time(file: LogFile) -> bool:
    deadline = time.monotonic() + _MAX_READ_SECONDS
    while file.read_block(time.time()) and not file.tail.is_at_end:
        file.reader.take_events()
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0)
    file.reader.pass_time(time.time() - 1)
    return True


def _check_settings(file: LogFile) -> list[CheckResult]:
    subject, broker = "broker log settings", file.reader.broker
    if not broker.is_supported:
        return [CheckResult(CheckStatus.FAILED, subject, UNSUPPORTED)]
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


async def _check_running(file: LogFile, settings: LogSettings) -> CheckResult:
    broker, watch = file.reader.broker, BrokerWatch(settings, Clock(), file)
    await watch.probe()
    target, is_expected = watch.target, bool(file.reader.proofs.pending)
    is_logged = is_expected and await _is_logged_in_time(file)
    watch.look()
    if target and is_logged:
        detail = f"it logged a probe of {format_address(target)}, so the log is current"
        return CheckResult(CheckStatus.OK, "broker", detail)
    if broker.running is False:
        if watch.is_listening:
            return CheckResult(CheckStatus.FAILED, "broker", SILENT_RUN)
        detail = "its log says that it has stopped; start it"
        return CheckResult(CheckStatus.WARNING, "broker", detail)
    if target and is_expected:
        detail = f"a probe of {format_address(target)} has not reached the log; {NOT_ARRIVING}"
        return CheckResult(CheckStatus.FAILED, "broker", detail)
    if watch.is_listening is False:
        return CheckResult(CheckStatus.FAILED, "broker", "nothing listens on its ports; start it")
    if broker.connects and broker.heartbeat_due > time.time():
        return CheckResult(CheckStatus.OK, "broker", "the plugin's heartbeat shows that it runs")
    return CheckResult(CheckStatus.WARNING, "broker", str(watch.obstacle))


async def _is_logged_in_time(file: LogFile) -> bool:
    proofs, deadline = file.reader.proofs, time.monotonic() + _MAX_PROBE_SECONDS
    proofs.now = time.time()  # So that no line, whatever its time zone, makes the probe overdue.
    while proofs.pending and time.monotonic() < deadline:
        await _read_in_time(file)
        await asyncio.sleep(0.05 if proofs.pending else 0)
    return proofs.is_trusted
