"""The metering loop: source -> meter -> signed lines -> pending file.

Each batch of events goes to the meter, and each slot that the meter closes is signed. New lines are
committed together with their coverage record and a checkpoint, so that after a crash no line is
lost and no second is billed twice. If the disk refuses the write, the lines are held in memory and
metering goes on.

At the start, a source that can replay its events continues from the position in the checkpoint.
With any other source, the time for which meterd was not running is blind, and is not billed. Time
that the clock skips when it jumps forward is not billed either.
"""

import asyncio
import hashlib
import logging
import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from meterd.auditlog.pending import Pending
from meterd.auditlog.recorder import Author, Recorder
from meterd.auditlog.site_name import keep_site_name, new_site_name
from meterd.base.clock import format_duration, iso
from meterd.errors import StorageError
from meterd.formats.line import sign_line
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Cleared, Tick
from meterd.metering.meter import BlindInterval, Meter, Slot
from meterd.sidecar.checkpoint import Checkpoint, boot_id
from meterd.sidecar.site import Site
from meterd.sources.base import Accuracy, Resume
from meterd.trail.api import Trail
from meterd.trail.events import Context, Kind, Point

log = logging.getLogger(__name__)

# What a source cannot replay is lost in a crash, so it is saved often.
_SAVE_SECONDS = 5
_SAVE_SECONDS_IF_REPLAYABLE = 60
_MIN_CLOCK_STEP_SECONDS = 1
_MAX_BLIND_INTERVALS = 100


