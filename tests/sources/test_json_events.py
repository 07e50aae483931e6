"""The JSON event format, as docs/brokers.md defines it."""

import json
import re
from pathlib import Path

import pytest

from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.metering.events import Blind
from meterd.sources.base import new_client_id
from meterd.sources.json_events import JsonEvents
from tests.support.sources import Bench


class Hook(Bench):
    def __init__(self, clock, own=None):
        super().__init__(clock)
        self.reader = JsonEvents(self.queue, own)
        self.settle = self.reader.settle

    def send(self, event, session=None, **more):
        self.reader.take(json.dumps({"event": event, "session": session, **more}).encode())
        return self.counts

    def numbered(self, seq, event, session=None, stream="run-1", **more):
        return self.send(event, session, stream=stream, seq=seq, timeout=30, **more)

    def snapshot(self, seq, *active, **more):
        sessions = [{"session": name, "active": True} for name in active]
        return self.numbered(seq, "snapshot", sessions=sessions, **more)


@pytest.fixture
def hook(clock):
    return Hook(clock)


def test_a_session_counts_from_its_first_request_or_its_resume(hook):
    assert hook.send("connect", "a") == (0, 1)
    assert hook.send("request", "a") == (1, 0)
    assert hook.send("request", "a") == (1, 0)
    assert hook.send("connect", 7, resumed=True, colour="ignored") == (2, 0)
    assert hook.send("disconnect", "7") == (1, 0)
    assert hook.send("disconnect", "never seen") == (1, 0)


def test_late_events_of_a_replaced_connection_spare_its_successor(hook):
    hook.send("connect", "насос\n1", connection=1, resumed=True)
    assert hook.send("connect", "насос\n1", connection=2) == (0, 1)
    assert hook.send("request", "насос\n1", connection=1) == (0, 1)
    assert hook.send("disconnect", "насос\n1", connection=1) == (0, 1)
    assert hook.send("disconnect", "насос\n1", connection=2) == (0, 0)


def test_a_request_reveals_an_older_session_but_revives_no_ended_one(hook):
    assert hook.send("request", "older") == (1, 0)
    hook.send("disconnect", "older")
    assert hook.send("request", "older") == (0, 0)
    hook.send("snapshot", sessions=[])
    assert hook.send("request", "not in the snapshot") == (0, 0)


def test_it_is_exact_only_with_a_snapshot_numbers_and_a_timeout(hook):
    hook.send("connect", "a")
    assert "snapshot" in hook.reader.accuracy.reason
    hook.send("snapshot", sessions=[])
    assert '"seq"' in hook.reader.accuracy.reason
    hook.send("snapshot", sessions=[], stream="s", seq=1)
    assert '"timeout"' in hook.reader.accuracy.reason
    hook.send("heartbeat", stream="s", seq=2, timeout=30)
    assert hook.reader.accuracy.exact


def test_an_event_that_is_sent_again_changes_nothing(hook):
    hook.snapshot(1)
    hook.numbered(2, "connect", "a", resumed=True)
    hook.numbered(3, "disconnect", "a")
    assert hook.numbered(2, "connect", "a", resumed=True) == (0, 0)
    assert hook.numbered(4, "connect", "b") == (0, 1)


@pytest.mark.parametrize(("stream", "seq"), [("run-1", 4), ("run-2", 3)])
def test_a_gap_is_blind_from_the_last_good_event_to_the_next_snapshot(hook, stream, seq):
    hook.snapshot(1, "a", "b", "c")
    hook.wait(10)
    hook.numbered(2, "heartbeat")
    hook.wait(20)
    assert hook.numbered(seq, "heartbeat", stream=stream) is None
    hook.wait(10)
    assert hook.snapshot(seq + 1, "a", stream=stream) == (1, 0)
    hook.wait(20)
    hook.numbered(seq + 2, "heartbeat", stream=stream)
    assert hook.blind_times() == [(10, 40)]
    assert hook.averages() == [round((3 * 10 + 1 * 20) / 60, 2)]


