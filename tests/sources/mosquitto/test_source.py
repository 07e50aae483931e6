"""Slots of ten seconds, on a fake clock."""

import gzip
import time

import pytest

from meterd.errors import ConfigError
from meterd.metering.causes import Cause
from meterd.sources.base import Resume
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import Rig, Wording
from tests.support.sources import source_settings


@pytest.fixture
def broker():
    return Wording()


@pytest.fixture
async def rig(tmp_path, clock):
    """Its log is believed without probes."""
    rig = Rig(tmp_path / "mosquitto.log", clock=clock)
    yield rig
    if rig.source:
        await rig.kill()


def skip_to(rig, second):
    rig.clock.advance(MARCH_5 + second - rig.clock.now())


def iso(now):
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.localtime(now))


@pytest.mark.parametrize("stamp", [int, iso])
@pytest.mark.parametrize("watching", [True, False])
async def test_the_same_log_gives_the_same_averages_live_and_replayed(rig, broker, watching, stamp):
    rig.write(broker.start(), stamp=stamp)
    await rig.run_to(1)
    if not watching:
        await rig.kill()
    for second, step in [
        (2.9, broker.join("a")),
        (14.1, broker.connect("b")),
        (15.99, broker.publish("b")),
        (27.5, broker.leave("a")),
        (33, broker.stop()),
    ]:
        await rig.run_to(second) if watching else skip_to(rig, second)
        rig.write(step, stamp=stamp)
    await rig.run_to(53)
    assert rig.averages == {0: 0.8, 10: 1.5, 20: 1.7, 30: 0.3, 40: 0}
    assert rig.intervals == []


async def test_a_first_start_learns_from_rotated_logs_and_bills_nothing_earlier(rig, broker):
    rig.write(broker.start(), broker.join("old"), broker.join("gone"), stamp=lambda now: now - 9999)
    rig.log.with_suffix(".log.1.gz").write_bytes(gzip.compress(rig.log.read_bytes()))
    rig.log.unlink()
    rig.write(broker.leave("gone"), broker.connect("idle"), stamp=lambda now: now - 50)
    await rig.run_to(13)
    assert (rig.averages, rig.counts) == ({0: 1}, (1, 1))
    assert rig.source.accuracy.cause is Cause.NOT_PROBED


async def test_a_stop_bills_up_to_its_second_and_the_next_start_the_rest(rig, broker):
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(4.5)
    await rig.stop()
    assert rig.averages == {0: 0.4}
    skip_to(rig, 4 * 3600 + 2)
    await rig.step()
    assert rig.averages == dict.fromkeys(range(0, 4 * 3600, 10), 1)


async def test_a_crash_while_we_were_away_is_blind_from_its_last_line(rig, broker):
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(2)
    await rig.kill()
    skip_to(rig, 15)
    rig.write(broker.ping("a"))
    skip_to(rig, 44)
    rig.write(broker.start(), broker.join("b"), broker.join("c"))
    await rig.run_to(53)
    assert rig.averages == {0: 1, 10: 0.5, 40: 1.2}
    assert rig.blind_times == [(15, 44)]


async def test_where_the_log_no_longer_reaches_back_nothing_is_guessed(rig, broker):
    rig.write(broker.start(), broker.join("left unseen"), broker.join("stayed"))
    await rig.run_to(12)
    await rig.stop()
    rig.log.unlink()
    skip_to(rig, 45)
    rig.write(broker.deliver("stayed"))
    await rig.run_to(63)
    assert rig.averages == {0: 2, 10: 0.4, 40: 0.5, 50: 1}
    assert rig.blind_times == [(12, 45)]
    assert "has had a gap" in rig.source.accuracy.reason
    rig.write(broker.stop(), broker.start())
    await rig.step()
    assert rig.source.accuracy.cause is Cause.NOT_PROBED


async def test_a_log_that_does_not_exist_yet_is_blind_until_it_does(rig, broker):
    await rig.run_to(25)
    assert f'set "log_dest file {rig.log}"' in rig.meter.blind.reason
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(43)
    assert rig.averages == {20: 0.5, 30: 1}


async def test_a_moment_without_a_log_loses_nothing_but_a_long_one_is_blind(rig, broker):
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(5)
    for back_at, blind in [(8, False), (30, True)]:
        rig.write(["Reloading config."])
        await rig.step()
        rig.log.unlink()
        await rig.run_to(back_at)
        assert bool(rig.meter.blind) == blind
        rig.write(broker.ping("a"))
        await rig.run_to(back_at + 5)
    assert rig.averages[0] == 1
    assert rig.counts == (1, 0)


