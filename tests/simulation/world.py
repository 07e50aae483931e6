"""One story, played again and again with a different schedule of faults.

The metering loop, the jobs, the uploader and the files' logic are the real ones. What must hold:

- A line that was written is in one of its two files, after every crash.
- A line in a history file has its receipt, after every crash.
- The receiver never holds a line without its coverage record.
- In the end both sides hold the same, each second is billed once, and the records say so.
"""

import contextlib
import logging
import random
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from unittest import mock

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Pending
from meterd.errors import StorageError
from meterd.formats.coverage import Coverage, Quality, parse_record, short_fingerprint
from meterd.formats.line import parse_line
from meterd.formats.messages import join_lines
from meterd.formats.rangeset import RangeSet
from meterd.metering.events import Connected, Disconnected, Fingerprint, Requested
from meterd.sidecar.signing import SiteKeys
from meterd.trail.api import Trail
from meterd.upload.client import Client
from tests.simulation.stand_ins import HashKey, MemoryReceiver
from tests.support.clock import MARCH_5, FakeClock, OtherClock
from tests.support.disk import Died, ForgetfulDisk
from tests.support.lines import MAC, key, line, record
from tests.support.parties import Licensee
from tests.support.scripted import Script, live, scripted_site, threads_off
from tests.support.wire import FAULTS, Receiver, Wire

START = MARCH_5 + 86400
END = START + 6 * 600
SLOTS = range(START, END, 600)
FINGERPRINTS = [Fingerprint(slot + 30, f"{slot:08x}" * 4) for slot in SLOTS]
SESSIONS = [
    Connected(START + 60, "a"),
    Requested(START + 300, "a"),
    Connected(START + 660, "idle"),
    Connected(START + 720, "b", active=True),
    Disconnected(START + 1380, "a"),
    Connected(START + 2460, "c", active=True),
    Disconnected(START + 2700, "b"),
    Disconnected(START + 3060, "c"),
]
EVENTS = tuple(sorted(SESSIONS + FINGERPRINTS, key=lambda event: event.at))
TRUTH = dict(zip(SLOTS, map(Decimal, ["0.5", "1.8", "1.3", "1.0", "1.4", "0.1"]), strict=True))
STATEMENTS = ['{"month":"2026-01"}|c2lnbmVk', '{"month":"2026-02"}|c2lnbmVk']
DISK_FAULTS = ("cut", "tear", "kill", "full")


@dataclass(frozen=True)
class Schedule:
    """`disk` and `network` map the number of a change or call to the fault that meets it."""

    seed: int = 0
    disk: dict = field(default_factory=dict)
    network: dict = field(default_factory=dict)
    skew: int = 0


def long_schedule(seed):
    """6 to 24 disk faults, many during the recovery from another, and 2 to 6 on the wire."""
    chance = random.Random(seed)
    at, disk = chance.randrange(150), {}
    for _ in range(chance.randint(6, 24)):
        disk[at] = chance.choice(DISK_FAULTS)
        at += chance.choice([1, 2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 45])
    calls = chance.sample(range(12), chance.randint(2, 6))
    network = {call: chance.choice(FAULTS) for call in sorted(calls)}
    return Schedule(seed, disk, network, skew=chance.choice([0] * 9 + [3600]))


