"""Follows Mosquitto's log file, and bills time only as far as the log is proved current.

The source reads to the end of the log, yields the events with a `Tick`, probes the broker if the
log has been quiet, and sleeps for a moment. Events take their times from the log, so a replay gives
the same count as a live run. The `Verdict` says how far the `Tick` may go beyond the last line.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

from meterd.base.clock import Clock, format_duration
from meterd.metering.causes import Cause
from meterd.metering.events import Event, Seeing, Tick
from meterd.sources.base import Accuracy, Position, Resume, Source, new_client_id
from meterd.sources.mosquitto.diagnostics import CLOCK_OFF, AccuracyWarning
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.mosquitto.verdict import Verdict
from meterd.sources.mosquitto.watch import BrokerWatch
from meterd.sources.throttled_log import ThrottledLogger

if TYPE_CHECKING:
    from meterd.sources.mosquitto.crosscheck import CrossCheck

log = logging.getLogger(__name__)

_VERSION = 2
_MAX_QUIET_SECONDS = 30
_MIN_PATIENCE_SECONDS, _MAX_PATIENCE_SECONDS = 1, 5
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
        self._crosscheck: CrossCheck | None = None
        self._throttled_log = ThrottledLogger(log, clock)
        self._warnings: list[AccuracyWarning] = []
        self._advised: list[AccuracyWarning] = []
        self._stop_by: float | None = None
        self._sleep: asyncio.Future[None] | None = None
        self._unreadable_since: float | None = None
        self._is_behind = True
        self._last_activity = clock.monotonic()
        self._last_read = clock.now()
        self._reported = resume.at if resume else 0
        if not (resume and self._restore(resume.position)):
            # Kept for good, so that a replay knows our connections even of a run that was killed.
            self._open(new_client_id())
            self._log.reader.clients.table.events.append(Seeing(0))
            if resume:
                self._log.reader.lifecycle.lose_track(_NO_POSITION, Cause.METER_STOPPED)

    def _open(self, own: str) -> None:
        self._own = own
        self._log = LogFile(self._settings, {own})
        self._watch = BrokerWatch(self._settings, self._clock, self._log)
        self._verdict = Verdict(self._log, self._watch, self._clock)

    @property
    def accuracy(self) -> Accuracy:
        if not self._warnings:
            return Accuracy(True)
        reasons = (
            str(warning) if warning.cause is Cause.NOT_PROBED else warning.reason
            for warning in self._warnings
        )
        return Accuracy(False, "; ".join(reasons), self._warnings[0].cause)

    @property
    def problems(self) -> Sequence[str]:
        problems = self._verdict.problem, self._log.find_refusal()
        blind = self._log.reader.lifecycle.blind
        return [problem for problem in problems if problem and problem != blind]

    def position(self) -> Position:
        return {
            "mosquitto_log": _VERSION,
            "own": self._own,
            "watch": self._watch.state(),
            **self._log.state(),
        }

    def _restore(self, position: Position) -> bool:
        if position.get("mosquitto_log") not in (1, _VERSION):
            return False
        try:
            self._open(position["own"])
            self._log.restore(position)
            if position["mosquitto_log"] > 1:
                self._watch.restore(position["watch"])
        except (KeyError, TypeError, ValueError):
            return False
        return True

    def stop(self) -> None:
        self._stop_by = self._stop_by or self._clock.monotonic() + _STOP_TIMEOUT_SECONDS
        if self._sleep:
            self._sleep.cancel()

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        reader, watch = self._log.reader, self._watch
        quiet = watch.quiet_seconds = min(_MAX_QUIET_SECONDS, self.slot_seconds / 2)
        reader.proofs.patience = min(_MAX_PATIENCE_SECONDS, max(_MIN_PATIENCE_SECONDS, quiet))
        reader.fingerprints.slot_seconds = self.slot_seconds
        if self._settings.broker:
            from meterd.sources.mosquitto.crosscheck import CrossCheck

            self._crosscheck = CrossCheck(self._settings.broker, self._own, self._clock)
            self._crosscheck.start()
        try:
            has_probed = False
            while True:
                is_last = self._stop_by is not None
                if is_last and not self._is_behind:
                    await watch.probe()  # This may be the last chance to bill that time.
                async for batch in self._catch_up(is_last=is_last, has_probed=has_probed):
                    yield batch
                if is_last:
                    return
                has_probed = not self._is_behind and watch.is_probe_due(self.slot_seconds)
                await (watch.probe() if has_probed else self._pause(quiet))
        finally:
            self._log.tail.close()
            if self._crosscheck:
                await self._crosscheck.stop()

    async def _pause(self, longest: float) -> None:
        if self._stop_by is None:
            seconds = _POLL_SECONDS
            if self._log.timestamps.unreadable:
                seconds = _UNTIMED_POLL_SECONDS
            elif self._clock.monotonic() - self._last_activity > _QUIET_AFTER_SECONDS:
                seconds = _QUIET_POLL_SECONDS
            self._sleep = asyncio.ensure_future(self._clock.sleep(min(seconds, longest)))
            try:
                await asyncio.wait([self._sleep])
            finally:
                self._sleep.cancel()

    async def _catch_up(self, *, is_last: bool, has_probed: bool) -> AsyncIterator[Sequence[Event]]:
        """Reads to the end of the log. The last batch ends with a `Tick`."""
        now, file = self._clock.now(), self._log
        broker, until = file.reader.broker, math.floor(now - (0 if is_last else _LAG_SECONDS))
        untimed = self._reported if self._is_behind and self._reported else now
        file.reader.proofs.now = now
        file.billed_from = min(file.billed_from, self._reported or now, now)
        has_read = False
        try:
            while file.read_block(untimed):
                has_read, self._last_read = True, self._clock.now()
                if file.tail.is_at_end:
                    break
                yield self._batch(0)
                if self._stop_by is not None and self._clock.monotonic() > self._stop_by:
                    return
                await asyncio.sleep(0)
                file.reader.proofs.now = self._clock.now()
            if file.tail.is_missing and broker.configured_at >= broker.alive_at:
                raise FileNotFoundError  # The broker has let go of the old file.
        except OSError as error:
            yield self._batch(self._handle_read_error(error, until))
            return
        file.consult_config()
        if has_read:
            if not has_probed:
                self._last_activity = self._clock.monotonic()
            self._check_timestamps(now, untimed)
        self._unreadable_since, self._is_behind = None, False
        file.timestamps.read_until = now
        self._watch.look()
        had_problem = self._verdict.problem
        settled = self._verdict.settle(until)
        if self._verdict.problem and not had_problem:
            self._throttled_log.warn(self._verdict.problem)
        self._log_warnings()
        yield self._batch(settled)

    def _batch(self, settled: float) -> list[Event]:
        # A line from a clock that is ahead of ours proves only the time up to which we read it.
        until = max(settled, min(self._log.reader.broker.alive_at, self._last_read))
        self._log.reader.pass_time(until)
        self._reported = max(until, self._reported)
        # The meter gives one accuracy to a whole batch, and in a replay that may span hours.
        warnings = self._present_warnings() + self._log.take_past_warnings()
        self._warnings = list(dict.fromkeys(warnings))
        return [*self._log.reader.take_events(), Tick(until)]

    def _handle_read_error(self, error: OSError, until: float) -> float:
        """Returns the time to tick to."""
        lifecycle, moment = self._log.reader.lifecycle, self._clock.monotonic()
        self._is_behind, self._verdict.problem = True, None
        if self._unreadable_since is None:
            self._unreadable_since = moment
        if (
            self._reported
            and lifecycle.blind is None
            and moment - self._unreadable_since < _MAX_UNREADABLE_SECONDS
        ):
            return 0
        lifecycle.go_blind(0, self._log.explain(error), Cause.LOG_UNREADABLE)
        return until

    def _check_timestamps(self, now: float, untimed: float) -> None:
        timestamps, reader = self._log.timestamps, self._log.reader
        if untimed < now and timestamps.unreadable:
            reader.lifecycle.go_blind(0, _NO_TIMESTAMPS, Cause.METER_STOPPED)
            reader.lifecycle.end_blind(now)
        elif not self._is_behind and timestamps.compare(now):
            reader.broker.alive_at = timestamps.time or now
            reader.broker.heartbeat_due = reader.broker.heartbeat = 0
            reader.proofs.pending.clear()
            reader.proofs.is_clock_off = False
            log.warning(
                "the broker's timestamps are %s off meterd's time zone, and are corrected from now "
                "on; remove log_timestamp_format from mosquitto.conf, or add %%z to it",
                format_duration(timestamps.zone_shift),
            )

    def _present_warnings(self) -> list[AccuracyWarning]:
        warnings = self._log.warnings()
        if self._verdict.warning:
            warnings.append(self._verdict.warning)
        if self._log.reader.proofs.is_clock_off:
            warnings.append(CLOCK_OFF)
        return warnings

    def _log_warnings(self) -> None:
        """Logs what the administrator should fix."""
        warnings = self._present_warnings()
        for warning in warnings:
            if warning.fix and warning not in self._advised:
                log.warning("%s", warning)
        self._advised = warnings
        reader, crosscheck = self._log.reader, self._crosscheck
        if not (crosscheck and reader.broker.running) or reader.lifecycle.blind:
            return
        if crosscheck.up:
            crosscheck.compare(reader.clients.sockets)
        elif crosscheck.up is False and self._watch.is_listening is not False:
            self._throttled_log.warn(f"the count is not cross-checked: {crosscheck.failure}")
