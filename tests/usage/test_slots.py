"""Which slot a line without a record is in, and how long that slot is."""

import pytest

from meterd.usage.aggregate import Stretch, add_up, add_up_month
from meterd.usage.calendar import ALL_TIME, zone_named
from meterd.usage.instances import collect
from meterd.usage.slots import first_stamp, grid_of, infer_lengths, own_length, slot_start
from tests.support.accounts import DAY, HOUR, bare, short_month, sums, totals, watched
from tests.support.clock import MARCH_5 as T

MARCH_1 = -4 * DAY


def values(*stamps):
    (instance,) = next(iter(collect(bare("a", *stamps)).values()))
    return instance.select(ALL_TIME, ()).bare


@pytest.mark.parametrize(("length", "early"), [(1, 0), (5, 2), (60, 29), (600, 60), (3600, 60)])
def test_a_stamp_may_be_early_by_a_minute_or_by_less_than_half_a_slot(length, early):
    assert (slot_start(T - early, length), slot_start(T - early - 1, length)) == (T, T - length)
    assert first_stamp(T, length) == T - early
    assert first_stamp(T + 1, length) == T + length - early


def test_no_slot_is_longer_than_an_hour():
    assert grid_of(values(0, 2 * HOUR)) == HOUR


@pytest.mark.parametrize(
    ("stamps", "length"),
    [
        # Three exact steps that are the majority show a slot of a minute or more.
        ([0, 900, 1800, 2700], 900),
        ([0, 900, 1800], None),
        ([0, 900, 1800, 2700, 4500, 6300, 8100], None),
        ([0, 60, 120, 180, 780, 1380], 60),
        # A third of the steps within two minutes of ten show the usual slot.
        ([0, None, 1200], 600),
        ([0, 720, 3720, 6720], 600),
        ([0, 721], None),
        ([0, 600, 3600, 6600, 9600], None),
        ([0, 600, 1200, 4200, 7200, 10200, 13200, 16200], None),
        # One exact step shows a slot of seconds, and two show one of minutes.
        ([0, 5], 5),
        ([0, 60], None),
        ([0, 60, 120], 60),
        # Three skewed steps show the nearest length, if that is short.
        ([1, 302, 603, 904], 300),
        ([1, 302, 603], None),
        ([0, 100, 201, 801, 3801, 6802], None),
        ([0, 0, 0, 0], None),
    ],
)
def test_lines_show_their_slot_length_only_on_enough_evidence(stamps, length):
    assert own_length(values(*stamps)) == length


@pytest.mark.parametrize(
    ("stamp", "others", "length"),
    [
        (HOUR, {60: 0, 300: DAY}, 60),
        (DAY - HOUR, {60: 0, 300: DAY}, 300),
        (0, {60: 0, 300: 600, 3600: 0}, 300),
        (61, {60: 0}, 600),
        (60, {60: DAY, 600: 0}, 600),
    ],
)
def test_a_single_line_follows_the_nearest_instance_whose_slots_it_fits(stamp, others, length):
    known = {str(slot): slot for slot in others}
    instances = {"single": values(stamp)} | {str(slot): values(at) for slot, at in others.items()}
    assert infer_lengths(instances, known) == known | {"single": length}


def test_a_single_line_follows_what_a_record_states_however_far_apart_its_lines_are():
    recorded = watched("a", (0, 60), (600, 660), (1200, 1260), slot=60)
    assert sums(recorded + bare("b", 1800)).slot_seconds == 60


def test_a_given_slot_length_is_used_and_the_slots_start_decides_its_month():
    # March begins at 18:30 UTC in India, in the middle of this line's slot.
    lines = bare("a", MARCH_1 - 6 * HOUR + 3000)
    (usage,) = add_up(lines, slot_seconds=HOUR, zone=zone_named("Asia/Kolkata"))
    assert (usage.month, totals(usage)) == ("2026-02", {MARCH_1 - 6 * HOUR: 6})


def test_an_early_line_is_in_exactly_one_month_though_the_months_infer_different_slots():
    lines = bare("a", -20) + bare("a", HOUR, first=182)
    assert totals(sums(lines)) == {0: 6, HOUR: 6}
    assert add_up_month(lines, short_month(-6 * HOUR, 0)) == []


def test_a_late_line_that_the_next_month_does_not_take_is_in_this_months_last_slot():
    lines = bare("a", -3 * HOUR, -3 * HOUR + 600, -3 * HOUR + 1200, -40, -20)
    assert totals(sums(lines, -6 * HOUR, 0))[-600] == 12


def test_the_last_seconds_of_the_calendar_are_in_its_last_month():
    (usage,) = add_up(bare("a", ALL_TIME.stop - 30 - T))
    assert (usage.month, usage.slots) == ("9999-12", (ALL_TIME.stop - 600,))


def test_the_lines_of_the_hour_around_a_stretch_keep_their_own_slots():
    (instances,) = collect(bare("a", -HOUR) + bare("b", -600, 0, HOUR)).values()
    runs = Stretch(instances, range(T, T + HOUR), ()).runs
    assert [[(part.slot - T, part.is_inside) for part in run.parts] for run in runs] == [
        [(-HOUR, False)],
        [(-600, False), (0, True), (HOUR, False)],
    ]
