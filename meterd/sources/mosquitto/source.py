"""Follows Mosquitto's log file, and decides how much of the quiet after its last line to bill."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

from meterd.base.clock import Clock, format_duration
from meterd.metering.events import Event, Seeing, Tick
from meterd.sources.base import Accuracy, Position, Resume, Source, new_client_id
from meterd.sources.complaints import Complaints
from meterd.sources.mosquitto.advice import UNWATCHED, Flaw
from meterd.sources.mosquitto.life import DIED
from meterd.sources.mosquitto.listeners import is_listening
from meterd.sources.mosquitto.liveness import Sign, Witness
from meterd.sources.mosquitto.logfile import LogFile

if TYPE_CHECKING:
    from meterd.sources.mosquitto.crosscheck import CrossCheck
    from meterd.sources.mosquitto.settings import MosquittoLogSettings

log = logging.getLogger(__name__)

_VERSION = 1
_POLL = 0.9
_POLL_WITHOUT_TIMESTAMPS = 0.25
# Waking is all that an idle sidecar does. Times come from the log, so the count is the same.
_QUIET_AFTER, _POLL_WHEN_QUIET = 10, 1.8
# A line bears the second in which the broker began the work, and reaches the file a little later.
_LAG = 1
# Rotation leaves the log missing or unreadable for a moment, and that is no blindness.
_PATIENCE = 5
_LONGEST_STOP = 2

_NO_PLACE = "meterd does not know where in the log it left off"
_TIMELESS = "meterd was not reading, and the log has no timestamps by which to catch up"


class MosquittoLog(Source):
    def __init__(
        self, settings: "MosquittoLogSettings", clock: Clock, resume: Resume | None
    ) -> None:
        self._settings, self._clock = settings, clock
        self._port, self._connection = Witness(), Witness()
        self._crosscheck: CrossCheck | None = None
        self._complaints = Complaints(log, clock)
        self._flaws: list[Flaw] = []
        self._stop_by: float | None = None
        self._nap: asyncio.Future[None] | None = None
        self._unreadable_since: float | None = None
        self._is_behind = True
        self._port_closed = self._warned_unwatched = False
        self._last_read = clock.monotonic()
        self._reported = resume.at if resume else 0
        if not (resume and self._restore(resume.position)):
            # Kept for good, so that a replay knows our connections even of a run that was killed.
            self._own = new_client_id()
            self._log = LogFile(settings, {self._own})
            self._log.reader.clients.roster.events.append(Seeing(0))
            if resume:
                self._log.reader.life.lose_track(_NO_PLACE)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(not self._flaws, "; ".join(flaw.reason for flaw in self._flaws))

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
        self._stop_by = self._stop_by or self._clock.monotonic() + _LONGEST_STOP
        if self._nap:
            self._nap.cancel()

    async def batches(self) -> AsyncIterator[Sequence[Event]]:
        if self._settings.broker:
            from meterd.sources.mosquitto.crosscheck import CrossCheck

            self._crosscheck = CrossCheck(self._settings.broker, self._own, self._clock)
            self._crosscheck.start()
        try:
            while True:
                is_last = self._stop_by is not None
                async for batch in self._catch_up(lag=0 if is_last else _LAG):
                    yield batch
                if is_last:
                    return
                await self._pause()
        finally:
            self._log.follower.close()
            if self._crosscheck:
                await self._crosscheck.stop()

    async def _pause(self) -> None:
        if self._stop_by is None:
            seconds = _POLL
            if self._log.stamps.unreadable:
                seconds = _POLL_WITHOUT_TIMESTAMPS
            elif self._clock.monotonic() - self._last_read > _QUIET_AFTER:
                seconds = _POLL_WHEN_QUIET
            self._nap = asyncio.ensure_future(self._clock.sleep(seconds))
            try:
                await asyncio.wait([self._nap])
            finally:
                self._nap.cancel()

    async def _catch_up(self, *, lag: int) -> AsyncIterator[Sequence[Event]]:
        """Reads to the end of the log. The last batch ends with a `Tick`."""
        now, file = self._clock.now(), self._log
        evidence, life = file.reader.evidence, file.reader.life
        if self._port_closed and is_listening(evidence.ports):
            life.forget(0, complete=True)  # Its log may be set to keep quiet about the restart.
            self._port_closed = False
        untimed = self._reported if self._is_behind and self._reported else now
        has_read = False
        try:
            while file.read_block(untimed):
                has_read = True
                if file.follower.is_at_end:
                    break
                yield self._batch(evidence.alive_at)
                if self._stop_by is not None and self._clock.monotonic() > self._stop_by:
                    return
                await asyncio.sleep(0)
            if file.follower.is_missing and evidence.configured_at >= evidence.alive_at:
                raise FileNotFoundError  # The broker has let go of the old file.
        except OSError as error:
            yield self._batch(self._go_unread(error, math.floor(now - lag)))
            return
        file.consult_config()
        if has_read:
            self._last_read = self._clock.monotonic()
            self._mind_timestamps(now, untimed)
        self._unreadable_since, self._is_behind = None, False
        file.stamps.read_until = now
        until = self._judge_quiet(now, math.floor(now - lag))
        self._review()
        yield self._batch(until)

    def _batch(self, until: float) -> list[Event]:
        self._log.reader.pass_time(until)
        self._reported = until or self._reported
        return [*self._log.reader.take_events(), Tick(until)]

    def _go_unread(self, error: OSError, until: float) -> float:
        """Returns the time to tick to."""
        life, moment = self._log.reader.life, self._clock.monotonic()
        self._is_behind = True
        if self._unreadable_since is None:
            self._unreadable_since = moment
        if self._reported and life.blind is None and moment - self._unreadable_since < _PATIENCE:
            return 0
        life.lose_sight(0, self._log.explain(error))
        return until

    def _mind_timestamps(self, now: float, untimed: float) -> None:
        stamps, life = self._log.stamps, self._log.reader.life
        if untimed < now and stamps.unreadable:
            life.lose_sight(0, _TIMELESS)
            life.regain_sight(now)
        elif not self._is_behind and stamps.compare(now):
            self._log.reader.evidence.alive_at = stamps.time or now
            log.warning(
                "the broker's timestamps are %s off meterd's time zone, and are corrected from now "
                "on; remove log_timestamp_format from mosquitto.conf, or add %%z to it",
                format_duration(stamps.zone_shift),
            )

    def _judge_quiet(self, now: float, until: float) -> float:
        """Whether the time since the last line may be billed. Returns the time to tick to."""
        evidence, life = self._log.reader.evidence, self._log.reader.life
        sign = self._hear_witnesses(now)
        if sign is Sign.WAIT:
            return evidence.alive_at
        if sign is Sign.DEAD:
            watch = None if self._port_closed else self._crosscheck
            life.lose_sight(evidence.alive_at, watch.failure if watch else DIED)
        elif life.coming and evidence.running and sign is Sign.NONE:
            life.lose_sight(evidence.alive_at, DIED)
        else:
            life.regain_sight(until)
        return until

    def _hear_witnesses(self, now: float) -> Sign:
        evidence, crosscheck = self._log.reader.evidence, self._crosscheck
        if self._port.trusted is None and self._log.config:
            self._port.trusted = True  # Its settings are on this machine, so its ports will be.
        # That a stopped broker is down says nothing, for or against anybody.
        is_running = evidence.running is not False
        listening = is_listening(evidence.ports) if is_running else None
        sign = self._port.hear(listening, now=now, last_line=evidence.alive_at)
        self._port_closed = sign is Sign.DEAD
        if not crosscheck:
            return sign
        if crosscheck.up is None and sign is Sign.NONE and is_running:
            return Sign.WAIT
        # An attempt that failed before the broker's last start says nothing about this broker.
        is_fresh = crosscheck.up or crosscheck.failed_at > evidence.configured_at + 1
        up = crosscheck.up if is_running and is_fresh else None
        return max(sign, self._connection.hear(up, now=now, last_line=evidence.alive_at))

    def _review(self) -> None:
        """Says what the administrator should mend."""
        flaws = self._log.flaws()
        for flaw in flaws:
            if flaw.mend and flaw not in self._flaws:
                log.warning("%s", flaw)
        self._flaws = flaws
        reader, crosscheck = self._log.reader, self._crosscheck
        if not reader.evidence.running or reader.life.blind:
            return
        if crosscheck and crosscheck.up:
            crosscheck.compare(reader.clients.sockets)
        elif crosscheck and crosscheck.up is False and not self._connection.trusted:
            self._complaints.warn(f"the count is not cross-checked: {crosscheck.failure}")
        elif not (crosscheck or self._port.trusted or self._warned_unwatched):
            self._warned_unwatched = True
            log.warning("%s", UNWATCHED)
