"""A kill, a power cut or a full disk, at every step of a writer's life."""

import contextlib
import errno
import itertools
import os
import random

import pytest

from meterd.base.atomic_io import Disk
from meterd.trail.api import Timer
from meterd.trail.sealing.chain import find_anchors
from meterd.trail.sealing.state import StateFile
from tests.support.disk import Died
from tests.support.trail import Host, kill, msgids, note, values


class FailingDisk(Disk):
    """Real files. It fails at step `at`, and knows what a power cut could take."""

    def __init__(self, host, at, fault):
        self.host, self.fault, self.failed = host, fault, False
        self._left = at
        self._random = random.Random(at)
        self._synced = self.size(host.file) or 0
        self.states = [host.settings.state.read_bytes()]

    def step(self):
        self._left -= 1
        self.failed = self._left < 0
        if self.failed and self.fault != "full":
            raise Died

    def write(self, path, data, mode):
        if self._left <= 0:
            super().write(path, data[: self._random.randrange(len(data))], mode)
        self.step()
        if self.failed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        super().write(path, data, mode)

    def rename(self, source, target):
        self.step()
        assert self._synced == self.size(source)
        super().rename(source, target)
        self._synced = 0

    def sync(self, path):
        self.step()
        if path == self.host.file:
            self._synced = self.size(path) or 0

    def heal(self):
        self._left = 10**9

    def lose_power(self):
        self.host.settings.state.write_bytes(self._random.choice(self.states))
        if size := self.size(self.host.file):
            kept = self._random.choice([self._synced, self._random.randint(self._synced, size)])
            os.truncate(self.host.file, kept)
            if self._random.random() < 0.3:
                os.truncate(self.host.file, size)


@pytest.fixture
def failing(monkeypatch):
    """Makes a host and its disk. Only the tests' own calls sync, and none of them for real."""
    write, current = StateFile.write, []

    def watched(self, state, *, sync=False):
        for disk in current:
            disk.step()
        write(self, state)
        for disk in current:
            disk.states = [*([] if sync else disk.states), disk.host.settings.state.read_bytes()]

    def make(folder, at, fault, crashed_before=False):
        current.clear()
        folder.mkdir()
        host = Host(folder, max_size=1000)
        if crashed_before:
            trail = host.open()
            note(trail, "earlier")
            trail.anchor()
            kill(trail)
        current.append(FailingDisk(host, at, fault))
        return host, current[0]

    monkeypatch.setattr(StateFile, "write", watched)
    monkeypatch.setattr(Timer, "after", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return make


def life(trail, written, anchored, anchors):
    for mark in "abcdef":
        note(trail, mark)
        written.append(mark)
        if mark in "be" and (anchor := trail.anchor()):
            anchors += find_anchors(anchor)
            anchored[:] = written
        if mark == "c":
            trail.cut()
    trail.close()


@pytest.mark.parametrize("crashed_before", [False, True])
@pytest.mark.parametrize("fault", ["kill", "power cut"])
def test_the_trail_verifies_after_a_crash_at_any_step(tmp_path, failing, fault, crashed_before):
    for at in itertools.count():
        host, disk = failing(tmp_path / str(at), at, fault, crashed_before)
        trail, written, anchored, anchors = host.open(disk=disk), [], [], []
        with contextlib.suppress(Died):
            life(trail, written, anchored, anchors)
        if not disk.failed:
            break
        kill(trail)
        disk.heal()
        if fault == "power cut":
            disk.lose_power()
        if at % 3 == 0:
            host.new_key()
            if not host.lines():
                del host.keys[0]
        host.run("later").verified(anchors=anchors)
        marks = [mark for mark in host.marks() if len(mark) == 1]
        assert marks == list("abcdef")[: len(marks)]
        assert len(marks) >= len(written if fault == "kill" else anchored)
    assert at > 35


def test_a_disk_that_is_full_for_a_while_costs_no_record(tmp_path, failing):
    for at in range(35):
        host, disk = failing(tmp_path / str(at), at, "full")
        trail = host.open(disk=disk)
        note(trail, *"abc")
        trail.cut()
        note(trail, *"defghi")
        assert "No space left on device" in trail.problems()[0]
        disk.heal()
        note(trail, "j")
        assert (trail.problems(), trail.dropped()) == ([], 0)
        trail.close()
        assert (host.marks(), host.verified().interrupted) == (list("abcdefghij"), 0)


def test_what_does_not_fit_in_memory_is_counted_on_the_trail(tmp_path, failing, monkeypatch):
    monkeypatch.setattr("meterd.trail.sealing.sink._MAX_WAITING_RECORDS", 2)
    host, disk = failing(tmp_path / "host", 0, "full")
    trail = host.open(disk=disk)
    note(trail, *"abcde")
    assert host.files() == []
    disk.heal()
    trail.close()
    assert (host.marks(), values("count", host.lines()), trail.dropped()) == (["a", "b"], ["3"], 3)
    host.verified()


def test_records_lost_at_a_shutdown_on_a_full_disk_are_reported_next_time(tmp_path, failing):
    host, disk = failing(tmp_path / "host", 6, "full")
    trail = host.open(disk=disk)
    note(trail, *"abc")
    trail.close()
    disk.heal()
    assert host.run("d").run("e").verified().interrupted == 1
    assert (host.marks(), values("count", host.lines())) == (["a", "d", "e"], ["2"])
    assert msgids(host.lines()).count("TRAIL_GAP") == 1
