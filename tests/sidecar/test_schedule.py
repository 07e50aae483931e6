"""Days in the life of the daemon, on a clock that the test winds."""

import logging
from collections import Counter
from datetime import timedelta
from decimal import Decimal
from itertools import pairwise

import pytest

from meterd.formats.envelope import Call
from meterd.formats.line import parse_line
from meterd.metering.events import Connected
from meterd.sidecar.jobs import Jobs
from meterd.sidecar.status import read_status
from meterd.trail.api import Trail
from tests.support.clock import MARCH_5
from tests.support.disk import Died, ForgetfulDisk
from tests.support.exchange import licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.scripted import Script, live

HOUR, DAY = 3600, 86400
ONE_SESSION = (Connected(0, "a", active=True),)


@pytest.fixture
def daemon(licensee):
    """Runs the daemon up to a time, and returns all of its lines so far."""
    disk = ForgetfulDisk()

    async def run(until=None, **options):
        site = licensee.site(disk)
        if until is not None:
            script = Script(ONE_SESSION, MARCH_5 + until, **options)
            await live(site, script, licensee.wire, in_step=True)
        files = (site.folder.history, site.folder.pending)
        return [parse_line(text) for path in files for text in site.folder.lines(path)]

    run.disk = disk
    return run


def upload_times(licensee):
    return [r.time - MARCH_5 for r in licensee.wire.requests if r.call is Call.UPLOAD]


def billed(lines):
    total = Counter()
    for line in lines:
        total[line.stamp - MARCH_5] += line.average
    return dict(total)


async def test_eight_days_give_1152_lines_and_one_upload(daemon, licensee, receiver):
    lines = await daemon(8 * DAY)
    assert [line.counter for line in lines] == list(range(1, 1153))
    assert billed(lines) == dict.fromkeys(range(0, 8 * DAY, 600), 1)
    assert upload_times(licensee) == [7 * DAY]
    assert licensee.wire.calls == [Call.HOLDINGS, Call.UPLOAD, Call.HOLDINGS]
    assert receiver.stored() == [line.text for line in lines[: len(receiver.stored())]]
    assert len(receiver.stored()) >= 1007


@pytest.fixture
def hourly(licensee):
    licensee.configure(slot="1h")


