import bz2
import gzip
import itertools
import lzma
import os
import random
import shutil

import pytest

from meterd.sources.mosquitto.tail import Gap, LogTail
from tests.support.mosquitto_log import through_json

COMPRESS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


class Log:
    """A broker that writes numbered lines, a logrotate, and a LogTail."""

    def __init__(self, folder):
        self.path = folder / "mosquitto.log"
        self.file = self.path.open("ab", buffering=0)
        self.tail = LogTail(self.path)
        self.written, self.seen, self.gaps = b"", b"", []
        self._numbers = itertools.count(1)

    def write(self, count=3):
        for number in itertools.islice(self._numbers, count):
            line = b"%d: a line that is about as long as those of the broker\n" % number
            self.file.write(line)
            self.written += line
        os.utime(self.file.fileno(), (number, number))

    def reopen(self):
        self.file.close()
        self.file = self.path.open("ab", buffering=0)

    def numbered(self, number, ending=""):
        return self.path.with_name(f"mosquitto.log.{number}{ending}")

    def shift(self):
        for number in range(60, 0, -1):
            for ending in ("", *COMPRESS):
                if self.numbered(number, ending).exists():
                    self.numbered(number, ending).rename(self.numbered(number + 1, ending))

    def compress(self, plain, ending=".gz"):
        packed = plain.with_name(plain.name + ending)
        packed.write_bytes(COMPRESS[ending](plain.read_bytes()))
        shutil.copystat(plain, packed)
        plain.unlink()

    def rename(self):
        self.shift()
        self.path.rename(self.numbered(1))
        self.reopen()

    def as_debian(self, ending=".gz"):
        self.rename()
        self.compress(self.numbered(1), ending)

    def copy_and_truncate(self):
        self.shift()
        shutil.copy2(self.path, self.numbered(1))
        os.truncate(self.path, 0)

    def by_date(self):
        dated = self.path.with_name(f"mosquitto.log-2026{len(self.written):08}")
        self.path.rename(dated)
        self.compress(dated)
        self.reopen()

    def restart(self):
        state = through_json(self.tail.state())
        self.tail.close()
        self.tail = LogTail(self.path)
        self.tail.restore(state)

    def read(self, most=1000):
        for _ in range(most):
            block = self.tail.read()
            if block is None:
                return self.seen
            if isinstance(block, Gap):
                self.gaps.append(block)
            else:
                self.seen += block
        assert most < 1000, "the log has no end"


@pytest.fixture
def log(tmp_path):
    log = Log(tmp_path)
    yield log
    log.tail.close()
    log.file.close()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("rotate", [Log.rename, Log.as_debian, Log.copy_and_truncate, Log.by_date])
def test_every_line_is_read_once_whenever_it_is_rotated_or_restarted(log, rotate, seed):
    chance = random.Random(seed)
    for _ in range(30):
        log.write(chance.choice([1, 3, 60]))
        for action in (lambda: rotate(log), log.restart, lambda: log.read(chance.randint(1, 4))):
            if chance.random() < 0.45:
                action()
    assert log.read() == log.written
    assert {gap.brief for gap in log.gaps} == ({True} if rotate is Log.copy_and_truncate else set())


@pytest.mark.parametrize("ending", COMPRESS)
def test_it_resumes_in_the_middle_of_a_large_compressed_file(log, ending):
    log.write(12_000)
    log.read(2)
    assert 0 < len(log.seen) < len(log.written)
    log.as_debian(ending)
    log.write()
    log.restart()
    assert log.read() == log.written


def test_lines_written_between_the_rotation_and_the_reload_are_read(log):
    log.write()
    log.read()
    log.path.rename(log.numbered(1))
    log.compress(log.numbered(1))
    log.write()
    log.read()
    log.path.touch()
    log.read()
    log.write()
    log.reopen()
    log.write()
    assert log.read() == log.written


def test_half_a_line_waits_for_the_rest(log):
    log.file.write(b"1: one\n2: t")
    assert log.read() == b"1: one\n"
    log.restart()
    log.file.write(b"wo\n")
    assert log.read() == b"1: one\n2: two\n"


def test_a_copy_made_just_before_the_last_lines_that_were_read_repeats_nothing(log):
    log.write(60)
    shutil.copy2(log.path, log.numbered(1))
    log.write()
    log.read()
    os.truncate(log.path, 0)
    log.read()
    log.write(100)
    assert log.read() == log.written
    assert [gap.brief for gap in log.gaps] == [True]


@pytest.mark.parametrize("running", [True, False])
def test_a_log_emptied_without_a_copy_is_a_gap_that_is_brief_only_if_we_were_reading(log, running):
    log.write()
    log.read()
    if not running:
        log.restart()
    os.truncate(log.path, 0)
    log.write(9)
    assert log.read() == log.written
    assert [gap.brief for gap in log.gaps] == [running]