class World:
    """A site and its receiver. With `stand_ins`, the keys and the receiver are not real."""

    def __init__(self, folder, *, stand_ins=False):
        self._clock = clock = FakeClock(START)
        self._their_clock = OtherClock(clock)
        signer = HashKey("0" * 32) if stand_ins else key()
        if stand_ins:
            self.receiver = MemoryReceiver(signer, self._their_clock)
        else:
            self.receiver = Receiver(folder / "receiver.db", self._their_clock)
            self.receiver.add_contract(signer.public)
        # An earlier instance's lines, which give the first sync work in both directions.
        old = [line(counter, signer=signer) for counter in range(1, 5)]
        old_records = [record(last, last - 1, last, signer=signer) for last in (2, 4)]
        self._old, self._old_records = ([x.text for x in both] for both in (old, old_records))
        self.receiver.add(*old[:2], old_records[0])
        for signed in STATEMENTS:
            self.receiver.add_statement(signed)
        self._backup = self.receiver.backup()
        licensee = Licensee(None, folder / "site", upload={"every": "30m"}, crypto="classic")
        site = scripted_site(licensee, clock, self.receiver)
        settings = replace(site.settings, crypto=signer.public.crypto)
        keys = SiteKeys(signer, (signer.public,))
        self._site = replace(site, settings=settings, keys=keys, mac=MAC)
        self.written, self._batches = set(), {}

    @contextlib.contextmanager
    def watching(self):
        """Play inside this, so that the world learns what was written and what was receipted."""
        commit, upload_some = Pending.commit, Client.upload_some

        def watched_commit(pending, checkpoint, lines, plan):
            commit(pending, checkpoint, lines, plan)
            self.written.update(lines)

        async def watched_upload(client, lines):
            delivery = await upload_some(client, lines)
            self._batches[delivery.signed] = delivery.lines
            self._check_the_receiver_has_the_records()
            return delivery

        logging.disable()
        try:
            with (
                contextlib.closing(self.receiver.service),
                threads_off(),
                # These are pure, and are asked the same again and again.
                mock.patch.object(Coverage, "decode", lru_cache(Coverage.decode)),
                mock.patch.object(Path, "with_name", lru_cache(Path.with_name)),
                # It would walk through all of the test runner's objects after each sync.
                mock.patch("meterd.sidecar.jobs.release_free_memory", _do_nothing),
                mock.patch.object(Pending, "commit", watched_commit),
                mock.patch.object(Client, "upload_some", watched_upload),
            ):
                yield self
        finally:
            logging.disable(logging.NOTSET)

    async def play(self, schedule, disk_class=ForgetfulDisk):
        """Returns how many changes to the disk and how many calls there were."""
        random.seed(schedule.seed)
        self.receiver.restore(self._backup)
        disk, clock = disk_class(schedule.seed), self._clock
        clock.step(START - clock.now())
        self._their_clock.step(START - schedule.skew - self._their_clock.now())
        wire = Wire(self.receiver, schedule.network)
        folder = Folder(self._site.folder.path, disk)
        site = replace(self._site, folder=folder)
        disk.append(folder.history, join_lines(self._old[2:]))
        disk.append(folder.record_history, join_lines(self._old_records[1:]))
        self.written, self._batches = set(), {}
        await live(site, Script(EVENTS, START), wire)

        disk.changes, disk.faults = 0, dict(schedule.disk)
        while True:
            try:
                await live(site, Script(EVENTS, END, step=300), wire)
                break
            except (Died, StorageError):
                disk.restart()
                self._check_the_files(folder)
                clock.advance(min(random.choice([0, 0, 60, 900]), END - clock.now()))
        counts = disk.changes, len(wire.requests)

        disk.heal()
        wire.faults, disk.death = {}, "cut"
        disk.restart()
        self._check_the_files(folder)
        uploader = site.uploader(Trail(), wire)
        await uploader.upload()
        await uploader.sync()
        self._check_the_files(folder)
        self._check_both_sides_agree(folder)
        self._check_the_bill(folder)
        return counts

    def _check_the_files(self, folder):
        history = {*_rows(folder, folder.history)}
        present = history.union(_rows(folder, folder.pending))
        assert self.written.union(self._old[2:]) <= present, "a written line is in neither file"
        receipts = _rows(folder, folder.receipts)
        assert len(set(receipts)) == len(receipts), "a receipt is doubled"
        moved = history.union(_rows(folder, folder.record_history))
        moved.difference_update(self._old, self._old_records, *map(self._batches.get, receipts))
        assert not moved, "a line is in history without its receipt"

    def _check_the_receiver_has_the_records(self):
        covered = {
            (found.instance, counter)
            for found in map(_parsed_record, self.receiver.records())
            for counter in found.coverage.lines
        }
        for text in self.receiver.stored():
            fields = text.split("|")
            assert (fields[3], int(fields[6])) in covered, "a line went without its record"

    def _check_both_sides_agree(self, folder):
        stored, records = self.receiver.stored(), self.receiver.records()
        assert folder.disk.read(folder.pending) == folder.disk.read(folder.pending_records) == b""
        for path, theirs in ((folder.history, stored), (folder.record_history, records)):
            ours = _rows(folder, path)
            assert sorted(ours) == sorted(theirs), "history is not the receiver's lines, once each"
        assert self.written.union(self._old) <= set(stored)
        assert _rows(folder, folder.statements) == STATEMENTS

    def _check_the_bill(self, folder):
        lines = [x for x in map(parse_line, _rows(folder, folder.history)) if x.stamp >= START]
        records = [x for x in map(_parsed_record, self.receiver.records()) if x.stamp >= START]
        assert len({(x.instance, x.counter) for x in records}) == len(records), "records conflict"
        assert len({x.coverage.site for x in records}) == 1, "the site changed its name"
        assert {p.quality for x in records for p in x.coverage.periods} == {Quality.EXACT}
        by_line = {(x.instance, n): x.coverage for x in records for n in x.coverage.lines}
        billed, counters, seen, prints = Counter(), {}, [], set()
        for x in lines:
            billed[x.stamp] += x.average
            counters.setdefault(x.instance, []).append(x.counter)
            coverage = by_line.pop((x.instance, x.counter))
            seen += coverage.seen_in(x.stamp).ranges
            prints.update(coverage.fingerprints.get(x.stamp, ()))
        assert dict(billed) == TRUTH, "the bill is wrong"
        for numbers in counters.values():
            assert sorted(numbers) == list(range(1, len(numbers) + 1)), "a counter is missing"
        assert not by_line, "a record names a line that does not exist"
        assert RangeSet.spanning(seen).ranges == ((START * 1000, END * 1000 - 1),), "time is unseen"
        assert sum(high + 1 - low for low, high in seen) == (END - START) * 1000, "seen twice"
        assert prints == {short_fingerprint(event.value) for event in FINGERPRINTS}


_parsed_record = lru_cache(maxsize=256)(parse_record)


def _do_nothing():
    """Unlike a `Mock`, it keeps no list of its calls."""


def _rows(folder, path):
    """As another program would read them, with no repair."""
    return folder.disk.read(path).decode("latin-1").split("\n")[:-1]
