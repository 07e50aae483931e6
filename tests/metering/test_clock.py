"""Whatever the clock does, no second is billed twice, and none that never happened."""

from dataclasses import replace
from itertools import pairwise

import pytest

from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Seeing, Tick
from meterd.metering.meter import BlindInterval, Meter
from meterd.metering.observation import Observation, Stretch
from tests.metering.test_meter import run
from tests.metering.test_observation import DAY, YEAR, blind, observe, seeing, stretches
from tests.support.clock import MARCH_5 as T

FORWARD = "the clock jumped forward, or the machine was suspended"
BACK = "the clock went back into time that is already billed"


def billed(observations):
    return [(start, end) for start, end, seen, _ in stretches(observations) if seen]


def test_a_jump_is_not_billed_even_if_a_restart_and_events_fall_inside_it():
    meter = seeing()
    meter.skip(T + 60, T + 360)
    meter = Meter.restore(meter.state(), slot_seconds=600)
    meter.apply([Tick(T + 100), Tick(T + 600)], now=T + 600)
    assert billed(meter.take_observations()) == [(0, 60), (360, 600)]
    assert meter.take_blind_intervals() == [
        BlindInterval(T + 60, T + 100, FORWARD),
        BlindInterval(T + 100, T + 360, FORWARD),
    ]


@pytest.mark.parametrize(
    ("reported", "expected"),
    [(60, [(0, 60), (300, 600)]), (120, [(0, 60), (120, 240), (300, 600)])],
)
def test_the_time_between_two_jumps_is_billed_only_if_the_first_was_passed(reported, expected):
    meter = seeing()
    meter.skip(T + 60, T + 120)
    meter.apply([Tick(T + reported)], now=T + 120)
    meter.skip(T + 240, T + 300)
    assert billed(observe(meter, Tick(T + 600))) == expected


@pytest.mark.parametrize(("now", "end"), [(200, 200), (358.999, 358.999), (359, 360)])
def test_a_jump_that_is_partly_taken_back_by_over_a_second_ends_there(now, end):
    meter = seeing()
    meter.skip(T + 60, T + 360)
    meter.apply([], now=T + now)
    found = billed(observe(meter, Tick(T + 600)))
    assert found == [(0, 60), (pytest.approx(end, abs=1e-4), 600)]


def test_a_jump_that_was_wholly_taken_back_does_not_lengthen_the_next():
    meter = seeing()
    meter.skip(T + 60, T + 360)
    meter.apply([], now=T + 60)
    meter.skip(T + 400, T + 500)
    assert billed(observe(meter, Tick(T + 600))) == [(0, 400), (500, 600)]


@pytest.mark.parametrize(("back", "is_reported"), [(1, False), (1.001, True), (3600, True)])
def test_a_clock_that_goes_back_up_to_an_hour_is_waited_for(back, is_reported):
    meter = seeing()
    meter.apply([], now=T - back)
    assert meter.position == T
    assert meter.take_blind_intervals() == [BlindInterval(T - back, T, BACK)] * is_reported


def test_a_meter_that_follows_the_clock_back_stays_blind():
    meter = seeing()
    assert meter.blind is None
    observe(meter, Blind(T, "gone"), Tick(T - DAY), Tick(T - DAY + 5))
    assert meter.blind == BlindInterval(T - DAY, T - DAY + 5, "gone")


def test_one_step_over_billed_time_bills_what_lies_before_and_after_it():
    meter = seeing()
    observe(meter, Tick(T + 3599), Tick(T - 600))
    assert billed(observe(meter, Tick(T + 4200))) == [(-600, 0), (3600, 4200)]
    assert meter.take_blind_intervals() == [BlindInterval(T, T + 3600, BACK)]


def test_billed_time_ahead_does_not_hurry_the_meter():
    meter = seeing()
    observe(meter, Tick(T + 3599), Tick(T - 600), Tick(T - 500))
    assert meter.position == T - 500


