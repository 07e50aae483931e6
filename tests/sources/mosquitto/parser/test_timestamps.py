import time

import pytest

from meterd.sources.mosquitto.parser.timestamps import TimestampParser, strptime_format
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import ParsedLog, Wording, as_log

MESSAGE = "Client a: b disconnected."


@pytest.fixture(autouse=True)
def _in_berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "spelling",
    ["%s", "%Y-%m-%dT%H:%M:%S", "%F %T", "[%F %T]", "%FT%T%z", "%F %T %Z", "%Y%m%d%H%M%S", "%c"],
)
def test_usual_timestamps_need_no_setting(spelling):
    timestamps = TimestampParser()
    stamp = time.strftime(spelling, time.localtime(MARCH_5 + 7))
    assert timestamps.split(f"{stamp}: {MESSAGE}") == MESSAGE
    assert timestamps.time == MARCH_5 + 7


@pytest.mark.parametrize(
    "spelling", ["%d.%m.%Y %T", "%D %r", "%Y-%d-%m %T", "%-d %b %Y, %-H:%M:%S", "mqtt: %F: %T"]
)
def test_any_other_timestamp_is_read_by_its_format(spelling):
    timestamps = TimestampParser(spelling)
    for moment in (MARCH_5, MARCH_5 + 50_000):
        stamp = time.strftime(spelling, time.localtime(moment))
        assert timestamps.split(f"{stamp}: {MESSAGE}") == MESSAGE
        assert timestamps.time == moment


@pytest.mark.parametrize(
    "spelling", ["%H:%M:%S", "%F %R", "%b %d %T", "%Q", "%Y %Y", "%F %I:%M:%S"]
)
def test_a_format_that_does_not_name_one_second_is_no_use(spelling):
    assert strptime_format(spelling) is None


def test_the_hour_that_comes_twice_is_read_in_order():
    timestamps, times = TimestampParser(), []
    for stamp in ("01:59:59", "02:30:00", "02:59:59", "02:00:00", "02:30:00", "03:00:00"):
        timestamps.split(f"2026-10-25T{stamp}: {MESSAGE}")
        times.append(timestamps.time)
    assert [moment - times[0] for moment in times] == [0, 1801, 3600, 3601, 5401, 7201]


def test_a_broker_in_another_time_zone_is_found_out_by_a_fresh_line():
    timestamps = TimestampParser()
    timestamps.split(f"2026-03-05T00:00:00: {MESSAGE}")
    timestamps.read_until = MARCH_5 + 99
    assert not timestamps.compare(MARCH_5 + 100)
    timestamps.read_until = MARCH_5 - 3600  # After a pause, the line may really be an hour old.
    assert not timestamps.compare(MARCH_5 + 0.8)
    timestamps.read_until = MARCH_5
    assert timestamps.compare(MARCH_5 + 0.8)
    timestamps.split(f"2026-03-05T00:01:00: {MESSAGE}")
    assert timestamps.time == MARCH_5 + 60


STYLES = [MARCH_5, "2026-03-05 01:00:00", "01:00", "log: 01:00", None]


@pytest.mark.parametrize("before", STYLES)
@pytest.mark.parametrize("after", STYLES)
def test_the_style_may_change_in_the_middle_of_the_log(before, after):
    broker, log = Wording(), ParsedLog()
    assert log.read(broker.start(), broker.join("a"), at=before) == (1, 0)
    log.read(["Reloading config."], at=before)
    assert log.read(broker.leave("a"), at=after) == (0, 0)
    assert log.read(broker.join("b"), at=after) == (1, 0)


def test_what_a_power_cut_or_windows_leaves_in_a_log_is_passed_over():
    broker, log = Wording(), ParsedLog()
    log.read(broker.start(), broker.join("a"), broker.join("b"))
    restart = as_log(broker.start() + broker.join("c")).replace(b"\n", b"\r\n")
    assert log.scan(b"1772668800: Received PUB" + bytes(300) + restart) == (1, 0)