@pytest.mark.usefixtures("hourly")
async def test_the_seven_days_survive_restarts(daemon, licensee):
    for day in range(2, 17, 2):
        lines = await daemon(day * DAY, step=HOUR)
    assert upload_times(licensee)[0] == 7 * DAY
    assert [moment // DAY for moment in upload_times(licensee)] == [7, 14]
    assert len({line.instance for line in lines}) == 8


@pytest.mark.usefixtures("hourly")
async def test_an_overdue_upload_goes_at_once(daemon, licensee, clock):
    await daemon(DAY, step=HOUR)
    clock.advance(9 * DAY)
    await daemon(10 * DAY + 60, step=60)
    assert upload_times(licensee)[0] == 10 * DAY


async def test_failures_are_retried_ever_later_and_logged_with_their_cause(
    daemon, licensee, caplog
):
    licensee.configure(upload={"every": "1h"})
    licensee.wire.faults = dict.fromkeys(range(6), "request lost")
    lines = await daemon(3 * HOUR, step=10)
    times = [request.time for request in licensee.wire.requests]
    waits = [later - earlier for earlier, later in pairwise(times[:7])]
    for failures, wait in enumerate(waits):
        assert 30 * 2**failures <= wait <= 60 * 2**failures + 30
    warnings = [text for _, level, text in caplog.record_tuples if level == logging.WARNING]
    assert len(warnings) == 6
    assert all("upload failed: the connection was refused; next try in" in w for w in warnings)
    assert billed(lines) == dict.fromkeys(range(0, 3 * HOUR, 600), 1)


async def test_retry_after_is_obeyed(daemon, licensee):
    licensee.configure(upload={"every": "1h"})
    licensee.wire.faults = {0: "429"}
    await daemon(HOUR + 600, step=10)
    first, second = (request.time for request in licensee.wire.requests[:2])
    assert 120 <= second - first <= 180


@pytest.mark.usefixtures("hourly")
@pytest.mark.parametrize(
    "edition", [{"audit": "<automatic_upload>N</automatic_upload>"}, {"contract": "DEMO"}]
)
async def test_a_demo_and_automatic_upload_n_meter_and_never_connect(daemon, licensee, edition):
    licensee.edition(**edition)
    assert len(await daemon(15 * DAY, step=DAY)) == 15 * 24
    assert licensee.wire.requests == []


async def test_a_clock_stepped_forward_invents_no_slot(daemon, clock, caplog):
    cues = ((MARCH_5 + 900, lambda: clock.step(HOUR)),)
    slots = billed(await daemon(HOUR + 1800, step=60, cues=cues))
    assert set(slots) == {0, 600, HOUR + 600, HOUR + 1200}
    assert sum(slots.values()) * 600 == 1800
    assert "the clock jumped forward by 1h" in caplog.text


@pytest.mark.parametrize("back", [30, 1500, 2 * HOUR, 400 * DAY])
async def test_a_clock_stepped_back_bills_no_slot_twice(daemon, clock, back):
    cues = [(MARCH_5 + 3 * HOUR, lambda: clock.step(-back))]
    if back > DAY:
        cues.append((MARCH_5 + 4 * HOUR - back, lambda: clock.step(back)))
    lines = await daemon(5 * HOUR, step=30, cues=tuple(cues))
    assert len({line.stamp for line in lines}) == len(lines)
    assert max(line.average for line in lines) == 1
    assert sum(line.average for line in lines) * 600 <= clock.monotonic()
    assert billed(lines)[5 * HOUR - 600] == 1


async def test_uploads_do_not_stall_after_a_clock_that_was_years_ahead(daemon, licensee, clock):
    licensee.configure(upload={"every": "1h"})
    clock.step(3650 * DAY)
    await daemon(3650 * DAY + 2 * HOUR)
    clock.step(-3650 * DAY)
    lines = await daemon(5 * HOUR)
    assert len([moment for moment in upload_times(licensee) if moment < DAY]) >= 2
    assert billed(lines)[5 * HOUR - 600] == 1


@pytest.mark.parametrize("after", [7, 299, 601, 611])
async def test_a_source_that_cannot_replay_loses_ten_seconds_at_most(daemon, clock, after):
    cues = ((MARCH_5 + after, lambda: daemon.disk.die("cut")),)
    with pytest.raises(Died):
        await daemon(DAY, step=1, replayable=False, cues=cues)
    daemon.disk.restart()
    clock.advance(HOUR)
    seconds = sum(line.average for line in await daemon(after + HOUR, replayable=False)) * 600
    rounding = Decimal(3)
    assert after - 10 - rounding <= seconds <= after + rounding


async def test_status_says_when_the_next_upload_is_due(daemon, licensee):
    await daemon(HOUR)
    status = read_status(licensee.site(daemon.disk), None)
    assert (status.pending, status.next_upload) == (6, MARCH_5 + 7 * DAY)


async def test_the_scheduler_lists_no_missed_runs_after_the_clock_leaps_from_1970(licensee):
    jobs = Jobs(licensee.site(ForgetfulDisk()), Trail(), licensee.wire)
    jobs.start()
    (job,) = jobs._scheduler.get_jobs()
    # Listing the runs since then is what the scheduler does when it wakes after a leap.
    day_later = job.next_run_time + timedelta(days=1)
    assert len(job._get_run_times(day_later)) == 1
    assert len(job._get_run_times(day_later + timedelta(days=57 * 365))) == 1
    await jobs.stop()


async def test_a_fault_of_our_own_in_an_upload_shows_in_status(daemon, licensee, monkeypatch):
    licensee.configure(upload={"every": "1h"})
    monkeypatch.setattr(licensee.wire, "post", lambda *_: 1 / 0)
    await daemon(HOUR + 600)
    assert "ZeroDivisionError" in read_status(licensee.site(daemon.disk), None).last_error
