import itertools
import os
import random
import time

import pytest

from meterd.metering.events import Blind, Connected
from meterd.metering.sessions import Sessions
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.mosquitto.tail import Gap
from meterd.sources.mosquitto.wrappers import Unwrapper
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import ODD_IDS, ODD_TOPICS, Wording, as_log, through_json
from tests.support.wrappers import (
    CONTAINERS,
    SYSLOGS,
    WRAPPERS,
    containerd,
    docker,
    docker_entry,
    wrapped,
)

rsyslog = SYSLOGS["rsyslog"]
each_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
each_syslog = pytest.mark.parametrize("wrap", SYSLOGS.values(), ids=SYSLOGS)
AWKWARD = ('a"b', "a\\", "a\\n", "<&>", "#011", "#0110 x", '{"log":"', "x stderr F y", "a: b")


def unwrap(*blocks, written_at=MARCH_5):
    """Each block is read by a sidecar that has just been restored from its checkpoint."""
    state, pieces = Unwrapper().state(), []
    for block in blocks:
        unwrapper = Unwrapper()
        unwrapper.restore(through_json(state))
        pieces += unwrapper.unwrap(block, written_at)
        state = unwrapper.state()
    return pieces


def text_of(pieces):
    text = b"".join(b"<gap>" if isinstance(piece, Gap) else piece.lines for piece in pieces)
    return text.replace(b"\r\n", b"\n")


class Reading:
    """A log file, and what meterd makes of it."""

    def __init__(self, folder):
        self.path = folder / "log"
        self.file, self.sessions, self.events = LogFile(LogSettings(self.path), ()), Sessions(), []

    def add(self, data, now=MARCH_5 + 86400):
        """Returns (active, prestarted)."""
        with self.path.open("ab") as file:
            file.write(data)
        os.utime(self.path, (now, now))
        while self.file.read_block(now):
            pass
        self.file.tail.close()
        for event in self.file.reader.take_events():
            self.events.append(event)
            self.sessions.apply(event)
        return self.sessions.active, self.sessions.prestarted

    def times_of(self, kind):
        return [event.at for event in self.events if isinstance(event, kind)]


@each_wrapper
def test_the_brokers_text_comes_out_as_it_went_in_wherever_the_blocks_end(wrap):
    broker, chance = Wording(), random.Random(1)
    messages = broker.start()
    for client, topic in zip(ODD_IDS + AWKWARD, itertools.cycle(ODD_TOPICS + AWKWARD)):
        messages += broker.connect(client) + broker.subscribe(client, topic)
        messages += [*broker.publish(client, topic), f"meterd:\tfirst publish from {client}"]
    text = as_log(messages).decode(errors="ignore").encode()
    lines = wrapped(wrap, text, MARCH_5).split(b"\n")[:-1]
    for pieces in (1, 7, len(lines)):
        cuts = [0, *sorted(chance.sample(range(1, len(lines)), pieces - 1)), len(lines)]
        blocks = [b"\n".join(lines[a:b]) + b"\n" for a, b in itertools.pairwise(cuts)]
        assert text_of(unwrap(*blocks)) == text


@each_wrapper
def test_each_line_of_a_busy_log_keeps_the_second_of_its_wrapper(wrap):
    seconds = [MARCH_5 + number // 300 for number in range(1000)]
    log = b"".join(wrap(b"Received PINGREQ from a", second) for second in seconds)
    assert [piece.time for piece in unwrap(log) for _ in piece.lines.splitlines()] == seconds


@each_wrapper
def test_a_broker_without_timestamps_is_replayed_by_the_wrappers_times(tmp_path, wrap):
    broker, reading = Wording(), Reading(tmp_path)
    steps = {0: broker.start(), 5: broker.join("a"), 3000: broker.join("b")}
    log = b"".join(wrapped(wrap, as_log(step, None), MARCH_5 + at) for at, step in steps.items())
    assert reading.add(log) == (2, 0)
    assert reading.times_of(Connected) == [MARCH_5 + 5, MARCH_5 + 3000]
    assert not reading.file.timestamps.unreadable


def test_a_line_that_waited_in_a_buffer_keeps_the_brokers_time(tmp_path):
    broker, reading = Wording(), Reading(tmp_path)
    reading.add(wrapped(docker, as_log(broker.start() + broker.join("a")), MARCH_5 + 7200))
    assert reading.times_of(Connected) == [MARCH_5]


@pytest.mark.parametrize("hours", [-11, 0, 5.75, 14])
def test_the_wrapper_tells_the_zone_of_a_local_time(tmp_path, hours):
    broker, reading = Wording(), Reading(tmp_path)
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(MARCH_5 + hours * 3600))
    reading.add(wrapped(containerd, as_log(broker.start() + broker.join("a"), stamp), MARCH_5 + 9))
    assert reading.times_of(Connected) == [MARCH_5]


