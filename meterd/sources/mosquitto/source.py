"""Follows Mosquitto's log file, and decides how much of the time after its last line to bill.

The source reads to the end of the log, yields the events with a `Tick`, and sleeps for a moment.
Events take their times from the log, so a replay gives the same count as a live run. After the last
line, time is billed unless a probe in `health` finds that the broker has died. The source is then
blind from that line on.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

from meterd.base.clock import Clock, format_duration
from meterd.metering.events import Event, Seeing, Tick
from meterd.sources.base import Accuracy, Position, Resume, Source, new_client_id
from meterd.sources.mosquitto.diagnostics import PORT_NOT_VISIBLE, AccuracyWarning
from meterd.sources.mosquitto.health import LivenessProbe, Verdict, is_listening
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.parser.lifecycle import DIED
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.throttled_log import ThrottledLogger

if TYPE_CHECKING:
    from meterd.sources.mosquitto.crosscheck import CrossCheck

log = logging.getLogger(__name__)

_VERSION = 1
_POLL_SECONDS = 0.9
_UNTIMED_POLL_SECONDS = 0.25
# Waking is all that an idle sidecar does. Times come from the log, so the count is the same.
_QUIET_AFTER_SECONDS, _QUIET_POLL_SECONDS = 10, 1.8
# A line bears the second in which the broker began the work, and reaches the file a little later.
_LAG_SECONDS = 1
# Rotation leaves the log missing or unreadable for a moment, which must not make the source blind.
_MAX_UNREADABLE_SECONDS = 5
_STOP_TIMEOUT_SECONDS = 2

_NO_POSITION = "meterd does not know where in the log it left off"
_NO_TIMESTAMPS = "meterd was not reading, and the log has no timestamps by which to catch up"


class MosquittoLogSource(Source):
    """A source that follows Mosquitto's log file, and can resume from a checkpoint."""

    def __init__(self, settings: LogSettings, clock: Clock, resume: Resume | None) -> None:
        self._settings, self._clock = settings, clock
        self._port, self._connection = LivenessProbe(), LivenessProbe()
        self._crosscheck: CrossCheck | None = None
        self._throttled_log = ThrottledLogger(log, clock)
        self._warnings: list[AccuracyWarning] = []
        self._stop_by: float | None = None
        self._sleep: asyncio.Future[None] | None = None
        self._unreadable_since: float | None = None
        self._is_behind = True
        self._port_closed = self._warned_of_port = False
        self._last_read = clock.monotonic()
        self._reported = resume.at if resume else 0
        if not (resume and self._restore(resume.position)):
            # Kept for good, so that a replay knows our connections even of a run that was killed.
            self._own = new_client_id()
            self._log = LogFile(settings, {self._own})
            self._log.reader.clients.table.events.append(Seeing(0))
            if resume:
                self._log.reader.lifecycle.lose_track(_NO_POSITION)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(not self._warnings, "; ".join(warning.reason for warning in self._warnings))

    def position(self) -> Position:
        return {
            "mosquitto_log": _VERSION,
            "own": self._own,
            "trusted": [self._port.trusted, self._connection.trusted],
            **self._log.state(),
        }

    def _restore(self, position: Position) -> bool:
        if position.get("mosquitto_log") != _VERSION:
            return False
        try:
            self._own = position["own"]
            self._log = LogFile(self._settings, {self._own})
            self._log.restore(position)
            self._port.trusted, self._connection.trusted = position["trusted"]
        except (KeyError, TypeError, ValueError):
            return False
        return True

    def stop(self) -> None:
        self._stop_by = self._stop_by or self._clock.monotonic() + _STOP_TIMEOUT_SECONDS
        if self._sleep:
            self._sleep.cancel()

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        if self._settings.broker:
            from meterd.sources.mosquitto.crosscheck import CrossCheck

            self._crosscheck = CrossCheck(self._settings.broker, self._own, self._clock)
            self._crosscheck.start()
        try:
            while True:
                is_last = self._stop_by is not None
                async for batch in self._catch_up(lag=0 if is_last else _LAG_SECONDS):
                    yield batch
                if is_last:
                    return
                await self._pause()
        finally:
            self._log.tail.close()
            if self._crosscheck:
                await self._crosscheck.stop()

    async def _pause(self) -> None:
        if self._stop_by is None:
            seconds = _POLL_SECONDS
            if self._log.timestamps.unreadable:
                seconds = _UNTIMED_POLL_SECONDS
            elif self._clock.monotonic() - self._last_read > _QUIET_AFTER_SECONDS:
                seconds = _QUIET_POLL_SECONDS
            self._sleep = asyncio.ensure_future(self._clock.sleep(seconds))
            try:
                await asyncio.wait([self._sleep])
            finally:
                self._sleep.cancel()

    async def _catch_up(self, *, lag: int) -> AsyncIterator[Sequence[Event]]:
        """Reads to the end of the log. The last batch ends with a `Tick`."""
        now, file = self._clock.now(), self._log
        broker, lifecycle = file.reader.broker, file.reader.lifecycle
        if self._port_closed and is_listening(broker.ports):
            lifecycle.forget(
                0, complete=True
            )  # Its log may be set to keep quiet about the restart.
            self._port_closed = False
        untimed = self._reported if self._is_behind and self._reported else now
        has_read = False
        try:
            while file.read_block(untimed):
                has_read = True
                if file.tail.is_at_end:
                    break
                yield self._batch(broker.alive_at)
                if self._stop_by is not None and self._clock.monotonic() > self._stop_by:
                    return
                await asyncio.sleep(0)
            if file.tail.is_missing and broker.configured_at >= broker.alive_at:
                raise FileNotFoundError  # The broker has let go of the old file.
        except OSError as error:
            yield self._batch(self._handle_read_error(error, math.floor(now - lag)))
            return
        file.consult_config()
        if has_read:
            self._last_read = self._clock.monotonic()
            self._check_timestamps(now, untimed)
        self._unreadable_since, self._is_behind = None, False
        file.timestamps.read_until = now
        until = self._judge_quiet(now, math.floor(now - lag))
        self._log_warnings()
        yield self._batch(until)

    def _batch(self, until: float) -> list[Event]:
        self._log.reader.pass_time(until)
        self._reported = until or self._reported
        return [*self._log.reader.take_events(), Tick(until)]

    def _handle_read_error(self, error: OSError, until: float) -> float:
        """Returns the time to tick to."""
        lifecycle, moment = self._log.reader.lifecycle, self._clock.monotonic()
        self._is_behind = True
        if self._unreadable_since is None:
            self._unreadable_since = moment
        if (
            self._reported
            and lifecycle.blind is None
            and moment - self._unreadable_since < _MAX_UNREADABLE_SECONDS
        ):
            return 0
        lifecycle.go_blind(0, self._log.explain(error))
        return until

    def _check_timestamps(self, now: float, untimed: float) -> None:
        timestamps, lifecycle = self._log.timestamps, self._log.reader.lifecycle
        if untimed < now and timestamps.unreadable:
            lifecycle.go_blind(0, _NO_TIMESTAMPS)
            lifecycle.end_blind(now)
        elif not self._is_behind and timestamps.compare(now):
            self._log.reader.broker.alive_at = timestamps.time or now
            log.warning(
                "the broker's timestamps are %s off meterd's time zone, and are corrected from now "
                "on; remove log_timestamp_format from mosquitto.conf, or add %%z to it",
                format_duration(timestamps.zone_shift),
            )

    def _judge_quiet(self, now: float, until: float) -> float:
        """Whether the time since the last line may be billed. Returns the time to tick to."""
        broker, lifecycle = self._log.reader.broker, self._log.reader.lifecycle
        verdict = self._probe_broker(now)
        if verdict is Verdict.WAIT:
            return broker.alive_at
        if verdict is Verdict.DEAD:
            watch = None if self._port_closed else self._crosscheck
            lifecycle.go_blind(broker.alive_at, watch.failure if watch else DIED)
        elif lifecycle.starting and broker.running and verdict is Verdict.NONE:
            lifecycle.go_blind(broker.alive_at, DIED)
        else:
            lifecycle.end_blind(until)
        return until

    def _probe_broker(self, now: float) -> Verdict:
        broker, crosscheck = self._log.reader.broker, self._crosscheck
        if self._port.trusted is None and self._log.config:
            self._port.trusted = True  # Its settings are on this machine, so its ports will be.
        # That a stopped broker is down says nothing about whether a probe can be trusted.
        is_running = broker.running is not False
        listening = is_listening(broker.ports) if is_running else None
        verdict = self._port.judge(listening, now=now, last_line=broker.alive_at)
        self._port_closed = verdict is Verdict.DEAD
        if not crosscheck:
            return verdict
        if crosscheck.up is None and verdict is Verdict.NONE and is_running:
            return Verdict.WAIT
        # An attempt that failed before the broker's last start says nothing about this broker.
        is_fresh = crosscheck.up or crosscheck.failed_at > broker.configured_at + 1
        up = crosscheck.up if is_running and is_fresh else None
        return max(verdict, self._connection.judge(up, now=now, last_line=broker.alive_at))

    def _log_warnings(self) -> None:
        """Logs what the administrator should fix."""
        warnings = self._log.warnings()
        for warning in warnings:
            if warning.fix and warning not in self._warnings:
                log.warning("%s", warning)
        self._warnings = warnings
        reader, crosscheck = self._log.reader, self._crosscheck
        if not reader.broker.running or reader.lifecycle.blind:
            return
        if crosscheck and crosscheck.up:
            crosscheck.compare(reader.clients.sockets)
        elif crosscheck and crosscheck.up is False and not self._connection.trusted:
            self._throttled_log.warn(f"the count is not cross-checked: {crosscheck.failure}")
        elif not (crosscheck or self._port.trusted or self._warned_of_port):
            self._warned_of_port = True
            log.warning("%s", PORT_NOT_VISIBLE)