class Metering:
    """The metering loop of one instance.

    `site` may be replaced at any time, to sign with another key or MAC address.
    """

    def __init__(
        self, site: Site, trail: Trail, on_clock_step: Callable[[], None] = lambda: None
    ) -> None:
        self.site = site
        self.instance = secrets.token_hex(8)
        self.counter = 0
        self.storage_error: str | None = None
        self.blind_intervals: deque[BlindInterval] = deque(maxlen=_MAX_BLIND_INTERVALS)
        self._trail = trail
        self._on_clock_step = on_clock_step
        self._clock = clock = site.clock
        self._pending = Pending(site.folder)
        self._recorder = Recorder(self.instance)
        self.stored_name: str | None = None
        self._boot = boot_id()
        self._last_now = clock.now()
        self._offset = self._last_now - clock.monotonic()
        self._logged_accuracy: Accuracy | None = None
        self._logged_blind_reason: str | None = None
        self._last_save = float("-inf")
        self.last_iteration = clock.monotonic()

        checkpoint, self.unwritten = self._pending.read_checkpoint(Checkpoint.build)
        self.meter, resume = self._resume(checkpoint)
        self.source = site.settings.source.open(clock, resume)
        self.source.slot_seconds = site.settings.slot
        self.source.on_unauthenticated = lambda address: trail.record(
            Kind.NOT_AUTHENTICATED, Point.EXCEPTION, Context(request_ip=address)
        )
        self._replayable = resume is not None

    async def run(self) -> None:
        """Until the source is stopped. Raises StorageError if the last lines can't be written."""
        async for batch in self.source.batches():
            accuracy = self.source.accuracy
            self.meter.approximate = None if accuracy.exact else accuracy.cause
            self.meter.apply(batch, now=self._read_clock())
            self._log_changes()
            signed = self._sign_slots()
            self.last_iteration = self._clock.monotonic()
            relaxed = self._replayable and not self.storage_error
            period = _SAVE_SECONDS_IF_REPLAYABLE if relaxed else _SAVE_SECONDS
            if signed or self.last_iteration - self._last_save >= period:
                await self._save()
        self.meter.flush()
        self._sign_slots()
        await self._save(final=True)
        if self.storage_error:
            self._raise_for_unwritten_lines()
        # Once more, without the lines, so that the next start has nothing to recover.
        await self._save()

    def _resume(self, checkpoint: Checkpoint | None) -> tuple[Meter, Resume | None]:
        settings, now = self.site.settings, self._last_now
        if checkpoint is None:
            return Meter(slot_seconds=settings.slot, start=now), None
        meter = Meter.restore(checkpoint.meter, slot_seconds=settings.slot)
        self.blind_intervals.extend(checkpoint.blind_intervals)
        if checkpoint.position is None or checkpoint.source_type != settings.source_type:
            stopped = meter.position
            blind = Blind(stopped, "meterd was not running", Cause.METER_STOPPED)
            meter.apply([blind, Cleared(stopped), Tick(now)], now=now)
            return meter, None
        step = self._offset - checkpoint.clock_offset
        if self._boot and checkpoint.boot == self._boot and step > _MIN_CLOCK_STEP_SECONDS:
            # When it jumped is unknown. Leaving out as much time at least invents none.
            meter.skip(checkpoint.written, checkpoint.written + step)
        return meter, Resume(meter.position, checkpoint.position)

    def _read_clock(self) -> float:
        """A step or a suspend shows as a change in the distance between the two clocks."""
        now = self._clock.now()
        offset = now - self._clock.monotonic()
        step = offset - self._offset
        if abs(step) > _MIN_CLOCK_STEP_SECONDS:
            log.warning(
                "the clock jumped %s by %s",
                "forward" if step > 0 else "back",
                format_duration(step),
            )
            if step > 0:
                self.meter.skip(self._last_now, self._last_now + step)
            self._on_clock_step()
        self._last_now, self._offset = now, offset
        return now

    def _log_changes(self) -> None:
        if (accuracy := self.source.accuracy) != self._logged_accuracy:
            self._logged_accuracy = accuracy
            log.log(
                logging.INFO if accuracy.exact else logging.WARNING, "the count is %s", accuracy
            )
        for interval in self.meter.take_blind_intervals():
            if interval.end - interval.start >= 1:
                self.blind_intervals.append(interval)
                log.warning("blind, and not billed: %s", describe_interval(interval))
        blind = self.meter.blind
        if blind is None:
            self._logged_blind_reason = None
        elif blind.reason != self._logged_blind_reason and blind.end - blind.start >= 1:
            self._logged_blind_reason = blind.reason
            log.warning("blind since %s: %s", iso(blind.start), blind.reason)

    def _sign_slots(self) -> bool:
        """Returns whether a slot has ended, be it blind or seen."""
        site, observations = self.site, self.meter.take_observations()
        settings = site.settings
        for observation in observations:
            if observation.slot:
                self.unwritten.append(self._sign(observation.slot))
            author = Author(
                site.keys.signing, site.contract, site.mac, settings.source_type, settings.site_name
            )
            self._recorder.add(observation, self.counter if observation.slot else None, author)
        return bool(observations)

    def _sign(self, slot: Slot) -> str:
        site = self.site
        self.counter += 1
        with self._trail.action(
            Kind.SLOT_WRITE,
            Context(tenant_identification=site.contract),
            slot=iso(slot.start),
            average=slot.average,
        ) as outputs:
            text = sign_line(
                site.keys.signing,
                contract=site.contract,
                mac=site.mac,
                instance=self.instance,
                stamp=slot.start,
                average=slot.average,
                counter=self.counter,
            ).text
            digest = hashlib.sha256(text.encode()).hexdigest()
            outputs.update(instance=self.instance, counter=self.counter, sha256=digest)
        log.debug("slot %s: %s sessions", iso(slot.start), slot.average)
        return text

    async def _save(self, *, final: bool = False) -> None:
        position, state = self.source.position(), self.meter.state()
        self._replayable = position is not None
        checkpoint = Checkpoint(
            meter=state if self._replayable else replace(state, active=[], prestarted=[]),
            source_type=self.site.settings.source_type,
            position=position,
            blind_intervals=list(self.blind_intervals),
            boot=self._boot,
            clock_offset=self._offset,
            written=self._last_now,
        )
        self._last_save = self._clock.monotonic()
        try:
            await asyncio.to_thread(self._commit, checkpoint, final)
        except StorageError as error:
            if str(error) != self.storage_error:
                log.error(
                    "%s; metering goes on, and lines are held until they can be written", error
                )
                self._trail.record(Kind.TECHNICAL_ERROR, Point.EXCEPTION, error=error)
            self.storage_error = str(error)
        else:
            if self.storage_error:
                log.warning("writing works again; caught up on %d lines", len(self.unwritten))
            self.storage_error, self.unwritten = None, []

    def _commit(self, checkpoint: Checkpoint, final: bool) -> None:
        self.stored_name = self.stored_name or keep_site_name(self.site.folder)
        plan = partial(self._recorder.plan, site=self.stored_name, final=final)
        self._pending.commit(checkpoint.dump(), self.unwritten, plan)
        self._recorder.written()

    def _raise_for_unwritten_lines(self) -> None:
        if self._replayable:
            fix = "the next start works them out again from the broker's log"
        else:
            folder, name = self.site.folder, self.stored_name or new_site_name()
            fix = (
                f"add the lines logged above to {folder.pending}, "
                f"and the coverage records to {folder.pending_records}"
            )
            for text in self._recorder.plan(None, site=name, final=True).closed:
                log.error("coverage record not stored: %s", text)
            for text in self.unwritten:
                log.error("not written: %s", text)
        raise StorageError(f"{self.storage_error}; {len(self.unwritten)} lines are held: {fix}")


def describe_interval(interval: BlindInterval) -> str:
    length = format_duration(interval.end - interval.start)
    return f"{iso(interval.start)} for {length}: {interval.reason}"