@pytest.mark.parametrize(("old", "new"), [(60, 600), (600, 60), (600, 3600), (400, 600)])
def test_no_second_is_billed_twice_when_the_clock_returns_to_slots_of_another_length(old, new):
    meter = seeing(start=T - 900, slot=old)
    found = observe(meter, Tick(T + 310))
    meter = Meter.restore(meter.state(), slot_seconds=new)
    found += observe(meter, Tick(T + 3600), Tick(T - 3600), Tick(T + 10800))
    spans = sorted(billed(found))
    assert [(a, b) for a, b in pairwise(spans) if a[1] > b[0]] == []
    assert (spans[0][0], spans[-1][1]) == (-3600, 10800)


def test_blind_time_ends_where_billed_time_begins_and_leaves_nothing_empty():
    meter = seeing()
    observe(meter, Tick(T + 7199), Tick(T - 1200), Blind(T - 1200, "gone", Cause.LOG_GAP))
    assert observe(meter, Tick(T - 600), Tick(T + 7200)) == [
        Observation(600_000, (Stretch(at * 1000, (at + 600) * 1000, False, Cause.LOG_GAP),))
        for at in (T - 1200, T - 600)
    ]


@pytest.mark.parametrize(("silence", "slots"), [(92 * DAY, 2208), (92 * DAY + 1, 0)])
def test_a_silence_of_over_92_days_is_taken_for_a_wrong_clock(silence, slots):
    assert len(run(seeing(slot=3600), Tick(T + silence))) == slots


@pytest.mark.parametrize(("cause", "days"), [(Cause.CLOCK_JUMPED, 92), (Cause.BROKER_STOPPED, 366)])
@pytest.mark.parametrize(("extra", "is_stated"), [(0, True), (600, False)])
def test_a_blind_time_is_believed_up_to_a_year_and_a_jump_up_to_92_days(
    cause, days, extra, is_stated
):
    end = 600 + days * DAY + extra
    found = observe(seeing(), Blind(T, "gone", cause), Tick(T + end))
    assert blind(found) == [(0, 600, cause), *[(600, end, cause)] * is_stated]


@pytest.mark.parametrize(
    ("closed", "wrong_clock", "expected"),
    [
        ([(-1200, -600)], -366 * DAY - 600, [(-366 * DAY, -1200), (-600, 0)]),
        ([(-1200, -600)], -366 * DAY - 1200, [(-600, 0)]),
        ([(-367 * DAY, -366 * DAY)], -9 * YEAR, [(-366 * DAY, 0)]),
        ([(-1800, -1200), (-600, 0)], -9 * YEAR, []),
    ],
)
def test_after_a_clock_that_was_over_a_year_behind_blindness_begins_where_metering_had_got(
    closed, wrong_clock, expected
):
    spans = [((T + low) * 1000, (T + high) * 1000) for low, high in closed]
    state = Meter(slot_seconds=600, start=T + wrong_clock).state()
    meter = Meter.restore(replace(state, closed=spans), slot_seconds=600)
    assert [found[:2] for found in blind(observe(meter, Seeing(T)))[1:]] == expected


@pytest.mark.parametrize("nearest", [0, 30, 63])
def test_past_64_separate_billed_times_the_two_nearest_are_joined(nearest):
    meter, spans, at = seeing(slot=1), [], T
    for number in range(65):
        assert meter.state().closed == spans
        length = 5 if number == nearest + 1 else 1
        observe(meter, Seeing(at), Blind(at + length, "gone"))
        spans.append((at * 1000, (at + length) * 1000))
        at += length + (1 if number == nearest else 2)
        meter = Meter.restore(replace(meter.state(), position=at * 1000), slot_seconds=1)
    spans[nearest : nearest + 2] = [(spans[nearest][0], spans[nearest + 1][1])]
    assert meter.state().closed == spans


def test_the_slots_that_a_jump_leaves_out_state_the_slot_length_too():
    meter = seeing()
    meter.skip(T + 60, T + 1860)
    found = [(one.slot is None, one.slot_length) for one in observe(meter, Tick(T + 2400))]
    assert found == [(False, 600_000), (True, 600_000), (False, 600_000)]
