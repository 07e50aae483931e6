"""Time that may be billed wrongly is never called exact. Slots of a minute, on a fake clock."""

import shutil
import time

import pytest

from meterd.metering.causes import Cause
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import ALL, FakeListener, Rig, Wording, as_log
from tests.support.wrappers import SYSLOGS, docker, wrapped

RELOAD = ["Reloading config."]


@pytest.fixture
def broker():
    return Wording()


@pytest.fixture
def listener(monkeypatch, broker):
    return FakeListener(monkeypatch, broker)


@pytest.fixture
async def rig(tmp_path, clock, broker, listener):
    """At second 100, with one session that counts and one that is idle."""
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    rig.write(broker.start(), broker.join("a"), broker.connect("idle"))
    await rig.run_to(100)
    assert rig.doubts == {}
    yield rig
    if rig.source:
        await rig.kill()


def write_at(rig, second, *steps, **options):
    rig.clock.advance(MARCH_5 + second - rig.clock.now())
    rig.write(*steps, **options)


async def test_a_replay_keeps_the_doubt_of_a_run_that_has_ended(rig, broker):
    await rig.kill()
    plain = Wording(types=())
    write_at(rig, 120, broker.stop(), plain.start(), plain.connect("idle"))
    write_at(rig, 180, plain.stop(), broker.start())
    await rig.run_to(400)
    assert (rig.doubts[120], 240 in rig.doubts) == (Cause.PRESTARTED_COUNTED, False)


async def test_a_replay_keeps_the_doubt_of_the_time_after_a_gap(rig, broker):
    await rig.kill()
    with rig.log.open("ab") as file:
        file.write(as_log(broker.leave("idle"), MARCH_5 + 100)[:20])
    write_at(rig, 120, broker.bare(1))
    for second in (170, 220, 270):
        write_at(rig, second, broker.ping("a"))
    await rig.run_to(500)
    assert (rig.doubts[120], 360 in rig.doubts) == (Cause.OLDER_SESSIONS, False)


async def test_a_replayed_silence_that_no_keepalive_allows_is_approximate(rig, broker):
    """As when the clock was put forward after the machine's start, and before meterd's."""
    await rig.kill()
    write_at(rig, 3600, broker.ping("a"))
    await rig.run_to(3800)
    assert (rig.averages[1800], rig.doubts[1800]) == (1, Cause.LOSS_UNDETECTABLE)
    assert 3720 not in rig.doubts


async def test_a_replay_through_a_clock_that_was_set_back_and_forth_is_approximate(rig, broker):
    await rig.kill()
    write_at(rig, 110, broker.ping("a"))
    write_at(rig, 170, broker.leave("a"), broker.leave("idle"), stamp=lambda now: int(now) - 999)
    write_at(rig, 180, broker.bare(1))
    await rig.run_to(400)
    assert (rig.doubts[120], 240 in rig.doubts) == (Cause.LOSS_UNDETECTABLE, False)


@pytest.mark.parametrize("step", [-200, -20, 20, 200])
async def test_the_count_is_approximate_while_the_brokers_clock_is_not_ours(rig, listener, step):
    listener.stamp = lambda now: int(now) + step
    await rig.run_to(600)
    assert (rig.doubts[240], "clock" in rig.source.accuracy.reason) == (
        Cause.LOSS_UNDETECTABLE,
        True,
    )
    listener.stamp = int
    await rig.run_to(1000)
    assert (rig.averages[900], 900 in rig.doubts) == (1, False)


async def test_another_time_zone_is_no_wrong_clock(tmp_path, clock, broker, listener):
    listener.stamp = lambda now: time.strftime("%FT%T", time.localtime(now - 5 * 3600))
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    rig.write(broker.start(), broker.join("a"), stamp=listener.stamp)
    await rig.run_to(160)
    assert (rig.averages, rig.doubts) == ({0: 1, 60: 1}, {})
    await rig.kill()


async def test_idle_clients_that_were_counted_keep_it_approximate_after_a_reload(rig, broker):
    broker.types = ()
    rig.write(broker.stop(), broker.start(), broker.connect("idle"))
    await rig.run_to(130)
    broker.types = ALL
    rig.write(RELOAD, broker.ping("idle"))
    await rig.run_to(280)
    assert (rig.averages[180], rig.doubts[180]) == (1, Cause.OLDER_SESSIONS)
    rig.write(broker.stop(), broker.start(), broker.connect("idle"))
    await rig.run_to(400)
    assert (rig.averages[300], 300 in rig.doubts) == (0, False)


@pytest.mark.parametrize(("has_config", "noticed_by"), [(True, 120), (False, 180)])
async def test_a_reload_that_ends_the_debug_lines_is_noticed_without_a_connect(
    rig, broker, has_config, noticed_by
):
    conf = rig.log.with_name("mosquitto.conf")
    starting, running = broker.start()
    named = [f"Config loaded from {conf}."] * has_config
    conf.write_text(f"log_dest file {rig.log}\nlog_type all\n")
    rig.write(broker.stop(), [starting, *named, running], broker.connect("idle"))
    await rig.run_to(110)
    conf.write_text(f"log_dest file {rig.log}\n")
    rig.write(RELOAD)
    await rig.run_to(300)
    assert rig.doubts[noticed_by] is Cause.PRESTARTED_COUNTED


async def test_a_ping_by_a_client_that_never_connected_shows_that_lines_were_lost(rig, broker):
    rig.write(broker.ping("stranger"), broker.publish("stranger"))
    await rig.run_to(220)
    assert (rig.averages[120], rig.doubts[120]) == (2, Cause.LOSS_UNDETECTABLE)


@pytest.mark.parametrize("wrap", [docker, SYSLOGS["rsyslog"]])
async def test_sessions_that_were_read_without_unwrapping_are_not_believed(
    tmp_path, clock, broker, monkeypatch, wrap
):
    """As version 0.1 read them."""
    rig = Rig(tmp_path / "mosquitto.log", clock=clock, slot=60)
    first = wrapped(wrap, as_log(broker.start() + broker.join("a") + broker.join("b")), MARCH_5)
    rig.log.write_bytes(first)
    with monkeypatch.context() as patch:
        patch.setattr("meterd.sources.mosquitto.wrappers._looks_wrapped", lambda _: False)
        await rig.shows(2)
        await rig.kill()
    then = as_log(broker.leave("a") + broker.publish("b"))
    rig.log.write_bytes(first + wrapped(wrap, then, MARCH_5))
    await rig.run_to(125)
    assert rig.averages[60] == 1
    await rig.kill()


@pytest.mark.parametrize("watching", [True, False])
@pytest.mark.parametrize("is_copied", [True, False])
async def test_rotation_by_copying_may_lose_a_line_and_renaming_cannot(
    rig, broker, watching, is_copied
):
    if not watching:
        await rig.kill()
    (shutil.copy if is_copied else shutil.move)(rig.log, f"{rig.log}.1")
    rig.log.write_bytes(b"")
    rig.write(broker.join("b"))
    await rig.run_to(220)
    assert (rig.averages[120], 120 in rig.doubts) == (2, is_copied)
    assert ("copytruncate" in rig.source.accuracy.reason) == is_copied