def test_a_date_without_a_year_is_read_across_new_year():
    new_year = time.mktime((2027, 1, 1, 0, 0, 0, 0, 0, -1))
    times = [new_year - 1, new_year + 1]
    log = b"".join(SYSLOGS["rsyslog_traditional"](b"x", at) for at in times)
    assert [piece.time for piece in unwrap(log, written_at=new_year + 60)] == times


@each_syslog
def test_the_lines_of_other_programs_are_left_out(wrap):
    ours, theirs = b"%d: Client a disconnected." % MARCH_5, b"%d: Client b disconnected." % MARCH_5
    log = b"".join(
        wrap(theirs, MARCH_5, tag=tag) + wrap(ours, MARCH_5) + b"    at a second line\n"
        for tag in (b"sshd", b"mosquitto_sub", b"mosquitto-exporter", b"meterd")
    )
    assert text_of(unwrap(log + b"-- Boot 0f3c --\n")) == (ours + b"\n") * 4


def test_a_broker_under_another_tag_is_known_by_its_words():
    text = as_log(Wording().join("a"))
    quoting = rsyslog(b"it said: New connection from 10.0.0.1:1 on port 1.", MARCH_5, tag=b"app")
    assert text_of(unwrap(wrapped(rsyslog, text, MARCH_5, tag=b"3f9a1c0b77de") + quoting)) == text


def test_other_programs_lines_do_not_pass_for_a_change_of_time_zone(tmp_path):
    reading, wrap = Reading(tmp_path), SYSLOGS["rsyslog_traditional"]
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.localtime(MARCH_5))
    reading.add(wrapped(wrap, as_log(Wording().start(), stamp), MARCH_5))
    reading.file.timestamps.read_until = MARCH_5 + 899
    reading.add(wrap(b"hello", MARCH_5 + 900, tag=b"cron"))
    assert not reading.file.timestamps.compare(MARCH_5 + 900)


@pytest.mark.parametrize(
    "notice",
    [b"mosquitto[812]: message repeated 2 times: [ same]", b"last message repeated 2 times"],
)
def test_a_repeated_line_is_written_out(notice):
    header = b"Mar  5 00:00:00 mq1 "
    first, theirs = header + b"mosquitto[812]: same\n", header + b"cron: other\n"
    log = [first, header + notice + b"\n", theirs, header + b"last message repeated 5 times\n"]
    assert text_of(unwrap(*log)) == b"same\n" * 3


@pytest.mark.parametrize(
    ("tag", "notice", "is_ours"),
    [
        (b"systemd-journald", b"Suppressed 51 messages from mosquitto.service", True),
        (b"systemd-journald", b"Suppressed 51 messages from nginx.service", False),
        (b"rsyslogd", b"imuxsock[pid 812]: begin to drop messages due to rate-limiting", True),
        (b"rsyslogd", b"imuxsock[pid 12]: begin to drop messages due to rate-limiting", False),
        (b"rsyslogd-2177", b"imuxsock lost 9 messages from pid 812 due to rate-limiting", True),
        (b"rsyslogd", b"imjournal: 420 messages lost due to rate-limiting", True),
        (b"cron", b"Suppressed 51 messages from mosquitto.service", False),
    ],
)
def test_lines_that_syslog_dropped_are_a_gap(tmp_path, tag, notice, is_ours):
    broker, reading = Wording(), Reading(tmp_path)
    reading.add(wrapped(rsyslog, as_log(broker.start() + broker.join("a")), MARCH_5))
    assert reading.add(rsyslog(notice, MARCH_5 + 9, tag=tag)) == (0 if is_ours else 1, 0)
    assert reading.times_of(Blind) == [MARCH_5] * is_ours


