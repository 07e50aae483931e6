"""Time is billed only as far as it is proved. Slots of a minute, on a fake clock."""

import pytest

from meterd.metering.causes import Cause
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import VERSIONS, FakeListener, Rig, Wording, as_log


@pytest.fixture(params=VERSIONS)
def broker(request):
    return Wording(request.param)


@pytest.fixture
def listener(monkeypatch, broker):
    return FakeListener(monkeypatch, broker)


@pytest.fixture
async def rig(tmp_path, clock, broker, listener):
    """At second 100, with four sessions that count and one that is idle."""
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    rig.write(broker.start(), *map(broker.join, "abcd"), broker.connect("idle"))
    await rig.run_to(100)
    yield rig
    if rig.source:
        await rig.kill()


def skip_to(rig, second):
    rig.clock.advance(MARCH_5 + second - rig.clock.now())


def proved(rig):
    return round(rig.meter.position - MARCH_5)


async def test_a_quiet_log_is_probed_twice_a_minute_and_billed_up_to_the_last_probe(rig, listener):
    await rig.run_to(3610)
    assert 112 <= len(listener.times) <= 121
    assert proved(rig) == int(listener.times[-1])
    assert set(rig.averages.values()) == {4}
    assert (rig.source.accuracy.exact, rig.source.problems, rig.intervals) == (True, [], [])


async def test_a_log_with_connections_is_not_probed_but_one_with_only_traffic_is(
    rig, listener, broker
):
    before = len(listener.times)
    for second in range(100, 400, 20):
        await rig.run_to(second)
        rig.write(broker.connect("busy"))
    assert len(listener.times) == before
    for second in range(400, 500, 5):
        await rig.run_to(second)
        rig.write(broker.publish("a"))
    assert len(listener.times) == before + 3


@pytest.mark.parametrize("is_mapped", [False, True])
async def test_a_freeze_is_blind_and_those_who_stayed_count_again_at_once(
    tmp_path, clock, listener, broker, is_mapped
):
    listener.is_mapped = is_mapped
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    rig.write(broker.start(), *map(broker.join, "abcd"))
    await rig.run_to(100)
    last, listener.mode = proved(rig), "frozen"
    listener.write(broker.leave("a") + broker.leave("b"))
    await rig.run_to(200)
    await rig.kill()
    await rig.run_to(300)
    assert (list(rig.averages), proved(rig)) == ([0], last)
    assert "may be frozen" in rig.source.problems[0]
    listener.resume()
    await rig.run_to(400)
    assert rig.blind_times == [(last, 300)]
    assert rig.averages == pytest.approx({0: 4, 60: 4 * (last - 60) / 60, 300: 2}, abs=0.01)
    assert (rig.source.accuracy.exact, rig.source.problems) == (True, [])
    await rig.kill()


async def test_after_lost_lines_a_session_counts_only_once_the_log_shows_it(rig, listener, broker):
    last, listener.mode = proved(rig), "lost"
    await rig.run_to(200)
    listener.mode = "prompt"
    await rig.until(lambda: rig.intervals and rig.counts)
    assert (rig.counts, rig.blind_times) == ((0, 0), [(last, int(listener.times[-1]))])
    assert rig.source.accuracy.cause is Cause.OLDER_SESSIONS
    await rig.kill()
    rig.write(broker.ping("a"), broker.ping("idle"), broker.ping("came unseen"))
    await rig.run_to(400)
    assert rig.counts == (1, 2)
    assert not rig.source.accuracy.exact  # The idle ones may have subscribed in the gap.
    rig.write(broker.leave("idle"), broker.publish("came unseen"))
    await rig.run_to(405)
    assert (rig.counts, rig.source.accuracy.exact) == ((2, 0), True)


async def test_other_bare_connections_do_not_pass_for_probes_that_were_lost(rig, listener, broker):
    listener.mode = "lost"
    await rig.run_to(140)
    listener.mode = "prompt"
    rig.write(broker.bare(1), broker.bare(2), broker.bare(3))
    await rig.run_to(150)
    assert rig.counts == (0, 0)


