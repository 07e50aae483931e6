import random
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import pytest

from meterd.metering.events import (
    Blind,
    Cleared,
    Connected,
    Disconnected,
    Requested,
    Seeing,
    Tick,
    Unnamed,
)
from meterd.metering.meter import BlindInterval, Meter
from tests.support.clock import MARCH_5 as T

YEAR = 365 * 86400


def meter_with(active, start=T):
    meter = Meter(slot_seconds=600, start=start)
    meter.apply([Seeing(start), Unnamed(start, active)], now=start)
    return meter


def run(meter, *events):
    meter.apply(events, now=events[-1].at)
    return [(slot.start - T, str(slot.average)) for slot in meter.take_slots()]


def test_average_is_weighted_by_time_and_leaves_out_prestarted_sessions():
    assert run(
        meter_with(0),
        Connected(T, "idle"),
        Connected(T, "a"),
        Requested(T + 150, "a"),
        Connected(T + 300, "resumed", active=True),
        Disconnected(T + 306, "resumed"),
        Tick(T + 1200),
    ) == [(0, "0.76"), (600, "1.00")]


def test_empty_slot_gets_a_zero_and_unseen_slot_gets_nothing():
    meter = meter_with(0)
    slots = run(meter, Blind(T + 600, "gone"), Seeing(T + 1800), Tick(T + 2400))
    assert slots == [(0, "0.00"), (1800, "0.00")]
    assert meter.take_blind_intervals() == [BlindInterval(T + 600, T + 1800, "gone")]


def test_events_from_before_the_start_teach_but_do_not_bill():
    meter = Meter(slot_seconds=600, start=T + 300)
    slots = run(meter, Seeing(T - 9000), Connected(T - 5000, "a", active=True), Tick(T + 600))
    assert slots == [(0, "0.50")]
    assert meter.take_blind_intervals() == []


def test_part_slots_around_a_restart_add_up():
    first = meter_with(4)
    run(first, Tick(T + 150))
    first.flush()
    assert [slot.average for slot in first.take_slots()] == [Decimal("1.00")]
    second = Meter.restore(first.state(), slot_seconds=600)
    assert run(second, Tick(T + 600)) == [(0, "3.00")]


def test_open_slot_is_closed_by_its_old_length_when_the_length_changes():
    first = meter_with(4)
    run(first, Tick(T + 300))
    second = Meter.restore(first.state(), slot_seconds=60)
    assert run(second, Tick(T + 360)) == [(0, "2.00"), (300, "4.00")]


def test_event_from_the_future_invents_no_slot():
    meter = meter_with(1)
    meter.apply([Tick(T + 9000)], now=T + 601)
    assert [slot.start for slot in meter.take_slots()] == [T]


def test_clock_jumping_forward_invents_no_slot():
    meter = meter_with(2)
    meter.skip(T + 300, T + 7500)
    assert run(meter, Tick(T + 7800)) == [(0, "1.00"), (7200, "1.00")]
    assert [(b.start, b.end) for b in meter.take_blind_intervals()] == [(T + 300, T + 7500)]


@pytest.mark.parametrize("back", [900, 7000])
def test_clock_going_back_bills_no_slot_twice(back):
    meter = meter_with(1)
    slots = run(meter, Tick(T + 7200))
    for now in range(T + 7200 - back, T + 8401, 100):
        slots += run(meter, Tick(now))
    assert len(slots) == len(dict(slots))
    assert slots[-1] == (7800, "1.00")
    assert [b.start for b in meter.take_blind_intervals()] == [T + 7200 - back]


def test_metering_goes_on_after_a_clock_that_was_years_ahead_is_corrected():
    meter = meter_with(1)
    meter.skip(T + 600, T + 10 * YEAR)
    run(meter, Tick(T + 10 * YEAR + 60))
    run(meter, Tick(T + 1200))
    assert run(meter, Tick(T + 1800)) == [(1200, "1.00")]


def test_years_of_silence_are_not_billed():
    assert run(meter_with(1), Tick(T + 300), Tick(T + 10 * YEAR)) == [(0, "0.50")]


def random_events(rng, seconds):
    kinds = [Connected] * 6 + [Requested] * 6 + [Disconnected] * 4 + [Seeing, Seeing, Blind]
    for at in sorted(rng.randrange(seconds) for _ in range(rng.randrange(120))):
        kind, name = rng.choice([*kinds, Unnamed, Cleared]), rng.choice("abcdef")
        yield kind(
            T + at,
            *{
                Connected: (name, rng.random() < 0.2),
                Requested: (name,),
                Disconnected: (name,),
                Blind: ("gone",),
                Unnamed: (rng.randrange(4),),
            }.get(kind, ()),
        )


def count_by_brute_force(events, second):
    """Reads the past backwards, afresh for every second. None if that second is blind."""
    past = [event for event in reversed(events) if event.at <= second]
    if not isinstance(next((e for e in past if type(e) in (Blind, Seeing)), None), Seeing):
        return None
    past = past[: next((i for i, e in enumerate(past) if type(e) is Cleared), len(past))]
    count = next((e.count for e in past if type(e) is Unnamed), 0)
    for name in "abcdef":
        own = [e for e in past if getattr(e, "session", None) == name]
        last = next((e for e in own if type(e) is not Requested), None)
        count += type(last) is Connected and (last.active or type(own[0]) is Requested)
    return count


def test_random_histories_match_a_brute_force_count_across_restores():
    for seed in range(300):
        rng = random.Random(seed)
        events = list(random_events(rng, 100))
        totals = Counter()
        for second in range(T, T + 100):
            if (count := count_by_brute_force(events, second)) is not None:
                totals[second - second % 10] += Fraction(count, 10)

        meter, slots = Meter(slot_seconds=10, start=T), []
        for event in [*events, Tick(T + 100)]:
            meter.apply([event], now=event.at)
            slots += meter.take_slots()
            if rng.random() < 0.1:
                meter = Meter.restore(meter.state(), slot_seconds=10)
        assert [(s.start, Fraction(s.average)) for s in slots] == sorted(totals.items()), seed


def test_a_restart_remembers_who_counts_and_who_may_start_to():
    meter = meter_with(0)
    run(meter, Connected(T, "a", active=True), Connected(T, "p"), Connected(T, "q"))
    meter = Meter.restore(meter.state(), slot_seconds=600)
    assert run(meter, Requested(T + 300, "p"), Tick(T + 600)) == [(0, "1.50")]


@pytest.mark.parametrize(("seconds", "average"), [(2.999, "0.00"), (3, "0.01")])
@pytest.mark.parametrize("before", ["nothing", "a slot", "another slot length"])
def test_an_average_is_rounded_to_the_millisecond_with_halves_up(before, seconds, average):
    meter = meter_with(1, start=T - 600 if before == "a slot" else T)
    if before == "another slot length":
        meter = Meter.restore(replace(meter.state(), slot_length=60_000), slot_seconds=600)
    assert run(meter, Unnamed(T + seconds, 0), Tick(T + 600))[-1] == (0, average)


def test_a_slot_starts_at_a_whole_second():
    meter = meter_with(1)
    meter.apply([Tick(T + 600.5)], now=T + 601)
    assert [repr(slot.start) for slot in meter.take_slots()] == [str(T)]