def test_two_brokers_in_one_file_are_reported_and_a_restart_is_not():
    line = rsyslog(b"%d: New connection from 10.0.0.1:1 on port 1883." % MARCH_5, MARCH_5)
    for other in (line.replace(b"[812]", b"[813]"), line.replace(b"mq1", b"mq2")):
        assert b"<gap>" not in text_of(unwrap(line, line, other, other))
        gaps = [piece for piece in unwrap(line, other, line) if isinstance(piece, Gap)]
        assert ["more than one broker" in gap.reason for gap in gaps] == [True]


@pytest.mark.parametrize("wrap", [docker, containerd])
def test_a_broker_that_logs_to_both_streams_is_reported(wrap):
    line = wrap(b"%d: New connection from 10.0.0.1:1 on port 1883." % MARCH_5, MARCH_5)
    copy = line.replace(b"stderr", b"stdout")
    assert b"<gap>" not in text_of(unwrap(line, line, copy, copy))
    for blocks in ([line, copy, line], [line + copy + line]):
        gaps = [piece for piece in unwrap(*blocks) if isinstance(piece, Gap)]
        assert ["both stdout and stderr" in gap.reason for gap in gaps] == [True]


@pytest.mark.parametrize("wrap", [docker, containerd])
def test_a_line_that_is_torn_in_its_text_is_a_gap(tmp_path, wrap):
    broker, reading = Wording(), Reading(tmp_path)
    reading.add(wrapped(wrap, as_log(broker.start() + broker.join("a")), MARCH_5))
    leaving = wrapped(wrap, as_log(broker.leave("a"), MARCH_5 + 5), MARCH_5 + 5)
    later = wrapped(wrap, as_log(broker.connect("b"), MARCH_5 + 60), MARCH_5 + 60)
    assert reading.add(leaving[: leaving.index(b" its ")] + later) == (0, 1)
    assert reading.times_of(Blind)


@pytest.mark.parametrize("wrap", [docker, containerd])
def test_a_line_that_is_torn_in_its_wrapper_is_a_gap(wrap):
    whole = wrap(b"%d: Client a disconnected." % MARCH_5, MARCH_5)
    ends = len(whole) - 1 if wrap is docker else whole.index(b" F ")
    for length in range(1, ends):
        assert b"<gap>" in text_of(unwrap(whole + whole[:length] + whole + whole)), length


def test_the_parts_of_a_split_line_are_joined_within_their_stream():
    parts = [("one ", "stdout"), ("other\n", "stderr"), ("line\n", "stdout")]
    log = b"".join(docker_entry(text, MARCH_5, stream) for text, stream in parts)
    assert text_of(unwrap(log)) == b"other\none line\n"


@pytest.mark.parametrize("wrap", [*CONTAINERS.values(), rsyslog])
def test_a_client_cannot_pose_as_a_wrapper_in_a_log_without_timestamps(tmp_path, wrap):
    broker, reading = Wording(), Reading(tmp_path)
    forged = wrap(b"Client victim disconnected.", MARCH_5).decode().split("\n")[0]
    messages = broker.start() + broker.join("victim") + broker.join(forged)
    for message in messages + broker.unsubscribe(forged, ""):
        counts = reading.add(as_log([message], None))
    assert counts == (2, 0)
    assert not reading.times_of(Blind)


def test_a_log_may_change_from_plain_to_wrapped_and_back(tmp_path):
    broker, reading = Wording(), Reading(tmp_path)
    assert reading.add(as_log(broker.start() + broker.join("a"))) == (1, 0)
    assert reading.add(wrapped(rsyslog, as_log(broker.join("b")), MARCH_5)) == (2, 0)
    assert reading.add(as_log(broker.join("c"))) == (3, 0)


@each_wrapper
def test_a_file_that_was_saved_on_windows_reads_the_same(wrap):
    text = as_log(Wording().join("a"))
    log = b"\xef\xbb\xbf" + wrapped(wrap, text, MARCH_5).replace(b"\n", b"\r\n")
    assert text_of(unwrap(log)) == text
