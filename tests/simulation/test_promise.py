"""A line once written is always in one of the two files, and is billed exactly once.

One short story is played again and again: the real metering loop, jobs and uploader against the
real receiver's logic, with a different schedule of faults each time.
"""

import logging
import random
from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal

import pytest

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Pending
from meterd.errors import StorageError
from meterd.formats.line import parse_line
from meterd.formats.messages import join_lines
from meterd.formats.receipt import Receipt
from meterd.metering.events import Connected, Disconnected, Requested
from meterd.trail.api import Trail
from tests.support.clock import MARCH_5, FakeClock
from tests.support.disk import Died, ForgetfulDisk
from tests.support.lines import key, line
from tests.support.parties import Licensee
from tests.support.scripted import Script, live, scripted_site
from tests.support.wire import FAULTS, Receiver, Wire

START = MARCH_5 + 86400
END = START + 6 * 600
EVENTS = (
    Connected(START + 60, "a"),
    Requested(START + 300, "a"),
    Connected(START + 660, "idle"),
    Connected(START + 720, "b", active=True),
    Disconnected(START + 1380, "a"),
    Connected(START + 2460, "c", active=True),
    Disconnected(START + 2700, "b"),
    Disconnected(START + 3060, "c"),
)
TRUTH = dict(
    zip(
        range(START, END, 600),
        map(Decimal, ["0.5", "1.8", "1.3", "1.0", "1.4", "0.1"]),
        strict=True,
    )
)
# An earlier instance's lines, which give the first sync work in both directions.
OLD = [line(counter) for counter in range(1, 5)]
DISK_FAULTS = ("cut", "tear", "kill", "full")


@dataclass(frozen=True)
class Schedule:
    seed: int = 0
    disk: dict = field(default_factory=dict)
    network: dict = field(default_factory=dict)


class World:
    def __init__(self, folder):
        self.receiver = Receiver(folder / "receiver.db", FakeClock())
        self.receiver.add_contract(key().public)
        self.receiver.add(*OLD[:2])
        self._backup = self.receiver.backup()
        licensee = Licensee(None, folder / "site", upload={"every": "30m"})
        self._site = replace(scripted_site(licensee, FakeClock(), self.receiver), mac=OLD[0].mac)
        self.written = set()

    async def play(self, schedule, disk_class=ForgetfulDisk):
        """Returns how many changes to the disk and how many calls there were."""
        random.seed(schedule.seed)
        self.receiver.restore(self._backup)
        disk, clock = disk_class(schedule.seed), FakeClock(START)
        wire = Wire(self.receiver, schedule.network)
        folder = Folder(self._site.folder.path, disk)
        site = replace(self._site, folder=folder, clock=clock)
        disk.append(folder.history, join_lines(x.text for x in OLD[2:]))
        self.written = {x.text for x in OLD[2:]}
        await live(site, Script(EVENTS, START), wire)

        disk.changes, disk.faults = 0, dict(schedule.disk)
        while True:
            try:
                await live(site, Script(EVENTS, END, step=300), wire)
                break
            except (Died, StorageError):
                disk.restart()
                self._check_nothing_is_missing(folder)
                clock.advance(min(random.choice([0, 60, 900]), END - clock.now()))
        counts = disk.changes, len(wire.requests)

        disk.heal()
        wire.faults, disk.death = {}, "cut"
        disk.restart()
        self._check_nothing_is_missing(folder)
        uploader = site.uploader(Trail(), wire)
        await uploader.upload()
        self._check_all_was_uploaded(folder)
        await uploader.sync()
        self._check_the_bill(folder)
        return counts

    def _new_lines(self, folder):
        return [x for x in map(parse_line, _rows(folder, folder.history)) if x.stamp >= START]

    def _check_nothing_is_missing(self, folder):
        present = {*_rows(folder, folder.pending), *_rows(folder, folder.history)}
        assert self.written <= present, "a written line is in neither file"

    def _check_all_was_uploaded(self, folder):
        assert folder.disk.read(folder.pending) == b""
        moved = {x.text for x in self._new_lines(folder)}
        assert moved <= set(self.receiver.stored()), "a line moved that the receiver lacks"
        signing = self.receiver.keys.signing
        receipts = [Receipt.read(text, signing) for text in _rows(folder, folder.receipts)]
        assert sum(r.new + r.repeated for r in receipts) >= len(moved), "a receipt is missing"
        assert len(set(receipts)) == len(receipts), "a receipt is doubled"

    def _check_the_bill(self, folder):
        history, stored = _rows(folder, folder.history), self.receiver.stored()
        assert sorted(history) == sorted(stored), "history is not the receiver's lines, once each"
        assert self.written | {x.text for x in OLD} <= set(stored)
        billed, counters = Counter(), {}
        for x in self._new_lines(folder):
            billed[x.stamp] += x.average
            counters.setdefault(x.instance, []).append(x.counter)
        assert dict(billed) == TRUTH, "the bill is wrong"
        for numbers in counters.values():
            assert sorted(numbers) == list(range(1, len(numbers) + 1)), "a counter is missing"


def _rows(folder, path):
    """As another program would read them, with no repair."""
    return folder.disk.read(path).decode("latin-1").split("\n")[:-1]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    world, commit = World(tmp_path_factory.mktemp("world")), Pending.commit

    def watched(self, checkpoint, lines):
        commit(self, checkpoint, lines)
        world.written.update(lines)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pending, "commit", watched)
        logging.disable()
        yield world
        logging.disable(logging.NOTSET)
    world.receiver.service.close()


async def play_all(world, schedules, **options):
    for schedule in schedules:
        try:
            await world.play(schedule, **options)
        except Exception as error:
            error.add_note(f"in {schedule}")
            raise


@pytest.mark.parametrize("fault", DISK_FAULTS)
async def test_the_promise_survives_a_fault_at_every_file_operation(world, fault):
    changes, _ = await world.play(Schedule())
    assert changes >= 150
    await play_all(world, (Schedule(at, disk={at: fault}) for at in range(changes)))


async def test_the_promise_survives_every_network_fault_at_every_call(world):
    _, calls = await world.play(Schedule())
    assert calls >= 4
    await play_all(world, (Schedule(network={at: f}) for at in range(calls) for f in FAULTS))


async def test_the_promise_survives_faults_during_recovery_from_other_faults(world):
    changes, calls = await world.play(Schedule())

    def schedule(seed):
        chance = random.Random(seed)
        at, disk = chance.randrange(changes), {}
        for _ in range(chance.randint(2, 5)):
            disk[at] = chance.choice(DISK_FAULTS)
            at += chance.choice([1, 2, 3, 5, 8, 13, 40])
        return Schedule(seed, disk, {chance.randrange(calls): chance.choice(FAULTS)})

    await play_all(world, map(schedule, range(350)))


@pytest.mark.parametrize(
    "name", ["audit_log.txt", "audit_log.history.txt", ".checkpoint.json.new", "logs", "state"]
)
async def test_the_simulation_notices_a_dropped_fsync(world, name):
    class Careless(ForgetfulDisk):
        def sync(self, path):
            if path.name != name or not world.written - {x.text for x in OLD}:
                super().sync(path)

    changes, _ = await world.play(Schedule())
    schedules = (Schedule(at, disk={at: "cut"}) for at in reversed(range(0, changes, 7)))
    with pytest.raises(AssertionError, match=r"in neither file|the bill is wrong|once each"):
        await play_all(world, schedules, disk_class=Careless)