async def test_a_freeze_does_not_bring_back_those_whom_a_gap_removed(rig, listener, broker):
    listener.mode = "lost"
    await rig.run_to(135)
    rig.write(broker.ping("a"), broker.bare(1))
    listener.mode = "frozen"
    await rig.run_to(190)
    listener.resume()
    rig.write(broker.ping("a"))
    await rig.run_to(195)
    assert rig.counts == (1, 0)


async def test_a_log_that_comes_late_is_waited_for_and_then_billed_in_full(rig, listener, broker):
    listener.mode = "buffered"
    await rig.run_to(150)
    listener.write(broker.leave("a"))
    await rig.run_to(1000)
    assert list(rig.averages) == [0]
    assert '"log_dest stdout"' in rig.source.problems[0]
    listener.resume()
    await rig.run_to(1002)
    assert rig.averages == {0: 4, 60: 4, 120: 3.5} | dict.fromkeys(range(180, 960, 60), 3)
    assert (rig.intervals, rig.source.problems) == ([], [])


async def test_after_six_hours_of_waiting_the_time_is_given_up_as_blind(rig, listener):
    listener.mode = "lost"
    await rig.run_to(150)
    skip_to(rig, 5 * 3600)
    await rig.run_to(5 * 3600 + 5)
    assert not rig.meter.blind
    skip_to(rig, 7 * 3600)
    await rig.run_to(7 * 3600 + 5)
    assert rig.meter.blind.end - MARCH_5 == pytest.approx(3600, abs=10)
    assert set(rig.averages) == {0, 60}


async def test_traffic_does_not_end_the_blindness_while_connections_are_not_logged(
    rig, listener, broker
):
    listener.mode = "lost"
    rig.write(["Reloading config."])
    for second in range(104, 400, 4):
        await rig.run_to(second)
        rig.write(broker.ping("a"))
    assert rig.meter.blind.start - MARCH_5 < 135
    assert '"connection_messages true"' in rig.meter.blind.reason
    assert max(rig.averages) <= 120


@pytest.mark.parametrize(("mode", "billed"), [("prompt", 600), ("lost", 60), ("refused", 60)])
async def test_meterds_downtime_is_billed_only_if_the_broker_then_proves_live(
    rig, listener, mode, billed
):
    await rig.stop()
    skip_to(rig, 670)
    listener.mode = mode
    await rig.run_to(680)
    assert max(rig.averages) == billed
    assert rig.averages[60] == pytest.approx(4 if mode == "prompt" else 4 * 40 / 60, abs=0.02)


async def test_a_stopped_broker_is_a_known_zero_only_while_nothing_listens(rig, listener, broker):
    rig.write(broker.stop())
    listener.mode = "refused"
    await rig.run_to(280)
    assert (rig.averages[120], rig.averages[180], rig.intervals) == (0, 0, [])
    listener.mode = "lost"
    await rig.run_to(500)
    assert '"log_type all"' in rig.meter.blind.reason
    assert max(rig.averages) == 180


async def test_a_broker_that_lives_but_cannot_be_reached_any_more_is_approximate(
    rig, listener, broker
):
    listener.mode = "refused"
    await rig.run_to(150)
    assert rig.meter.blind
    rig.write(broker.ping("a"))
    await rig.run_to(310)
    assert (rig.counts, rig.averages[240]) == ((1, 0), 1)
    assert "connection refused" in rig.source.accuracy.reason
    listener.mode = "prompt"
    await rig.run_to(350)
    assert "refused" not in rig.source.accuracy.reason


async def test_an_address_that_leads_elsewhere_is_given_up_and_no_session_is_lost(
    tmp_path, clock, listener, broker
):
    listener.mode = "lost"
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    rig.write(broker.start(), broker.join("a"), broker.join("b"))
    for second in range(10, 400, 10):
        await rig.run_to(second)
        rig.write(broker.ping("a"))
    assert (len(listener.times), rig.averages[300]) == (2, 2)
    assert "does not log probes of 127.0.0.1:1" in rig.source.accuracy.reason
    await rig.kill()


async def test_with_probes_off_none_is_made_and_the_count_is_approximate(
    tmp_path, clock, listener, broker
):
    rig = Rig(tmp_path / "mosquitto.log", "probe: off", clock=clock, slot=60)
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(130)
    assert (listener.times, rig.averages) == ([], {0: 1, 60: 1})
    assert rig.source.accuracy.cause is Cause.NOT_PROBED
    assert 'remove "probe: off"' in rig.source.accuracy.reason
    await rig.kill()