def test_a_gap_that_a_snapshot_reveals_is_blind_too(hook):
    hook.snapshot(1, "a", "b")
    hook.wait(20)
    assert hook.snapshot(5, "a") == (1, 0)
    assert hook.blind_times() == [(0, 20)]


def test_a_snapshot_that_never_comes_is_not_waited_for_for_ever(hook):
    hook.snapshot(1, "a")
    for seq in range(3, 9):
        assert hook.numbered(seq, "request", "b") is None
        hook.wait(21)
    assert hook.counts == (1, 0)
    assert not hook.reader.accuracy.exact


def test_the_silence_of_a_dead_hook_is_not_billed(hook):
    hook.snapshot(1, "a", "b")
    hook.wait(15)
    hook.numbered(2, "heartbeat")
    hook.wait(200)
    assert "silent for over 30s" in hook.meter.blind.reason
    assert hook.averages() == [2 * 15 / 60]


def test_a_hook_that_restarts_its_numbers_in_its_old_stream_does_not_freeze_the_count(hook):
    hook.snapshot(500, "a", "b")
    for seq in range(1, 5):
        hook.wait(10)
        hook.snapshot(seq, "c")
    assert hook.counts == (1, 0)
    assert hook.blind_times() == [(0, 40)]


@pytest.mark.parametrize(
    ("bad", "complaint"),
    [
        (7, "not a JSON object"),
        ({}, '"event" is missing'),
        ({"event": "hello"}, "not one of connect, request"),
        ({"event": "heartbeat", "version": 2}, "reads only 1"),
        ({"event": "connect", "session": ""}, '"session" is missing or empty'),
        ({"event": "connect", "session": 1.5}, '"session" is not text'),
        ({"event": "connect", "session": "x" * 65_536}, "longer than 65535"),
        ({"event": "connect", "session": "b", "resumed": "yes"}, "not true or false"),
        ({"event": "heartbeat", "seq": 1}, "must come together"),
        ({"event": "heartbeat", "stream": "s", "seq": True}, "not a whole number"),
        ({"event": "heartbeat", "timeout": 0}, "from 1 to 3600"),
        ({"event": "snapshot"}, '"sessions" is missing'),
        ({"event": "snapshot", "sessions": ["a"]}, "not a JSON object"),
    ],
)
def test_one_bad_event_spoils_its_message_and_is_named(hook, bad, complaint):
    hook.send("connect", "a")
    with pytest.raises(FormatError, match=complaint):
        hook.reader.take(json.dumps([{"event": "request", "session": "a"}, bad]).encode())
    assert hook.counts == (0, 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_in_the_manual_gives_what_it_says(hook, encoding):
    manual = (Path(__file__).parents[2] / "docs/brokers.md").read_text()
    [example] = re.findall(r"```json\n(.*?)```", manual, re.DOTALL)
    hook.reader.take(example.encode(encoding))
    assert hook.counts == (2, 1)
    assert hook.reader.accuracy.exact


def test_a_silence_is_blind_even_if_meterd_was_too_busy_to_notice_it(hook):
    hook.snapshot(1, "a")
    hook.clock.advance(100)
    hook.snapshot(2, "a")
    assert (hook.blind_times(), hook.averages()) == ([(0, 100)], [])


def test_each_doubt_has_its_cause(hook):
    hook.send("connect", "a")
    assert hook.reader.accuracy.cause == Cause.OLDER_SESSIONS
    hook.send("snapshot", sessions=[])
    assert hook.reader.accuracy.cause == Cause.LOSS_UNDETECTABLE
    hook.snapshot(1)
    hook.snapshot(3)
    hook.wait(31)
    causes = [event.cause for event in hook.events if isinstance(event, Blind)]
    assert causes == [Cause.EVENTS_LOST, Cause.NO_PROOF]


@pytest.mark.parametrize(
    ("happened", "billed"), [(12, 48), (-1e6, 36), (1e6, 36)], ids=["true", "behind", "ahead"]
)
def test_a_late_event_counts_from_when_it_happened_if_that_is_credible(hook, happened, billed):
    began = hook.clock.now()
    hook.snapshot(1)
    hook.wait(6)
    hook.numbered(2, "heartbeat")
    hook.wait(18)
    hook.numbered(3, "connect", "a", resumed=True, happened_ms=int((began + happened) * 1000))
    for seq in (4, 5):
        hook.wait(20)
        hook.numbered(seq, "heartbeat")
    assert hook.averages() == [billed / 60]


def test_a_hook_that_sends_snapshots_on_request_is_waited_for(hook):
    assert hook.numbered(70, "request", "a", snapshot_on_request=True) is None
    assert hook.reader.wants_snapshot
    assert hook.snapshot(71, "a", "b") == (2, 0)
    assert not hook.reader.wants_snapshot


@pytest.mark.parametrize("stream", ["3f2b8c1e-9d4a-4e6b-8a57-0c1d2e3f4a5b", "9F86D081884C7D65"])
def test_a_random_stream_gives_one_fingerprint_in_every_slot(clock, stream):
    early, late, other = Hook(clock), Hook(clock), Hook(clock)
    for seq in range(1, 11):
        for hook in (early, late) if seq > 6 else (early,):
            hook.snapshot(seq, stream=stream)
        clock.advance(20)
    other.snapshot(1, stream=stream[::-1].replace("-", ""))
    [value] = set(early.fingerprints)
    assert (early.fingerprints, late.fingerprints) == ([value] * 4, [value] * 2)
    assert re.fullmatch("[0-9a-f]{32}", value)
    assert other.fingerprints not in ([], [value])


@pytest.mark.parametrize(
    "stream", ["run-1", "b7", 1, "1772668800123456", "broker.example.com-4711"]
)
def test_a_stream_that_another_broker_could_choose_is_no_fingerprint(hook, stream):
    hook.snapshot(1, "a", stream=stream)
    assert hook.fingerprints == []


def test_the_meters_in_a_snapshot_identify_the_broker_and_do_not_count(clock):
    ids = new_client_id(), new_client_id()
    first, second = Hook(clock), Hook(clock)
    assert first.snapshot(1, "a", *ids) == second.snapshot(1, *ids[::-1], "a") == (1, 2)
    assert first.fingerprints == second.fingerprints != []


def test_without_a_snapshot_two_meters_never_seem_to_have_different_brokers(clock):
    ids = sorted([new_client_id(), new_client_id()])
    older, newer = (Hook(clock, own) for own in ids)
    older.send("connect", ids[0])
    for meter in (older, newer):
        meter.send("connect", ids[1])
    assert newer.fingerprints == []
    newer.send("request", ids[0])
    assert older.fingerprints == newer.fingerprints != []


@pytest.mark.parametrize("streams", ["ab", "abc"])
def test_several_hooks_are_blind_and_are_asked_for_no_snapshot_until_one_is_left(hook, streams):
    for seq in range(1, 61):
        for stream in streams:
            counts = hook.snapshot(seq, "x", stream=stream)
            assert seq == 1 or (counts, hook.reader.wants_snapshot) == (None, False)
        hook.wait(1)
    assert "run a meterd for each broker" in hook.meter.blind.reason
    for seq in range(61, 121):
        hook.numbered(seq, "heartbeat", stream=streams[-1])
        hook.wait(1)
    assert hook.reader.wants_snapshot
    assert hook.snapshot(121, "x", "y", stream=streams[-1]) == (2, 0)
    assert hook.averages() == []


def test_a_hook_that_takes_an_old_name_again_after_a_restart_is_one_hook(hook):
    for stream in ("blue", "green", "blue"):
        for seq in range(1, 4):
            assert hook.snapshot(seq, "a", stream=stream) == (1, 0)
            hook.wait(20)
