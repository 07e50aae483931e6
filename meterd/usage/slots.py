"""Which slot a line belongs to, and how long that slot is when no coverage record says so.

A line does not state its slot's length. Other products always use 10 minutes, with stamps that may
be skewed. meterd uses any length that divides an hour, and stamps the exact start. So 10 minutes is
assumed until the steps, the seconds from one counter to the next, show something else. An instance
that wrote too little to tell follows the one that is nearest in time.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from math import gcd
from statistics import median_high
from typing import NamedTuple

USUAL_SECONDS = 600
TOLERANCE_SECONDS = 60
HOUR = 3600
LENGTHS = tuple(length for length in range(1, HOUR + 1) if HOUR % length == 0)


class SlotValue(NamedTuple):
    """The fields of a line that the figures need."""

    counter: int
    stamp: int
    average: Decimal
    mac: str


def slot_start(stamp: int, length: int) -> int:
    """A stamp a little before a slot belongs to it. In short slots, the nearest start wins."""
    early = stamp + min(TOLERANCE_SECONDS, (length - 1) // 2)
    return early - early % length


def next_start(stamp: int, length: int) -> int:
    """The start of the first slot that starts at `stamp` or later."""
    return stamp + -stamp % length


def first_stamp(boundary: int, length: int) -> int:
    """The earliest stamp that belongs to a slot which starts at `boundary` or later."""
    return next_start(boundary, length) - min(TOLERANCE_SECONDS, (length - 1) // 2)


def infer_lengths(
    instances: Mapping[str, Sequence[SlotValue]], known: Mapping[str, int] | None = None
) -> dict[str, int]:
    """The slot length of each instance, in seconds. Those that are `known` are kept."""
    known = known or {}
    own = {name: known.get(name) or own_length(values) for name, values in instances.items()}
    stamps: defaultdict[int, list[int]] = defaultdict(list)
    if None in own.values():
        for name, length in own.items():
            if length:
                stamps[length] += (value.stamp for value in instances[name])
        for found in stamps.values():
            found.sort()
    return {name: own[name] or _nearest_length(instances[name], stamps) for name in instances}


def grid_of(values: Sequence[SlotValue]) -> int:
    """The longest slot whose starts all these stamps could be."""
    return gcd(3600, *(value.stamp for value in values))


def own_length(values: Sequence[SlotValue]) -> int | None:
    """The length that these lines show by themselves, if any."""
    # A second line for one slot makes no step, and an unseen slot makes a long one.
    steps = [
        (after.stamp - before.stamp) / (after.counter - before.counter)
        for before, after in pairwise(sorted(values))
        if after.stamp > before.stamp
    ]
    if not steps:
        return None
    grid = grid_of(values)
    exact = steps.count(grid)
    if grid >= TOLERANCE_SECONDS and exact >= 3 and 2 * exact > len(steps):
        return grid
    if 3 * sum(abs(step - USUAL_SECONDS) <= 2 * TOLERANCE_SECONDS for step in steps) >= len(steps):
        return USUAL_SECONDS
    # One skewed stamp can fake a step of some minutes.
    if grid < USUAL_SECONDS and exact >= (1 if grid < TOLERANCE_SECONDS else 2):
        return grid
    if len(steps) >= 3 and (typical := median_high(steps)) < USUAL_SECONDS:
        return min(LENGTHS, key=lambda length: abs(length - typical))
    return None


def _nearest_length(values: Sequence[SlotValue], stamps: Mapping[int, Sequence[int]]) -> int:
    grid, stamp = grid_of(values), min(value.stamp for value in values)

    def distance(length: int) -> tuple[int, int]:
        at = bisect_left(stamps[length], stamp)
        nearby = stamps[length][max(at - 1, 0) : at + 1]
        # Every instance that runs at this time is as near as any other.
        seconds = min(abs(stamp - other) for other in nearby)
        return max(seconds, USUAL_SECONDS), abs(length - USUAL_SECONDS)

    possible = [length for length in stamps if length == USUAL_SECONDS or grid % length == 0]
    return min(possible, key=distance, default=USUAL_SECONDS)