def remove(path):
    path.unlink()


def damage(path):
    times = path.stat()
    path.write_bytes(path.read_bytes()[:20] + bytes(30))
    os.utime(path, (times.st_mtime, times.st_mtime))


def compress_otherwise(path):
    path.rename(path.with_suffix(".zst"))


@pytest.mark.parametrize("lose", [remove, damage, compress_otherwise])
@pytest.mark.parametrize("number", [2, 3])
def test_a_lost_file_is_a_gap_and_what_follows_is_still_read(log, lose, number):
    log.write()
    log.read()
    log.restart()
    for _ in range(3):
        before_last = len(log.written)
        log.write()
        log.as_debian()
    log.write()
    lose(log.numbered(number, ".gz"))
    assert log.read().endswith(log.written[before_last:])
    assert log.gaps
    assert len(set(log.seen.splitlines())) == len(log.seen.splitlines())


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        LogTail(tmp_path / "pipe").read()


def test_a_file_without_line_ends_is_passed_in_bounded_blocks(log):
    log.file.write(b"x" * 2_000_000 + b"\n")
    assert len(log.tail.read()) < 300_000
    log.write()
    assert log.read().endswith(log.written)


def test_a_new_log_that_has_only_half_a_line_does_not_make_us_read_the_old_one_again(log):
    log.write()
    log.read()
    log.as_debian()
    os.utime(log.numbered(1, ".gz"))  # Docker gives the compressed copy the time of its making.
    log.file.write(b"4: fo")
    log.read()
    log.file.write(b"ur\n")
    assert log.read() == log.written + b"4: four\n"


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("rotate", [Log.rename, Log.as_debian, Log.copy_and_truncate])
def test_a_rotated_file_that_ends_in_a_torn_line_is_a_gap(log, rotate, running):
    log.write()
    log.read()
    if not running:
        log.restart()
    log.file.write(b"4: the disk is fu")
    rotate(log)
    log.write(9)
    assert log.read() == log.written
    assert ["torn" in gap.reason for gap in log.gaps] == [True]


@pytest.mark.parametrize("rotate", [Log.rename, Log.as_debian])
def test_a_restart_just_after_a_gap_skips_no_file(log, rotate):
    log.write()
    log.file.write(b"4: the disk is fu")
    os.utime(log.path, (3, 3))
    for _ in range(2):
        rotate(log)
        log.write()
    while not log.gaps:
        log.read(1)
    log.restart()
    assert log.read() == log.written


class PodLog(Log):
    """A container's log as the kubelet keeps it."""

    def __init__(self, folder, follow):
        self.folder = folder / "iot_broker-0_0b9c6f0e-5d0c-4a4e-9d65-0f0f6e1f2a3b" / "mosquitto"
        self.folder.mkdir(parents=True)
        super().__init__(folder)
        self._runs, self._times = itertools.count(), itertools.count(100000)
        self.restart_container()
        (folder / "link.log").symlink_to(self.path)
        self.followed = {"folder": self.folder, "file": self.path, "link": folder / "link.log"}[
            follow
        ]
        self.tail = LogTail(self.followed)

    def restart_container(self):
        self.path = self.folder / f"{next(self._runs)}.log"
        self.reopen()

    def rotate(self):
        for older in self.folder.glob(f"{self.path.name}.*[0-9]"):
            self.compress(older)
            os.utime(f"{older}.gz")
        self.path.rename(f"{self.path}.20260305-{next(self._times)}")
        self.reopen()

    def restart(self):
        state = through_json(self.tail.state())
        self.tail.close()
        self.tail = LogTail(self.followed)
        self.tail.restore(state)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("follow", ["folder", "file", "link"])
def test_a_pods_log_is_read_once_through_rotations_and_new_containers(tmp_path, follow, seed):
    log, chance = PodLog(tmp_path, follow), random.Random(seed)
    for _ in range(40):
        log.write(chance.choice([1, 3, 60]))
        for action in (log.rotate, log.restart_container, log.restart, log.read):
            if chance.random() < 0.35:
                action()
    assert log.read() == log.written
    assert not log.gaps
    log.tail.close()
    log.file.close()


def test_logs_that_are_named_by_port_are_not_taken_for_runs_of_a_container(tmp_path):
    for port in (1883, 8883):
        (tmp_path / f"{port}.log").write_text(f"{port}\n")
    tail = LogTail(tmp_path / "1883.log")
    assert (tail.read(), tail.read()) == (b"1883\n", None)
    tail.close()