async def test_a_log_that_may_not_be_opened_again_is_a_problem_before_it_is_blind(
    rig, broker, monkeypatch
):
    def refuse(*_, **__):
        raise PermissionError

    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(2)
    monkeypatch.setattr(type(rig.log), "open", refuse)  # No mode keeps root out.
    await rig.run_to(20)
    assert (rig.counts, "may not be read" in rig.source.problems[0]) == ((1, 0), True)


async def test_a_folder_in_place_of_the_log_is_blind(rig):
    rig.log.mkdir()
    await rig.run_to(3)
    assert "not a regular file; correct source.path" in rig.meter.blind.reason


async def test_without_timestamps_it_meters_live_and_is_blind_for_its_absence(rig, broker, caplog):
    def unstamped(_):
        return None

    rig.write(broker.start(), broker.join("a"), stamp=unstamped)
    await rig.run_to(15)
    rig.write(broker.join("b"), stamp=unstamped)
    await rig.run_to(20)
    await rig.stop()
    skip_to(rig, 40)
    rig.write(broker.leave("a"), stamp=unstamped)
    await rig.run_to(53)
    assert rig.averages == pytest.approx({0: 1, 10: 1.5, 40: 1}, abs=0.1)
    assert rig.blind_times == [(20, 40)]
    assert not rig.source.accuracy.exact
    assert '"log_timestamp true"' in caplog.text


async def test_a_broker_in_another_time_zone_is_replayed_at_the_right_times(rig, broker, caplog):
    def abroad(now):
        return iso(now - 5 * 3600)

    rig.write(broker.start(), stamp=abroad)
    await rig.run_to(3)
    rig.write(broker.ping("x"), stamp=abroad)
    await rig.run_to(6)
    await rig.kill()
    skip_to(rig, 24)
    rig.write(broker.join("a"), stamp=abroad)
    skip_to(rig, 33)
    await rig.step()
    assert rig.averages == {0: 0, 10: 0, 20: 0.6}
    assert "5h off" in caplog.text


async def test_default_log_types_get_one_warning_with_the_line_to_add(rig, caplog):
    broker = Wording(types=())
    rig.write(broker.start(), broker.connect("a"))
    await rig.run_to(23)
    assert rig.averages == {0: 0, 10: 1}
    assert "hides requests" in rig.source.accuracy.reason
    assert caplog.text.count('add the line "log_type all"') == 1


async def test_a_position_of_another_kind_makes_a_first_start(rig, broker):
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(5)
    await rig.kill()
    rig.write(broker.leave("a"), broker.join("b"), broker.join("c"))
    rig.resume = Resume(rig.resume.at, {"mosquitto_log": 1, "own": "x"})
    await rig.run_to(23)
    assert (rig.averages[10], rig.counts) == (2, (2, 0))


async def test_a_long_replay_comes_in_pieces_and_can_be_resumed_after_each(rig, broker):
    rig.write(broker.start())
    await rig.step()
    for second in range(20):
        skip_to(rig, second)
        rig.write(*(broker.join(f"{second}-{number}") for number in range(200)))
    skip_to(rig, 25)
    for pieces in range(1, 100):
        await rig.kill()
        await rig.step()
        if 10 in rig.averages:
            assert pieces > 4
            break
    assert rig.averages == {0: 200 * 5.5, 10: 200 * 15.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "path is not set; name the broker's log file"),
        ("pth: x", 'did you mean "path"'),
        ("path: x\ntimestamp_format: '%H:%M'", "expected strftime codes for the date and the sec"),
        ("path: x\nbroker: localhost", "broker is not a usable URL"),
        ("path: x\nprobe: localhost", "expected HOST:PORT, such as 127.0.0.1:1883, or off"),
        ("path: x\nprobe: mqtt://localhost:1883", "expected HOST:PORT"),
        ("path: x\nprobe: 0", "expected HOST:PORT"),
        ("path: x\ngrace: soon", "expected a length of time"),
    ],
)
def test_bad_settings_name_the_fix(text, message):
    with pytest.raises(ConfigError, match=message):
        source_settings(f"type: mosquitto-log\n{text}")
