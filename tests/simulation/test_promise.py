"""A line once written is always in one of the two files, and is billed exactly once.

`world.py` has the story and what must hold in it. Here it is played with real keys and the real
receiver. The long schedules are the soak's first ones.
"""

import re

import pytest

from tests.simulation.soak import soak
from tests.simulation.world import DISK_FAULTS, Schedule, World, long_schedule
from tests.support.disk import ForgetfulDisk
from tests.support.wire import FAULTS


@pytest.fixture
def world(tmp_path):
    with World(tmp_path).watching() as world:
        yield world


@pytest.fixture
def quick_world(tmp_path):
    with World(tmp_path, stand_ins=True).watching() as world:
        yield world


async def play_all(world, schedules, **options):
    for schedule in schedules:
        try:
            await world.play(schedule, **options)
        except Exception as error:
            error.add_note(f"in {schedule}")
            raise


@pytest.mark.parametrize("fault", DISK_FAULTS)
async def test_the_promise_survives_a_fault_at_every_file_operation(quick_world, fault):
    changes, _ = await quick_world.play(Schedule(skew=3600))
    assert changes >= 200
    schedules = (Schedule(at, disk={at: fault}, skew=3600) for at in range(changes))
    await play_all(quick_world, schedules)


async def test_the_promise_survives_every_network_fault_at_every_call(world):
    _, calls = await world.play(Schedule())
    assert calls >= 7
    await play_all(world, (Schedule(network={at: f}) for at in range(calls) for f in FAULTS))


async def test_the_promise_survives_long_schedules_with_the_real_receiver(world):
    await play_all(world, map(long_schedule, range(40)))


async def test_the_promise_survives_more_long_schedules(quick_world):
    await play_all(quick_world, map(long_schedule, range(40, 200)))


def careless_about(name, world):
    class Careless(ForgetfulDisk):
        def sync(self, path):
            if path.name != name or not world.written:
                super().sync(path)

    return Careless


@pytest.mark.parametrize(
    "name",
    [
        "audit_log.txt",
        "audit_log.history.txt",
        "coverage_log.txt",
        "receipts.txt",
        ".checkpoint.json.new",
        "logs",
        "state",
    ],
)
async def test_the_simulation_notices_a_dropped_fsync(quick_world, name):
    changes, _ = await quick_world.play(Schedule())
    schedules = (Schedule(at, disk={at: "cut"}) for at in reversed(range(0, changes, 3)))
    with pytest.raises(AssertionError, match=r"in neither file|is wrong|once each|without its"):
        await play_all(quick_world, schedules, disk_class=careless_about(name, quick_world))


async def test_the_soak_prints_a_failing_seed_and_shrinks_it(quick_world, capsys):
    careless = careless_about("receipts.txt", quick_world)
    for seed in range(100):
        if await soak(quick_world, [seed], disk_class=careless):
            break
    failure, shrunk = capsys.readouterr().out.splitlines()
    assert failure.startswith(f"SEED={seed} failed: AssertionError: a line is in history without")
    assert len(re.findall(r"\d+: '", shrunk)) <= 1 < len(long_schedule(seed).disk)