async def test_a_clock_that_is_set_back_does_not_end_the_proofs(rig, listener):
    rig.clock.step(-7200)
    await rig.run_to(-7000)
    assert rig.averages[-7080] == 4
    listener.mode = "lost"
    await rig.run_to(-6900)
    listener.mode = "prompt"
    await rig.run_to(-6850)
    assert rig.counts == (0, 0)


@pytest.mark.parametrize("content", [b"", b"GET / HTTP/1.1 200\n" * 3, as_log(["kernel: up"])])
async def test_a_log_without_a_line_of_the_broker_is_never_zero(tmp_path, clock, content):
    rig = Rig(tmp_path / "other.log", clock=clock)
    rig.log.write_bytes(content)
    await rig.run_to(100)
    await rig.step()
    trouble = rig.meter.blind.reason if content else rig.source.problems[0]
    assert "source.path" in trouble
    await rig.stop()
    assert rig.averages == {}


async def test_an_unprobed_log_that_turns_into_something_else_is_blind(tmp_path, clock, broker):
    rig = Rig(tmp_path / "mosquitto.log", clock=clock)
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(21)
    rig.write(['{"event": "connect"}'] * 20, stamp=lambda _: None)
    await rig.run_to(60)
    assert "does not understand" in rig.meter.blind.reason
    assert max(rig.averages) <= 20
    await rig.kill()


@pytest.mark.parametrize("from_the_start", [True, False])
async def test_mosquitto_1_6_is_blind_until_it_is_upgraded(tmp_path, clock, broker, from_the_start):
    rig = Rig(tmp_path / "mosquitto.log", clock=clock)
    start = ["mosquitto version 1.6.15 starting", "mosquitto version 1.6.15 running"]
    connect = [
        "New connection from 127.0.0.1 on port 1.",
        "New client connected from 127.0.0.1 as a (p2, c1, k600).",
    ]
    rig.write(start if from_the_start else [], connect, broker.subscribe("a"))
    await rig.run_to(30)
    assert "this version is not supported" in rig.meter.blind.reason
    assert "this version is not supported" in str(await rig.settings.check())
    rig.write(["mosquitto version 1.6.15 terminating"])
    await rig.run_to(50)
    assert rig.averages == {}
    rig.write(broker.start(), broker.join("a"))
    await rig.run_to(63)
    assert rig.averages == {50: 1}
    await rig.kill()


def heartbeat(number):
    return [f"meterd:\theartbeat {number}, every 30 s, logging each first request"]


@pytest.fixture
async def with_plugin(tmp_path, clock, listener):
    broker = listener.wording = Wording(VERSIONS[1], ())
    rig = listener.rig = Rig(tmp_path / "mosquitto.log", listener.SETTING, clock=clock, slot=60)
    requests = [f"meterd:\tfirst request from {client}" for client in "ab"]
    rig.write(broker.start(), heartbeat(1), *map(broker.connect, "ab"), requests)
    await rig.run_to(5)
    yield rig
    await rig.kill()


async def test_heartbeats_take_the_place_of_probes(with_plugin, listener):
    rig, before = with_plugin, len(listener.times)
    for number in range(1, 11):
        await rig.run_to(30 * number)
        rig.write(heartbeat(number + 1))
    await rig.run_to(310)
    assert (len(listener.times), rig.averages) == (before, dict.fromkeys(range(0, 300, 60), 2))
    assert rig.source.accuracy.cause is Cause.REQUESTS_UNSEEN


@pytest.mark.parametrize(("next_number", "counts"), [(3, (2, 0)), (7, (0, 0))])
async def test_heartbeats_show_a_freeze_or_a_gap_while_meterd_was_down(
    with_plugin, next_number, counts
):
    rig = with_plugin
    await rig.kill()
    for second, number in [(30, 2), (180, next_number), (210, next_number + 1)]:
        skip_to(rig, second)
        rig.write(heartbeat(number))
    await rig.run_to(215)
    assert (rig.blind_times, rig.counts) == ([(30, 180)], counts)
