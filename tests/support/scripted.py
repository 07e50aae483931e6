"""A site whose broker is a script and whose clock is wound by hand. The rest is real."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

from meterd.auditlog.folder import Folder
from meterd.errors import UploadError
from meterd.metering.events import Seeing, Tick
from meterd.sidecar.jobs import Jobs
from meterd.sidecar.metering import Metering
from meterd.sidecar.site import Site
from meterd.sources.base import Accuracy, Source
from meterd.trail.api import Trail


@dataclass(frozen=True)
class Script:
    """Stands for a source's settings. Each batch moves the clock on by `step`, up to `until`.

    `cues` maps a time to a function that is called when the clock reaches it.
    """

    events: tuple
    until: float
    step: float = 600
    replayable: bool = True
    cues: tuple = ()
    between: Callable = lambda: asyncio.sleep(0)

    def open(self, clock, resume):
        return _Playing(self, clock, resume)


class _Playing(Source):
    accuracy = Accuracy(exact=True)

    def __init__(self, script, clock, resume):
        self._script, self._clock = script, clock
        self._next = resume.position["next"] if resume else 0
        self._opening = [] if resume else [Seeing(clock.now())]
        self._stopped = False

    def stop(self):
        self._stopped = True

    def position(self):
        return {"next": self._next} if self._script.replayable else None

    async def batches(self):
        script, clock, cues = self._script, self._clock, dict(self._script.cues)
        while True:
            due = [event for event in script.events[self._next :] if event.at <= clock.now()]
            self._next += len(due)
            opening, self._opening = self._opening, []
            yield [*due, *opening, Tick(clock.now())]
            await script.between()
            if self._stopped or clock.now() >= script.until:
                return
            clock.advance(min(script.step, script.until - clock.now()))
            cues.pop(clock.now(), lambda: None)()


class _NoNetwork:
    """The transport of a site that was given none, so that it can never use the real one."""

    async def post(self, url, headers, body):
        raise UploadError("this test has no network")


async def _at_once(function, /, *args, **options):
    """Stands for `asyncio.to_thread`. Without threads, a schedule plays out the same every time."""
    result = function(*args, **options)
    await asyncio.sleep(0)
    return result


def scripted_site(licensee, clock, receiver=None, disk=None):
    """`licensee`'s configuration, with another clock, receiver and disk."""
    site = Site.load(licensee.conf, clock)
    site = replace(site, folder=Folder(site.folder.path, disk))
    if receiver:
        upload = replace(site.settings.upload, url="http://receiver.test/")
        settings = replace(site.settings, upload=upload)
        site = replace(site, settings=settings, receiver_keys=receiver.keys)
    return site


async def live(site, script, wire=None, *, in_step=False):
    """One life of the daemon, from its start to a clean stop. Returns its `Metering`.

    With `in_step`, jobs take no time. Otherwise slots are written in the middle of them.
    """
    with threads_off():
        return await _live(site, script, wire, in_step)


@contextlib.contextmanager
def threads_off():
    to_thread, asyncio.to_thread = asyncio.to_thread, _at_once
    try:
        yield
    finally:
        asyncio.to_thread = to_thread


async def _live(site, script, wire, in_step):
    jobs = Jobs(site, Trail(), wire or _NoNetwork())
    if in_step:
        script = replace(script, between=jobs.run_due)
    metering = Metering(replace(site, settings=replace(site.settings, source=script)), Trail())
    jobs.prepare()
    running = asyncio.create_task(metering.run())
    try:
        while not (in_step or running.done()):
            await jobs.run_due()
            await asyncio.sleep(0)
        await running
    finally:
        running.cancel()
        await asyncio.wait([running])
        running.cancelled() or running.exception()
    return metering
