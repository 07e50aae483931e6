"""Plays long schedules of faults: `make soak SEED=n SCHEDULES=n`.

Schedule n is the same on every machine. One that fails is printed with its seed, and then shrunk
to the fewest faults that still fail in the same way.
"""

import argparse
import asyncio
import gc
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from tests.simulation.world import World, long_schedule


async def failure_of(world, schedule, **options):
    """The first line of what went wrong, or None."""
    try:
        await world.play(schedule, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


async def shrink(world, schedule, failure, **options):
    """Leaves out one fault after another, for as long as the same failure remains."""
    while True:
        for simpler in _simpler(schedule):
            if await failure_of(world, simpler, **options) == failure:
                schedule = simpler
                break
        else:
            return schedule


def _simpler(schedule):
    for call in schedule.network:
        yield replace(schedule, network={at: f for at, f in schedule.network.items() if at != call})
    for change in reversed(schedule.disk):
        yield replace(schedule, disk={at: f for at, f in schedule.disk.items() if at != change})
    # A fault adds the changes of its recovery, so the later ones may have to move up without it.
    for change in schedule.disk:
        for shift in range(-20, 41):
            moved = {
                at - shift * (at > change): f for at, f in schedule.disk.items() if at != change
            }
            yield replace(schedule, disk=moved)


async def soak(world, seeds, **options):
    """Returns how many schedules failed."""
    failed = 0
    for seed in seeds:
        schedule = long_schedule(seed)
        if failure := await failure_of(world, schedule, **options):
            failed += 1
            print(f"SEED={seed} failed: {failure}", flush=True)
            if failed <= 3:
                print(
                    f"  shrunk to {await shrink(world, schedule, failure, **options)}", flush=True
                )
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first schedule's seed")
    parser.add_argument("--schedules", type=int, default=1000, help="how many to play")
    parser.add_argument("--real", action="store_true", help="with real keys and a real receiver")
    given, began = parser.parse_args(), time.process_time()
    seeds = range(given.seed, given.seed + given.schedules)
    with (
        tempfile.TemporaryDirectory() as folder,
        World(Path(folder), stand_ins=not given.real).watching() as world,
    ):
        gc.freeze()  # Otherwise each collection walks through all that was imported.
        failed = asyncio.run(soak(world, seeds))
    seconds = time.process_time() - began
    print(
        f"{len(seeds)} schedules from seed {given.seed}: {failed} failed ({seconds:.0f} s of CPU)"
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
