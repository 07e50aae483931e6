"""A line that a full disk cut short, and the lines that only look like one."""

import time

import pytest

from meterd.metering.causes import Cause
from meterd.metering.events import Blind
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import VERSIONS, ParsedLog, Wording, as_log

STYLES = [int, lambda at: time.strftime("%Y-%m-%dT%H:%M:%S", time.localtime(at))]


def started(version, style=int, types=("debug", "subscribe", "unsubscribe")):
    broker, log = Wording(version, types), ParsedLog()
    log.read(broker.start(), *map(broker.join, "abcd"), at=style(MARCH_5))
    return broker, log


def blind(log):
    return [(event.at, event.cause) for event in log.events if isinstance(event, Blind)]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("torn", [Wording.leave, Wording.publish, Wording.connect])
@pytest.mark.parametrize("after", [Wording.ping, Wording.publish, Wording.leave])
def test_a_tear_at_any_byte_suspends_every_session(version, style, torn, after):
    whole = as_log(torn(started(version)[0], "a")[:1], style(MARCH_5 + 5))
    for length in range(1, len(whole)):
        broker, log = started(version, style)
        traffic = as_log(broker.publish("b") * 3, style(MARCH_5 + 5))
        log.scan(traffic + whole[:length] + as_log(after(broker, "c")[:1], style(MARCH_5 + 60)))
        assert log.read(broker.ping("d"), at=style(MARCH_5 + 61)) == (1, 0), length
        assert blind(log) == [(MARCH_5 + 5, Cause.LOG_GAP)], length


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("types", [("debug", "subscribe", "unsubscribe"), ("subscribe",)])
@pytest.mark.parametrize("text", ["Client a disconnected.", "New connection from ::1:5 on port 1."])
def test_a_later_timestamp_in_an_id_or_a_topic_is_no_tear(version, types, text):
    broker, log = started(version, types=types)
    odd = f"x{MARCH_5 + 9}: {text}"
    steps = [
        *(broker.refuse(odd), broker.connect(odd), broker.ping(odd), broker.subscribe(odd)),
        *(broker.publish(odd), broker.leave(odd), broker.publish("a", odd)),
        *(broker.subscribe("a", odd), broker.unsubscribe("a", odd), broker.deliver("a", odd)),
        broker.connect("e", user=f"{MARCH_5 + 9}: Client a disconnected."),
    ]
    for step in steps:
        log.read(step)
        assert blind(log) == [], step
    assert log.sessions.active == 4


def test_a_tear_is_found_where_the_later_timestamp_sorts_first():
    broker, log = Wording(), ParsedLog()
    log.read(broker.start(), *map(broker.join, "ab"), at="Sun Mar  9 23:59:50 2025")
    torn = as_log(broker.leave("a"), "Sun Mar  9 23:59:55 2025")[:30]
    log.scan(torn + as_log(broker.ping("b"), "Mon Mar 10 00:00:05 2025"))
    assert log.sessions.active == 1


def test_a_tear_is_found_in_the_first_line_after_a_checkpoint():
    broker, log = started(VERSIONS[0])
    log.restart()
    log.scan(as_log(broker.leave("a"))[:20] + as_log(broker.ping("b"), MARCH_5 + 60))
    assert log.sessions.active == 1


def test_a_restart_that_continues_a_torn_line_is_still_a_start():
    broker, log = started(VERSIONS[0])
    log.scan(as_log(broker.leave("a"))[:20] + as_log(broker.start(), MARCH_5 + 60))
    assert log.read(broker.join("e"), at=MARCH_5 + 61) == (1, 0)
    assert (log.reader.broker.complete, log.reader.broker.ports) == (True, [1])
